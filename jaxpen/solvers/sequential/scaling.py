"""The scales of each stage."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...inner.base import Sample
from ...linalg.vectors import Rows, Scalar, largest, positive_or
from ...modelling.model import Model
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


def outgrew(units: Units, opening: Sample, now: Sample) -> Bool[Array, ""]:
    return jnp.any(units.lengths(now.x) > _GROWTH * units.lengths(opening.x))


def rescale(model: Model, state: State, local: Local, weights: Rows) -> tuple[Scalar, Rows]:
    """What to divide the objective by, and to multiply the rows by, in the next stage."""
    point, units = local.point, local.units
    lengths = units.lengths(point.x)
    pull = largest(jnp.where(model.fixed, 0, jnp.abs(point.gradient) * lengths))
    least = jnp.where(state.first, _LEAST_FIRST, _LEAST_LATER) * units.objective
    change, value = row_sizes(point, lengths), positive_or(jnp.abs(point.rows), 0)
    anew = state.first | state.appeals.restarted | outgrew(units, state.opening, state.sample)

    def steadied(new: Array, old: Array) -> Array:
        return jnp.where(anew, new, jnp.clip(new, old / _SWING, old * _SWING))

    of_rows = weights / jnp.where(change < _FLAT * value, value, change)
    return (
        steadied(jnp.maximum(pull, least), state.scales.objective),
        steadied(of_rows, state.scales.rows),
    )
