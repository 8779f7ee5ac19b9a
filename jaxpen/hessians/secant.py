"""Estimate, from first derivatives along each step, the curvature that a model drops.

Without it, steps along a curved constraint overshoot, or have no length at all when the
objective is linear. Both estimates are sums of symmetric rank-one updates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg.condensed import Condensed, condense
from ..linalg.matrices import AbstractMatrix, AbstractStoredMatrix, Dense, Sparse, add_at, take
from ..linalg.vectors import Rows, Scalar, Vector, dot, positive_or
from ..modelling.derivatives import zero_jacobian
from ..modelling.model import Model, Point
from ..modelling.sparsity import Curvature

# A step below so many roundings of `x` shows only noise.
_NOISE = 1e4
# A dense update is skipped if the step and the error are orthogonal to within this.
_ORTHOGONAL = 1e-3
# A sparse estimate is left out while it predicts the gradient this much worse than no estimate
# does, as NL2SOL switches models (Dennis, Gay and Welsch 1981). `test_a_truss_with_free_nodes`.
_WORSE = 2.0


def _usable(along: Array, distance: Array, error: Array, cosine: float) -> Bool[Array, "..."]:
    """From the step's product with the error in the gradient's change, and their squares."""
    noise = _NOISE * jnp.finfo(along.dtype).eps
    return (along**2 > cosine**2 * distance * error) & (distance > noise**2)


class Whole(NamedTuple):
    """For a dense problem: one matrix for the rows' weighted sum."""

    x: Vector
    jacobian: AbstractMatrix
    estimate: Float[Array, "n n"]

    def moved_to(self, point: Point, y: Rows, lengths: Vector) -> "Whole":
        move = point.x - self.x
        change = self.jacobian.transpose_times(y) - point.jacobian.transpose_times(y)
        error = change - self.estimate @ move
        along = dot(error, move)
        distance, size = jnp.sum((move / lengths) ** 2), jnp.sum((error * lengths) ** 2)
        usable = _usable(along, distance, size, _ORTHOGONAL)
        error = jnp.where(usable, error, 0)
        update = jnp.outer(error, error) * jnp.where(usable, 1 / along, 0)
        return Whole(point.x, point.jacobian, self.estimate + update)

    def condensed(
        self, hessian: AbstractMatrix, y: Rows, weights: Rows
    ) -> tuple[Condensed, Vector]:
        """The Newton matrix with the estimate in it, and a diagonal that is still to be added."""
        assert isinstance(hessian, AbstractStoredMatrix)
        matrix = condense(Dense(hessian.dense() + self.estimate), self.jacobian, weights)
        return matrix, jnp.zeros_like(self.x)


class Partitioned(NamedTuple):
    """For a sparse problem: a matrix for each row, on the few variables that it uses.

    This is Griewank and Toint's idea. The Newton matrix has those entries already.
    """

    x: Vector
    jacobian: Sparse
    curvatures: Float[Array, " pairs"]
    """A second derivative for each pair of entries of a short row."""
    diagonal: Vector
    """The long rows would fill the matrix, so they share the curvature of the last step."""
    helpful: Bool[Array, ""]
    """Whether `curvatures` predicted the last step. A long row takes many steps to learn, and until
    then its estimate can be far too large."""

    def moved_to(self, point: Point, y: Rows, lengths: Vector) -> "Partitioned":
        assert isinstance(point.jacobian, Sparse)
        pattern, (first, second) = self.jacobian.pattern, self.jacobian.elimination.pairs
        step = point.x - self.x
        move, sizes = take(step, pattern.columns), take(lengths, pattern.columns)
        change = point.jacobian.values - self.jacobian.values
        error = change - self._times(move)

        def in_gradient(entries: Array) -> Scalar:
            weighted = Sparse(entries, pattern, None).transpose_times(y)
            return jnp.linalg.norm(weighted * lengths)

        helpful = ~(in_gradient(error) > _WORSE * in_gradient(change))
        along, distance, size = (
            add_at(jnp.zeros_like(y), pattern.rows, terms)
            for terms in (error * move, (move / sizes) ** 2, (error * sizes) ** 2)
        )
        # In a product such as `a * b` the error is orthogonal to a step in `a` alone. Such
        # steps are common, and a row that skipped them would never learn.
        usable = _usable(along, distance, size, float(jnp.finfo(y.dtype).eps) ** 0.5)
        error = jnp.where(take(usable, pattern.rows), error, 0)
        scaled = error * take(jnp.where(usable, 1 / along, 0), pattern.rows)
        curvatures = self.curvatures + take(scaled, first) * take(error, second)
        missed = -jnp.sum(take(y * along, self.jacobian.elimination.border))
        missed = positive_or(missed / jnp.sum((step / lengths) ** 2), 0)
        return Partitioned(point.x, point.jacobian, curvatures, missed / lengths**2, helpful)

    def _times(self, move: Float[Array, " entries"]) -> Float[Array, " entries"]:
        """Each row's matrix times its part of a step."""
        first, second = self.jacobian.elimination.pairs
        off = np.flatnonzero(first != second)
        lower = add_at(jnp.zeros_like(move), first, self.curvatures * take(move, second))
        return add_at(lower, second[off], take(self.curvatures, off) * take(move, first[off]))

    def condensed(
        self, hessian: AbstractMatrix, y: Rows, weights: Rows
    ) -> tuple[Condensed, Vector]:
        rows = self.jacobian.pattern.rows[self.jacobian.elimination.pairs[0]]
        y = jnp.where(self.helpful, y, 0)
        more = -take(y, rows) * self.curvatures
        return condense(hessian, self.jacobian, weights, more), self.diagonal


Secant = Whole | Partitioned


def blank_secant(model: Model, curvature: Curvature) -> Secant:
    jacobian, x = zero_jacobian(model, curvature), jnp.full(model.n, jnp.nan, model.dtype)
    if not isinstance(jacobian, Sparse):
        return Whole(x, jacobian, jnp.zeros((model.n, model.n), model.dtype))
    curvatures = jnp.zeros(jacobian.elimination.pairs.shape[1], model.dtype)
    return Partitioned(x, jacobian, curvatures, jnp.zeros_like(x), jnp.array(True))
