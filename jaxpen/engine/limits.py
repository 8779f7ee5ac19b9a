"""Refuse, before compiling, a problem whose matrices would not fit."""

import jax

from ..linalg.elimination import Elimination
from ..modelling.model import Form
from ..modelling.sparsity import MOST_UPDATES, Compression, Curvature
from ..native import usable_memory

MAX_DENSE_VARIABLES = 20_000
MAX_SPARSE_VARIABLES = 200_000
# The matrices themselves, their products, and the workspace of differentiation.
_COPIES = 8


def stored_entries(form: Form, curvature: Curvature | None) -> int:
    """About how many numbers one problem's matrices hold. Raises if that is too many."""
    n, m = form.x.size, form.ineq.size + form.eq.size
    sparse: Compression | None = None
    if curvature is not None and n <= MAX_SPARSE_VARIABLES:
        sparse = form.structure.compression(curvature)
    entries = n * (n + m)
    if sparse is not None:
        products = (int(sparse.colours.max()) + 1) * (n + m)
        if isinstance(sparse.elimination, Elimination):
            return sparse.elimination.size + products
        entries = n * n + products
    needed = _COPIES * entries * form.dtype.itemsize
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", usable_memory())
    if needed > available or n > MAX_DENSE_VARIABLES:
        raise ValueError(
            f"{n:,} variables and {m:,} constraints are too many for a dense solver: it takes "
            f"at most {MAX_DENSE_VARIABLES:,} variables, and would need about "
            f"{needed / 1e9:,.0f} GB of memory where there are {available / 1e9:,.0f} GB. "
            f"Sparse problems may have {MAX_SPARSE_VARIABLES:,} variables, if their factorisation "
            f'takes at most {MOST_UPDATES:,} multiplications. Pass `solver="matrix_free"`.'
        )
    return entries
