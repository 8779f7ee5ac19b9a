"""The scales of each stage."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...control_flow import when
from ...inner.base import Sample
from ...linalg import condense, pinned
from ...linalg.vectors import Rows, Scalar, dot, largest, positive_or
from ...modelling.model import Model
from ...results.units import Units, constraint_sizes
from .state import Local, State

# The objective's scale is at least this share of its scale at the start: first, and later.
_LEAST_FIRST, _LEAST_LATER = 1e-2, 1e-5
# A constraint that changes by less than this share of its value is scaled by the value. Its
# gradient would make the penalty far too large.
_FLAT = 1e-4
# The most that a scale changes between stages. It is below the factor by which the penalty grows.
_MOST_CHANGE = 5
# A stage's scales mean nothing once a variable has grown by this factor.
_GROWTH = 100


def outgrew(
    units: Units, stage_start: Sample, now: Sample, factor: float = _GROWTH
) -> Bool[Array, ""]:
    return jnp.any(units.lengths(now.x) > factor * units.lengths(stage_start.x))


def rescale(
    model: Model, state: State, local: Local, weights: Rows, accuracy: Scalar | None
) -> tuple[Scalar, Rows]:
    """What to divide the objective by, and to multiply the constraints by, in the next stage.

    Given the last stage's `accuracy`, the constraints are also weighted by their multipliers.
    """
    point, units = local.point, local.units
    lengths = units.lengths(point.x)
    slope = largest(jnp.where(model.fixed, 0, jnp.abs(point.gradient) * lengths))
    least = jnp.where(state.first, _LEAST_FIRST, _LEAST_LATER) * units.objective
    change, value = constraint_sizes(point, lengths), positive_or(jnp.abs(point.constraints), 0)
    anew = state.first | state.restarts.from_start | outgrew(units, state.stage_start, state.sample)

    def limited(new: Array, old: Array) -> Array:
        return jnp.where(anew, new, jnp.clip(new, old / _MOST_CHANGE, old * _MOST_CHANGE))

    scale, sizes = jnp.maximum(slope, least), jnp.where(change < _FLAT * value, value, change)
    if accuracy is not None:
        sizes /= _multiplier_weights(model, state, local, scale, sizes, accuracy)
    return limited(scale, state.scales.objective), limited(
        weights / sizes, state.scales.constraints
    )


def _multiplier_weights(
    model: Model, state: State, local: Local, scale: Scalar, sizes: Rows, accuracy: Scalar
) -> Rows:
    """Factors of at least 1 that bring the scaled multipliers down to about 1.

    A quadratic penalty misses the objective by `r sum(y**2) / 2` (Nocedal and Wright 2006,
    section 17.1). Where a constraint's terms cancel, as in equilibrium or a power balance, its size
    overstates it, `y` is in the thousands, and the first stages would ignore the constraint.
    """
    point, lengths = local.point, local.units.lengths(local.point.x)
    y = jnp.where(state.first, local.y, state.memory.y)
    if not model.form.eq.size:
        return jnp.maximum(positive_or(y * sizes / scale, 1), 1)
    # A larger weight than this would cost the Newton matrix too many digits.
    most_weight = model.eps**-0.6

    def least_squares() -> Rows:
        weights = jnp.where(model.is_ineq, 0, most_weight / sizes**2)
        metric = pinned(model.fixed, jnp.minimum(lengths, model.upper - model.lower) ** -2)
        factor = condense(None, point.jacobian, weights).factor(metric)
        return weights * point.jacobian.times(factor.solve(point.gradient))

    y = when(state.first | state.restarts.from_start, least_squares, y) * sizes / scale
    # The equalities share one factor, which makes their error `r` times the objective's change.
    change = jnp.maximum(dot(jnp.abs(point.gradient), lengths) / scale, 1)
    squared = jnp.sum(jnp.where(model.is_ineq, 0, y**2)) / change
    squared = jnp.minimum(
        squared, most_weight * jnp.where(state.restarts.penalty_reset, 1, accuracy)
    )
    return jnp.maximum(positive_or(jnp.where(model.is_ineq, y, jnp.sqrt(squared)), 1), 1)
