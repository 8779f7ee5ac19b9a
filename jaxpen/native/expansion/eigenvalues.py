"""The symmetric eigenproblem, by Jacobi's rotations in the parallel order of Brent and Luk (1985).

Each round rotates the two halves of the rows against each other and then moves the rows by one
fixed permutation. So a round is a few elementwise operations, and the rounds are a loop.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...jaxprs import Equation
from ..ir.graph import Numbers, Unsupported
from .composites import folded, through
from .expander import Expander, rule

Square = Float[Array, "n n"]

# Above this order LAPACK is quicker, even with the rest on arrays.
_MOST_ROWS = 32
# Convergence is quadratic, and takes about six.
_MOST_SWEEPS = 30


@rule("eigh")
def _eigh(e: Expander, eqn: Equation, matrix: Numbers) -> list[Numbers]:
    if (known := folded(e, eqn, (matrix,))) is not None:
        return known
    n = matrix.shape[-1]
    if not 0 < n <= _MOST_ROWS or eqn.params.get("subset_by_index") not in (None, (0, n)):
        raise Unsupported(f"it uses `eigh` on over {_MOST_ROWS} rows, or for a subset")
    function = functools.partial(_jacobi, lower=eqn.params["lower"])
    for _ in matrix.shape[:-2]:
        function = jax.vmap(function)
    return through(e, function, eqn, (matrix,))


def _jacobi(matrix: Square, lower: bool) -> tuple[Square, Array]:
    """The eigenvectors and the rising eigenvalues, from one triangle."""
    n, half = len(matrix), (len(matrix) + 1) // 2
    matrix = jnp.where(np.tri(n, dtype=bool) == lower, matrix, matrix.T)
    size = jnp.max(jnp.abs(matrix))
    size = jnp.where(size > 0, size, 1)
    # An odd order gets a row of zeros, which no rotation touches.
    start = jnp.pad(matrix / size, (0, 2 * half - n)), jnp.eye(n, 2 * half, dtype=matrix.dtype)
    eps, off = float(jnp.finfo(matrix.dtype).eps), ~np.eye(2 * half, dtype=bool)

    def going(carry: tuple) -> Array:
        (a, _), rounds = carry
        # After a whole sweep the rows are back in their places.
        midway = rounds % (2 * half - 1) != 0
        left = jnp.max(jnp.abs(jnp.where(off, a, 0))) > eps / 2
        return midway | (left & (rounds < _MOST_SWEEPS * (2 * half - 1)))

    (a, vectors), _ = jax.lax.while_loop(
        going, lambda carry: (_round(*carry[0]), carry[1] + 1), (start, np.int32(0))
    )
    values = size * jnp.diagonal(a)[:n]
    # Each value's rank, with ties in their own order.
    before = (values[:, None] > values[None]) | (
        (values[:, None] == values[None]) & np.tri(n, k=-1, dtype=bool)
    )
    placed = jnp.sum(before, 1, dtype=np.int32)[:, None] == np.arange(n, dtype=np.int32)[None]
    spoilt = jnp.where(jnp.isfinite(jnp.sum(values)), 0, jnp.nan).astype(matrix.dtype)
    vectors = jnp.sum(jnp.where(placed[None], vectors[:, :n, None], 0), 1)
    return vectors + spoilt, jnp.sum(jnp.where(placed, values[:, None], 0), 0) + spoilt


def _round(a: Square, vectors: Array) -> tuple[Square, Array]:
    half = len(a) // 2
    top, bottom = np.arange(half), np.arange(half, 2 * half)
    gap, coupling = a[bottom, bottom] - a[top, top], 2 * a[top, bottom]
    root = jnp.abs(gap) + jnp.sqrt(gap**2 + coupling**2)
    tangent = jnp.where(root > 0, jnp.where(gap < 0, -coupling, coupling) / root, 0)
    cosine = jax.lax.rsqrt(1 + tangent**2)
    sine = tangent * cosine
    # The first row stays, and the others move round a ring.
    ring, order = np.r_[top[1:], bottom[::-1]], np.arange(2 * half)
    order[ring] = np.roll(ring, 1)

    def turned(m: Array) -> Array:
        left, right, c, s = m[:, :half], m[:, half:], cosine[None], sine[None]
        return jnp.concatenate([c * left - s * right, s * left + c * right], 1)[:, order]

    a, removed = turned(turned(a).T), np.abs(order[:, None] - order[None]) == half
    a = jnp.where(np.tri(2 * half, dtype=bool), a, a.T)
    return jnp.where(removed, 0, a), turned(vectors)
