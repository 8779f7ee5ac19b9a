"""Multipliers and curvature for methods that do not carry them as variables."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from ...control_flow import select
from ...inner.base import StageFunction
from ...linalg import condense, pinned, precision_of
from ...linalg.matrices import AbstractMatrix, Dense
from ...linalg.vectors import Rows, Scalar, Vector, largest, positive_or
from ...modelling.derivatives import linearise
from ...modelling.model import Duals, Model, Point, Sides
from ...modelling.modes import why_not
from ...results import optimality
from ...results.failures import is_finite
from ...results.optimality import KKT
from ...results.sizes import curvature_reach, sizes_at
from ...results.units import Units, constraint_sizes
from .tangent import nearness


def without_slopes(model: Model, x: Vector, objective: Scalar, constraints: Rows) -> Point:
    """A point whose derivatives are unknown."""
    return Point(
        x,
        objective,
        jnp.zeros_like(x),
        constraints,
        Dense(jnp.zeros((model.m, model.n), model.dtype)),
    )


def exact_slopes(model: Model, point: Point) -> Point | None:
    """The point with JAX's derivatives in place of differences; None if the model has none."""
    if not model.form.has_derivatives or why_not(functools.partial(linearise, model), point.x):
        return None
    exact = linearise(model, point.x)
    return select(is_finite(model, exact, jnp.ones_like(point.x)), exact, point)


def curvature(
    model: Model,
    units: Units,
    point: Point,
    hessian: AbstractMatrix | None,
    weight: Scalar,
    last_x: Vector,
    last_gradient: Vector,
    tol: Scalar,
) -> Vector:
    """The curvature term of the optimality test, from the Hessian or else the last step."""
    reach = curvature_reach(model, units, point.x, tol)
    if hessian is not None:
        return hessian.magnitudes().times(reach) / positive_or(weight, 1)
    move = largest(jnp.where(model.fixed, 0, jnp.abs(point.x - last_x) / reach))
    # A long step says little about the curvature at its end.
    return positive_or(jnp.abs(point.gradient - last_gradient) / (move * jnp.maximum(move, 1)), 0)


def tested(
    model: Model,
    units: Units,
    point: Point,
    y: Rows,
    z: Sides | None,
    curvature: Vector,
    tol: Scalar,
    exact: bool,
) -> tuple[Duals, KKT]:
    """The optimality test, with multipliers on the bounds that `x` touches.

    Under a barrier every bound has a multiplier, which may be well above the estimate `z`.
    """
    y = jnp.where(model.present(point.constraints) & jnp.isfinite(y), y, 0)
    y = jnp.where(model.is_ineq, jnp.maximum(y, 0), y)
    residual = point.gradient - point.jacobian.transpose_times(y)
    touching = (
        model.bound_slacks(point.x)
        <= (tol if exact else nearness(model)) * units.lengths(point.x)[None]
    )
    balancing = jnp.maximum(model.inward * residual[None], 0)
    elsewhere = 0 if z is None else jnp.minimum(balancing, 10 * z)
    duals = Duals(y, jnp.where(touching, balancing, elsewhere))
    sizes = sizes_at(model, units, point, y, curvature, tol)
    if not exact:  # Without derivatives, relative accuracy is all that can be had.
        sizes = sizes._replace(constraints=constraint_sizes(point, sizes.resolution))
    return duals, optimality.measure(model, point, duals, sizes)


def _fit(
    function: StageFunction, point: Point, y: Rows, penalty_curvature: Rows, held: Array
) -> Rows:
    """The multipliers after a Gauss-Newton step: a regularised least-squares estimate."""
    factor = condense(None, point.jacobian, penalty_curvature).factor(
        pinned(held, function.scale / function.lengths**2)
    )
    move = factor.solve(point.jacobian.transpose_times(y) - point.gradient)
    return y - penalty_curvature * point.jacobian.times(move)


def fitted(function: StageFunction, point: Point, y: Rows, penalty_curvature: Rows) -> Rows:
    held = function.blocked(point.x, point.jacobian.transpose_times(y) - point.gradient)
    return _fit(function, point, y, penalty_curvature, held)


def fitted_to_active(function: StageFunction, point: Point) -> Rows:
    """Least-squares multipliers for the constraints that are all but active."""
    model, sizes = function.model, constraint_sizes(point, function.lengths)
    active = ~model.is_ineq | (point.constraints <= nearness(model) * sizes)
    held = jnp.any(model.bound_slacks(point.x) <= nearness(model) * function.lengths[None], 0)
    penalty_curvature = jnp.where(
        active, function.scale / (precision_of(model.dtype).delta * sizes**2), 0
    )
    return _fit(function, point, jnp.zeros_like(penalty_curvature), penalty_curvature, held)
