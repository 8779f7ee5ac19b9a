"""Models of the Lagrangian's Hessian, for the solvers that take Newton steps."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .matrices import AbstractMatrix, AbstractStoredMatrix, Dense, Implicit
from .model import Model, Point, Rows, Scalar, Vector, dot
from .optimality import positive_or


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
        def pull(x: Vector) -> tuple[Scalar, Rows]:
            rows = model.rows(x)
            return dot(y, rows), rows

        def first_order(x: Vector) -> tuple[tuple[Vector, Rows], tuple[Scalar, Vector, Rows]]:
            objective, gradient = jax.value_and_grad(model.objective)(x)
            force, rows = jax.grad(pull, has_aux=True)(x)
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


def linearise(model: Model, x: Vector) -> Point:
    """The functions and their first derivatives."""
    objective, gradient = jax.value_and_grad(model.objective)(x)
    differentiate = jax.jacrev if model.m <= model.n else jax.jacfwd
    jacobian, rows = differentiate(lambda x: (model.rows(x),) * 2, has_aux=True)(x)
    return Point(x, objective, gradient, rows, Dense(jacobian))


def products(
    model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
) -> tuple[Point, Implicit]:
    """What `Exact` gives, with both matrices known only by their products."""
    objective, gradient = jax.value_and_grad(model.objective)(x)
    rows, forward = jax.linearize(model.rows, x)
    backward = jax.linear_transpose(forward, x)
    jacobian = Implicit(forward, lambda w: backward(w)[0])
    curvature = jax.linearize(
        jax.grad(lambda x: weight * model.objective(x) - dot(y, model.rows(x))), x
    )[1]
    return Point(x, objective, gradient, rows, jacobian), Implicit(curvature, curvature)


def linearise_by_differences(model: Model, x: Vector, objective: Scalar, rows: Rows) -> Point:
    """`linearise` for functions that have no derivatives, from their values at `x`."""

    def both(x: Vector) -> Array:
        return jnp.append(model.rows(x), model.objective(x))

    slopes = differences(model, both, x, jnp.append(rows, objective))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return Point(x, objective, slopes[-1], rows, Dense(slopes[:-1]))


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


def differences(
    model: Model, function: Callable[[Vector], Array], x: Vector, value: Float[Array, " k"]
) -> Float[Array, "k n"]:
    """The Jacobian of `function` by one-sided differences that stay in the box."""
    below, above = model.gaps(x)
    step = model.eps**0.5 * jnp.maximum(jnp.abs(x), jnp.minimum(model.upper - model.lower, 1))
    moved = model.clip(x + jnp.where((above < step) & (below > above), -step, step))
    changed = jax.lax.map(function, jnp.where(jnp.eye(model.n, dtype=bool), moved, x))
    return jnp.where(moved != x, (changed - value).T / (moved - x), 0)
