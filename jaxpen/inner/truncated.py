"""Newton's method from Hessian products alone."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..control_flow import when
from ..linalg import (
    conjugate_gradients,
    precision_of,
    saddle_perturbation,
)
from ..linalg.matrices import AbstractMatrix
from ..linalg.vectors import Rows, Scalar, Vector, dot, largest, positive_or
from ..modelling.derivatives import products
from ..modelling.model import Model, Point
from .base import AbstractMinimiser, Position, Progress, StageFunction
from .line_search import line_search

# The residual, as a share of the gradient, at which conjugate gradients stop.
_FORCING = 1e-3
# The products spent on looking for negative curvature.
_PROBES = 50
# The length of a step along negative curvature, in variable sizes.
_SIDESTEP = 0.1


class NewtonCG(AbstractMinimiser):
    """Truncated Newton: conjugate gradients on Hessian products, with no matrix stored.

    Args:
        max_products: the most products that one direction may use.
    """

    max_products: int = eqx.field(default=2000, static=True)

    def is_second_order(self) -> bool:
        return True

    def stores_matrices(self) -> bool:
        return False

    def default_max_steps(self) -> int:
        return 1000

    def evaluate(
        self, model: Model, x: Vector, y: Rows, weight: Scalar
    ) -> tuple[Point, AbstractMatrix]:
        return products(model, x, y, weight)

    def init(self, model: Model, key: Array) -> None:
        return None

    def step(self, function: StageFunction, at: Position, memory: None) -> Progress:
        point, hessian, slopes = at.point, at.hessian, function.slopes(at.point)
        assert hessian is not None
        gradient, penalty_curvature = function.gradient(point, slopes), at.step_curvature(slopes)
        free = ~function.blocked(point.x, -gradient)

        def product(v: Vector) -> Vector:
            of_constraints = point.jacobian.transpose_times(
                penalty_curvature * point.jacobian.times(v)
            )
            return (
                hessian.times(v)
                + of_constraints
                + slopes.outer_curvature * dot(point.gradient, v) * point.gradient
            )

        scaling = jnp.where(free, function.lengths**2 / function.scale, 0)
        direction, downhill = conjugate_gradients(
            product, -gradient, scaling, _FORCING, self.max_products
        )
        # At a stationary point, an irregular right side gives negative curvature a chance to show.
        perturbation = saddle_perturbation(at.stationary, function.scale / function.lengths)
        downhill = when(
            at.stationary,
            lambda: conjugate_gradients(product, perturbation, scaling, _FORCING, _PROBES)[1],
            downhill,
        )
        length = positive_or(largest(jnp.abs(downhill) / function.lengths), 1)
        downhill = jnp.where(dot(gradient, downhill) > 0, -_SIDESTEP, _SIDESTEP) * downhill / length
        # The part solved so far may be tiny beside what negative curvature offers.
        direction += jnp.where(at.stationary, 0, downhill)
        direction = jnp.where(function.blocked(point.x, direction), 0, direction)
        direction = jnp.where(dot(gradient, direction) < 0, direction, -scaling * gradient)
        saddle = at.stationary & (
            dot(downhill, product(downhill)) < -precision_of(point.x.dtype).flat * function.scale
        )
        direction = jnp.where(saddle, downhill, direction)
        found = line_search(function, point, gradient, direction, flatness=0.5)
        saddle &= found.step > 1e-3
        ended = found.stuck | (
            -dot(gradient, direction) <= function.negligible(function.value(point))
        )
        return Progress(found.sample, None, ended & ~saddle, found.evaluations, saddle=saddle)
