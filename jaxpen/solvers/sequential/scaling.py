"""The scales of each stage."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...inner.base import Sample
from ...linalg import condense, pinned
from ...linalg.vectors import Rows, Scalar, dot, largest, positive_or
from ...modelling.model import Model
from ...native.loops import when
from ...results.optimality import Units, row_sizes
from .state import Local, State

# The objective's scale is at least this share of its scale at the start: first, and later.
_LEAST_FIRST, _LEAST_LATER = 1e-2, 1e-5
# A row that changes by less than this share of its value happens to be flat, and scaling it
# by its gradient would make the penalty a wall.
_FLAT = 1e-4
# Scales may not swing faster than the penalty tightens.
_SWING = 5
# A stage's scales mean nothing once a variable has grown by this factor.
_GROWTH = 100


def outgrew(units: Units, opening: Sample, now: Sample, factor: float = _GROWTH) -> Bool[Array, ""]:
    return jnp.any(units.lengths(now.x) > factor * units.lengths(opening.x))


def rescale(
    model: Model, state: State, local: Local, weights: Rows, accuracy: Scalar | None
) -> tuple[Scalar, Rows]:
    """What to divide the objective by, and to multiply the rows by, in the next stage.

    Given the last stage's `accuracy`, the rows are also weighted by their multipliers.
    """
    point, units = local.point, local.units
    lengths = units.lengths(point.x)
    pull = largest(jnp.where(model.fixed, 0, jnp.abs(point.gradient) * lengths))
    least = jnp.where(state.first, _LEAST_FIRST, _LEAST_LATER) * units.objective
    change, value = row_sizes(point, lengths), positive_or(jnp.abs(point.rows), 0)
    anew = state.first | state.appeals.restarted | outgrew(units, state.opening, state.sample)

    def steadied(new: Array, old: Array) -> Array:
        return jnp.where(anew, new, jnp.clip(new, old / _SWING, old * _SWING))

    scale, sizes = jnp.maximum(pull, least), jnp.where(change < _FLAT * value, value, change)
    if accuracy is not None:
        sizes /= _multiplier_weights(model, state, local, scale, sizes, accuracy)
    return steadied(scale, state.scales.objective), steadied(weights / sizes, state.scales.rows)


def _multiplier_weights(
    model: Model, state: State, local: Local, scale: Scalar, sizes: Rows, accuracy: Scalar
) -> Rows:
    """Factors of at least 1 that bring the scaled multipliers down to about 1.

    A quadratic penalty misses the objective by `r sum(y**2) / 2` (Nocedal and Wright 2006,
    section 17.1). Where a row's terms cancel, as in equilibrium or a power balance, its size
    overstates it, `y` is in the thousands, and the first stages would ignore the row.
    """
    point, lengths = local.point, local.units.lengths(local.point.x)
    y = jnp.where(state.first, local.y, state.memory.y)
    if not model.form.eq.size:
        return jnp.maximum(positive_or(y * sizes / scale, 1), 1)
    # A stiffer equality than this would cost the Newton matrix too many digits.
    stiffest = model.eps**-0.6

    def least_squares() -> Rows:
        weights = jnp.where(model.is_ineq, 0, stiffest / sizes**2)
        metric = pinned(model.fixed, jnp.minimum(lengths, model.upper - model.lower) ** -2)
        factor = condense(None, point.jacobian, weights).factor(metric)
        return weights * point.jacobian.times(factor.solve(point.gradient))

    y = when(state.first | state.appeals.restarted, least_squares, y) * sizes / scale
    # The equalities share one factor, which makes their error `r` times the objective's change.
    change = jnp.maximum(dot(jnp.abs(point.gradient), lengths) / scale, 1)
    squared = jnp.sum(jnp.where(model.is_ineq, 0, y**2)) / change
    squared = jnp.minimum(squared, stiffest * jnp.where(state.appeals.reopened, 1, accuracy))
    return jnp.maximum(positive_or(jnp.where(model.is_ineq, y, jnp.sqrt(squared)), 1), 1)
