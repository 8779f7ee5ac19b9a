"""The matrix `hessian + jacobian.T @ diag(weights) @ jacobian + diag(...)`, dense or sparse."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..jaxprs.routines import Routine
from .matrices import AbstractMatrix, AbstractStoredMatrix, Dense, Sparse, add_at, take
from .patterns import Indices
from .sparse import Elimination, Entries
from .vectors import Rows, Vector

Square = Float[Array, "n n"]


class Factor(NamedTuple):
    positive: Bool[Array, ""]
    pivots: Vector
    solve: Callable[[Vector], Vector]
    border: Indices = np.zeros(0, np.int32)
    """The Jacobian's rows that were kept out of the matrix."""

    def solve_augmented(
        self, jacobian: AbstractMatrix, weights: Rows, top: Vector, bottom: Rows
    ) -> tuple[Vector, Rows, Rows]:
        """`dx`, `dy` and `J dx` for the system that was condensed:

            [ H + diagonal    -J^T        ] [dx]   [ top    ]
            [ J               1 / weights ] [dy] = [ bottom ]

        A row of the border keeps its own equation. Folding it into the top would add a term of
        the size of its weight, whose rounding the small pivots would then magnify.
        """
        if not len(self.border):
            dx = self.solve(top + jacobian.transpose_times(weights * bottom))
            moved = jacobian.times(dx)
            return dx, weights * (bottom - moved), moved
        inner = jnp.where(np.isin(np.arange(len(weights)), self.border), 0, weights)
        roots, top = (
            jnp.sqrt(take(weights, self.border)),
            top + jacobian.transpose_times(inner * bottom),
        )
        both = self.solve(jnp.concatenate([top, roots * take(bottom, self.border)]))
        dx, moved = both[: len(top)], jacobian.times(both[: len(top)])
        return dx, add_at(inner * (bottom - moved), self.border, -roots * both[len(top) :]), moved


def _raised(own: Vector, diagonal: Vector) -> Vector:
    # The last term keeps rounding from making a singular matrix look indefinite.
    return own + diagonal + 4 * jnp.finfo(own.dtype).eps * jnp.abs(own)


class DenseCondensed(NamedTuple):
    matrix: Square
    """Only its lower triangle is read."""

    def factor(self, diagonal: Vector) -> Factor:
        """Factorise the matrix plus `diag(diagonal)`."""
        raised = _raised(Dense(self.matrix).diagonal(), diagonal)
        whole = jnp.where(np.eye(len(raised), dtype=bool), raised[None], self.matrix)
        lower = jax.lax.linalg.cholesky(whole, symmetrize_input=False)
        pivots = Dense(lower).diagonal() ** 2
        return Factor(
            jnp.all(pivots > 0), pivots, lambda b: jax.scipy.linalg.cho_solve((lower, True), b)
        )


class SparseCondensed(NamedTuple):
    entries: Entries
    plan: Elimination

    def factor(self, diagonal: Vector) -> Factor:
        raised = _raised(self.entries[: self.plan.n], diagonal)
        factor, pivots, positive = self.plan.factorise(self.entries, raised)
        solve = functools.partial(self.plan.solve, factor)
        return Factor(positive, jnp.abs(pivots), solve, self.plan.border)


Condensed = DenseCondensed | SparseCondensed


def condense(
    hessian: AbstractMatrix | None,
    jacobian: AbstractMatrix,
    weights: Rows,
    more: Float[Array, " pairs"] | None = None,
) -> Condensed:
    """The matrix, less its diagonal term.

    For a sparse Jacobian, `more` is added to the product of each of its plan's `pairs`.
    """
    assert isinstance(jacobian, AbstractStoredMatrix)
    assert isinstance(hessian, AbstractStoredMatrix | None)
    if isinstance(jacobian, Sparse):
        values, plan = None if hessian is None else hessian.entries(), jacobian.elimination
        return SparseCondensed(
            plan.assemble(values, jacobian.values, jacobian.pattern.rows, weights, more), plan
        )
    rows = jacobian.dense()
    shape = (rows.shape[1],) * 2
    start = jnp.zeros(shape, rows.dtype) if hessian is None else hessian.dense()
    return DenseCondensed(Routine("gram", (shape,), None, _gram)(start, rows, weights)[0])


def _gram(start: Square, rows: Float[Array, "m n"], weights: Rows) -> list[Square]:
    return [start + rows.T @ (weights[:, None] * rows)]


def pinned(held: Bool[Array, " n"], diagonal: Vector) -> Vector:
    """A diagonal so large where `held` that those variables drop out of the system."""
    return jnp.where(held, float(jnp.finfo(diagonal.dtype).max) ** 0.9, diagonal)


def border_of(jacobian: AbstractMatrix) -> Indices:
    """The rows that a sparse factorisation keeps out of the condensed matrix."""
    return jacobian.elimination.border if isinstance(jacobian, Sparse) else np.zeros(0, np.int32)
