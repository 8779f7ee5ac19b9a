"""How infeasible a point is, and the evidence on which a sequential method says so."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...control_flow import when
from ...linalg.vectors import Flag, Rows, Scalar, Vector, dot, largest
from ...modelling.model import Model, Point
from ...results.status import Status
from ...results.units import Units, constraint_sizes
from .state import Local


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


def is_feasible(model: Model, local: Local) -> Flag:
    return (largest(model.violation(local.point.constraints)) == 0) & local.finite


def relative_violation(model: Model, local: Local) -> Scalar:
    sizes = constraint_sizes(local.point, local.units.lengths(local.point.x))
    return largest(model.violation(local.point.constraints) / sizes)


def with_evidence(model: Model, local: Local, status: Int[Array, ""]) -> Int[Array, ""]:
    lengths = local.units.lengths(local.point.x)
    proven = when(
        status == int(Status.infeasible),
        lambda: gradients_cancel(model, local.point, local.y, local.curvature, lengths),
        jnp.array(True),
    )
    return jnp.where(proven, status, int(Status.stalled))
