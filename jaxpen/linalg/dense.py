"""The factorisation of a symmetric matrix that should be positive definite.

Both functions are jitted so that the batch path can recognise them by name, and put a
sparse elimination in their place. What the first returns is for the second alone,
except for the pivots of the elimination, which are all positive if the matrix is.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Square = Float[Array, "n n"]
Vector = Float[Array, " n"]


@jax.jit
def jaxpen_factorise(matrix: Square) -> tuple[Square, Vector]:
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lower, jnp.diagonal(lower) ** 2


@jax.jit
def jaxpen_substitute(lower: Square, pivots: Vector, right: Vector) -> Vector:
    return jax.scipy.linalg.cho_solve((lower, True), right)
