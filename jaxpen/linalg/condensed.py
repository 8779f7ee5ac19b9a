"""The matrix `hessian + jacobian.T @ diag(weights) @ jacobian + diag(...)`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..native.loops import while_loop
from .matrices import AbstractMatrix, AbstractStoredMatrix, Dense
from .vectors import Vector

Square = Float[Array, "n n"]


class Precision(NamedTuple):
    """Constants that follow the dtype, relative to the problem's own scales."""

    delta: float
    least_shift: float
    flat: float
    """Negative curvature below this is taken for rounding."""
    margin: float
    """The least share of its distance to a boundary that a step leaves."""


def precision_of(dtype: np.dtype) -> Precision:
    if dtype == np.float64:
        return Precision(delta=1e-8, least_shift=1e-12, flat=1e-6, margin=1e-6)
    return Precision(delta=1e-4, least_shift=1e-7, flat=1e-2, margin=1e-3)


class Factor(NamedTuple):
    """A factorised symmetric matrix."""

    lower: Square
    pivots: Vector

    @classmethod
    def of(cls, matrix: Square, diagonal: Vector) -> "Factor":
        """Factorise `matrix + diag(diagonal)`."""
        # The last term keeps rounding from making a singular matrix look indefinite.
        raised = matrix + diagonal + 4 * jnp.finfo(matrix.dtype).eps * jnp.abs(matrix)
        whole = jnp.where(np.eye(len(matrix), dtype=bool), raised, matrix)
        lower = jax.lax.linalg.cholesky(whole, symmetrize_input=False)
        return cls(lower, Dense(lower).diagonal() ** 2)

    @property
    def positive(self) -> Bool[Array, ""]:
        return jnp.all(self.pivots > 0)

    def solve(self, right: Vector) -> Vector:
        return jax.scipy.linalg.cho_solve((self.lower, True), right)


def condense(
    hessian: AbstractMatrix, jacobian: AbstractMatrix, weights: Float[Array, " m"]
) -> Square:
    """The matrix, less its diagonal term."""
    assert isinstance(hessian, AbstractStoredMatrix) and isinstance(jacobian, AbstractStoredMatrix)
    rows = jacobian.dense()
    return hessian.dense() + rows.T @ (weights[:, None] * rows)


def pinned(held: Bool[Array, " n"], diagonal: Vector) -> Vector:
    """A diagonal so large where `held` that those variables drop out of the system."""
    return jnp.where(held, float(jnp.finfo(diagonal.dtype).max) ** 0.9, diagonal)


def saddle_push(wanted: Array, size: Vector) -> Vector:
    """A force that breaks the symmetry of a saddle.

    Any irregular one will do: the shifted matrix is softest along the negative curvature,
    and turns the push that way.
    """
    pattern = np.cos(np.arange(1, len(size) + 1) ** 2).astype(size.dtype)
    return jnp.where(wanted, 0.1 * size * pattern, 0)


def factor_with_shift(
    matrix: Square,
    diagonal: Vector,
    metric: Vector,
    damping: Array,
    last: Array,
    stationary: Array,
    wanted: Array,
) -> tuple[Factor, Float[Array, ""]]:
    """Add `shift * metric` to the diagonal until the matrix is positive definite.

    The search starts from `damping`, and jumps to just below the `last` shift. At a
    `stationary` point it climbs from the bottom, to tell a saddle from a flat valley. A lane
    that is not `wanted` tries once, so that NaN in it cannot hold up the others.
    """
    limits = precision_of(matrix.dtype)
    first = limits.least_shift + damping
    retry = jnp.where(last > limits.least_shift, 0.2 * last, 1e-4)
    retry = jnp.where(stationary, limits.flat / 40, retry)

    def attempt(carry: tuple) -> tuple:
        _, _, shift, _ = carry
        factor = Factor.of(matrix, diagonal + shift * metric)
        growth = jnp.where(shift < 1e-3, 30, 5).astype(shift.dtype)
        again = wanted & ~factor.positive & (shift < 1e12)
        return factor, shift, jnp.maximum(growth * shift, retry), again

    empty = Factor(jnp.zeros_like(matrix), jnp.zeros_like(diagonal))
    start = (empty, first, first, jnp.array(True))
    factor, shift, _, _ = while_loop(lambda carry: carry[3], attempt, start, like=diagonal)
    return factor, shift
