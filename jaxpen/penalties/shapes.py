"""Rules for the shape parameter, Prasad's A.

A rule takes `t = min(c / c0 - 1, 0)` for every constraint, and the barrier's order `p`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .base import Number

ShapeRule = Callable[[Array, Number], Array]


def worst(t: Array) -> Array:
    """Prasad's `t*`: the most violated constraint's `t`, and -1 at feasible points."""
    return jnp.min(t, initial=-1)


def zero_error(t: Array, p: Number) -> Array:
    """`phi'` is zero at the worst constraint, so the penalty does nothing to reduce it."""
    return (1 - p * worst(t)) / (3 * worst(t) ** 2)


def zero_sum(t: Array, p: Number) -> Array:
    """The error terms of the constraints below the cut-off cancel."""
    squares = jnp.sum(t**2)
    total = jnp.sum(jnp.where(t < 0, 1 - p * t, 0))
    return jnp.where(
        squares > 0, total / (3 * jnp.where(squares > 0, squares, 1)), zero_error(t, p)
    )


def minimax(t: Array, p: Number) -> Array:
    """The smallest worst error between the worst constraint and the cut-off."""
    deepest = worst(t)
    return (2 - p * deepest + jnp.hypot(2 - p * deepest, p * deepest)) / (6 * deepest**2)


def smallest(t: Array, p: Number) -> Array:
    """The least of the three rules above, which is always `zero_error`. Prasad ran this one."""
    return jnp.minimum(jnp.minimum(zero_error(t, p), zero_sum(t, p)), minimax(t, p))


def positive_definite(t: Array, p: Number) -> Array:
    """The largest value that keeps `phi'' >= 0` at every constraint."""
    return -p / (6 * worst(t))


def safeguarded(t: Array, p: Number) -> Array:
    """Half of `positive_definite`, so that the worst constraint keeps some curvature."""
    return positive_definite(t, p) / 2


SHAPE_RULES: dict[str, ShapeRule] = {
    rule.__name__: rule
    for rule in (safeguarded, zero_error, zero_sum, minimax, smallest, positive_definite)
}


RATCHETED = (safeguarded,)
"""Rules that see each constraint's lowest value in the stage. Following the constraints both ways
can send the iterates round a cycle.
"""
