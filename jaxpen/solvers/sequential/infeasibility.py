"""The evidence on which a sequential method reports infeasibility."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...linalg.vectors import Rows, Vector, dot
from ...modelling.model import Model, Point
from ...results.units import Units


def _possible_decrease(model: Model, point: Point, y: Rows, lengths: Vector) -> Vector:
    """How far moving each variable by its size would lower the violation, weighted by `y`."""
    descent = point.jacobian.transpose_times(y)
    below, above = model.bound_slacks(point.x)
    return jnp.abs(descent) * jnp.minimum(jnp.where(descent < 0, below, above), lengths)


def seems_infeasible(
    model: Model, point: Point, y: Rows, lengths: Vector, units: Units
) -> Bool[Array, ""]:
    """Whether `-y . c` is far above the objective, and no move of ordinary size would lower it."""
    weighted = -dot(y, jnp.where(model.present(point.constraints), point.constraints, 0))
    decrease = jnp.sum(_possible_decrease(model, point, y, lengths))
    return (weighted > 1e3 * units.objective) & (decrease < 1e-4 * weighted)


def gradients_cancel(
    model: Model, point: Point, y: Rows, curvature: Vector, lengths: Vector
) -> Bool[Array, ""]:
    """Farkas's condition `J^T y = 0`, which does not hold if a solution is only far away."""
    terms = point.jacobian.magnitudes().transpose_times(jnp.abs(y)) + curvature
    allowed = (model.eps ** (1 / 3) * terms + 2 * jnp.abs(point.gradient)) * lengths
    return jnp.all(_possible_decrease(model, point, y, lengths) <= allowed)
