"""The exact Hessian, Prasad's, and an estimate of what his leaves out."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..linalg.matrices import AbstractMatrix, AbstractStoredMatrix, Dense
from ..linalg.vectors import Rows, Scalar, Vector, dot, positive_or
from ..modelling.derivatives import differences, linearise
from ..modelling.model import Model, Point


class AbstractHessian(eqx.Module):
    """A model of the Hessian of `weight * objective - y . rows`."""

    has_constraint_curvature: eqx.AbstractClassVar[bool]

    @abc.abstractmethod
    def __call__(
        self, model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
    ) -> tuple[Point, AbstractStoredMatrix]:
        """The first derivatives at `x` and the Hessian, which share most of their work."""


class Exact(AbstractHessian):
    """The whole Hessian, by automatic differentiation."""

    has_constraint_curvature: ClassVar[bool] = True

    def __call__(
        self, model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
    ) -> tuple[Point, AbstractStoredMatrix]:
        def first_order(x: Vector) -> tuple[tuple[Vector, Rows], tuple[Scalar, Vector, Rows]]:
            objective, gradient = jax.value_and_grad(model.objective)(x)
            force, rows = jax.grad(model.weighted_rows, has_aux=True)(x, y)
            return (weight * gradient - force, rows), (objective, gradient, rows)

        (hessian, jacobian), (objective, gradient, rows) = jax.jacfwd(first_order, has_aux=True)(x)
        return Point(x, objective, gradient, rows, Dense(jacobian)), Dense(hessian)


class Prasad(AbstractHessian):
    """Prasad's model: the objective's Hessian alone.

    Constraints are differentiated only once, so their curvature is dropped.
    """

    has_constraint_curvature: ClassVar[bool] = False

    def __call__(
        self, model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
    ) -> tuple[Point, AbstractStoredMatrix]:
        return linearise(model, x), Dense(weight * jax.hessian(model.objective)(x))


class FiniteDifference(AbstractHessian):
    """Prasad's model as he ran it, by forward differences of the objective's gradient."""

    has_constraint_curvature: ClassVar[bool] = False

    def __call__(
        self, model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
    ) -> tuple[Point, AbstractStoredMatrix]:
        point = linearise(model, x)
        hessian = differences(model, jax.grad(model.objective), x, point.gradient)
        return point, Dense(weight * (hessian + hessian.T) / 2)


def dropped_curvature(
    x: Vector, jacobian: AbstractMatrix, now: Point, y: Rows, lengths: Vector
) -> Vector:
    """A diagonal with the curvature that the constraints showed on the step from `x`.

    Without it, steps along a curved constraint overshoot, or have no length at all when
    the objective is linear. It needs first derivatives only.
    """
    move = now.x - x
    bend = dot(jacobian.transpose_times(y) - now.jacobian.transpose_times(y), move)
    return positive_or(bend / jnp.sum((move / lengths) ** 2), 0) / lengths**2
