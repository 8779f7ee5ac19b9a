"""Move a start inside its bounds, and off a point that has no derivative."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..control_flow import when
from ..linalg.vectors import Scalar, Vector, irregular, positive_or
from ..modelling.model import Model, Point
from ..results.failures import has_values
from .report import Report

# How many points to try around a start that has no derivative, and how far, in variable sizes.
_TRIES, _NUDGE = 12, 1e-2


def inside_bounds(model: Model, x: Vector, share: Scalar | float) -> Vector:
    """The nearest point that is this share of each variable's size inside the box."""
    x = model.clip(x)
    push = share * jnp.minimum(positive_or(jnp.abs(x), 1), model.upper - model.lower)
    return model.clip(jnp.clip(x, model.lower + push, model.upper - push))


def step_off(
    model: Model, start: Vector, point: Point, usable: Array, report: Report
) -> tuple[Bool[Array, ""], Vector]:
    """Whether to try another first point, and which.

    A norm at zero has a value but no derivative, while any point nearby has both.
    """
    tries = report.evaluations
    defined = (tries > 0) | has_values(model, point)
    again = (report.stages == 0) & ~usable & defined & (tries < _TRIES)

    def nearby() -> Vector:
        size = jnp.minimum(positive_or(jnp.abs(start), 1), model.upper - model.lower)
        return inside_bounds(model, start + _NUDGE * size * irregular(start, tries), _NUDGE / 10)

    return again, when(again, nearby, start)
