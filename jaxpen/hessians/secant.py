"""Estimate, from first derivatives along each step, the curvature that a model drops.

Without it, steps along a curved constraint overshoot, or have no length at all when the
objective is linear.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.matrices import AbstractMatrix, AbstractStoredMatrix, Dense
from ..linalg.vectors import Rows, Vector, dot, positive_or
from ..modelling.derivatives import zero_jacobian
from ..modelling.model import Model, Point
from ..modelling.sparsity import Curvature

# A step below so many roundings of `x` shows only noise.
_NOISE = 1e4
# An update is skipped if the step and the error are orthogonal to within this.
_ORTHOGONAL = 1e-3


class Secant(NamedTuple):
    x: Vector
    jacobian: AbstractMatrix
    estimate: Float[Array, "n n"] | Vector
    """For a dense problem, the sum of symmetric rank-one updates. For a sparse one, a diagonal
    with the curvature of the last step."""

    @classmethod
    def none(cls, model: Model, curvature: Curvature) -> "Secant":
        jacobian = zero_jacobian(model, curvature)
        shape = (model.n,) * (2 if isinstance(jacobian, Dense) else 1)
        return cls(jnp.full(model.n, jnp.nan, model.dtype), jacobian, jnp.zeros(shape, model.dtype))

    def moved_to(self, point: Point, y: Rows, lengths: Vector) -> "Secant":
        move = point.x - self.x
        change = self.jacobian.transpose_times(y) - point.jacobian.transpose_times(y)
        distance = jnp.sum((move / lengths) ** 2)
        if self.estimate.ndim == 1:
            bend = positive_or(dot(change, move) / distance, 0)
            return Secant(point.x, point.jacobian, bend / lengths**2)
        error = change - self.estimate @ move
        along = dot(error, move)
        usable = along**2 > _ORTHOGONAL**2 * distance * jnp.sum((error * lengths) ** 2)
        usable &= distance > (_NOISE * jnp.finfo(move.dtype).eps) ** 2
        error = jnp.where(usable, error, 0)
        update = jnp.outer(error, error) * jnp.where(usable, 1 / along, 0)
        return Secant(point.x, point.jacobian, self.estimate + update)

    def added_to(self, hessian: AbstractMatrix) -> tuple[AbstractMatrix, Vector]:
        """The Hessian with the estimate in it, and a diagonal that is still to be added."""
        if self.estimate.ndim == 1:
            return hessian, self.estimate
        assert isinstance(hessian, AbstractStoredMatrix)
        return Dense(hessian.dense() + self.estimate), jnp.zeros_like(self.x)
