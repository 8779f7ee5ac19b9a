"""Why some of JAX's primitives have no rule. A test fails on any that has neither."""

_BY_REASON = {
    "computes with complex numbers": "complex conj eig fft imag real schur",
    "LAPACK does better": """cholesky_update geqp3 geqrf hessenberg householder_product
        lu_pivots_to_permutation ormqr qr svd tridiagonal tridiagonal_solve""",
    "draws random numbers": """random_bits random_fold_in random_gamma random_seed random_split
        rng_bit_generator rng_uniform threefry2x32""",
    "joins several devices": """all_gather all_to_all axis_index pmax pmin ppermute psum
        ragged_all_to_all""",
    "has side effects": "after_all create_token dce_sink get swap",
    "calls the host": "ffi_call io_callback pure_callback",
    "counts or cuts bits": "clz mulhi population_count reduce_precision",
    "is a special function that only XLA has": "igamma_grad_a regularized_incomplete_beta zeta",
    "leaves its result to the device": "approx_top_k select_and_scatter",
    "is the forward derivative of a `custom_vjp`": "custom_lin",
}
REASONS = {name: reason for reason, names in _BY_REASON.items() for name in names.split()}
