"""Weldegiorgis's location problems: place a point to minimise weighted distances."""

from collections.abc import Callable
from math import sqrt

import jax.numpy as jnp
from jaxtyping import Array

from .reference import Reference, stated
from .weldegiorgis import SOURCE

# Each site is (east, north, weight).
_TOWNS = [(1, 2, 1), (-2, 4, 1), (2, 6, 1), (-6, -3, 1)]
_SHOPS = [(-16, 4, 5), (6, 5, 6), (3, -9, 10)]
_GATES = list(
    zip(
        [0, 2, 5, 5, 7, 10, 12, 12, 15, 20],
        [2, 4, 6, 10, 15, 15, 10, 6, 4, 2],
        [3600, 2500, 1800, 2200, 1000, 4500, 5600, 1400, 1800, 3000],
        strict=True,
    )
)


def _squared(u: Array, v: Array) -> Array:
    return u**2 + v**2


def _total(sites: list, distance: Callable = lambda u, v: jnp.sqrt(_squared(u, v))) -> Callable:
    def objective(a: Array, b: Array) -> Array:
        east, north, weights = jnp.array(sites, a.dtype).T
        return jnp.sum(weights * distance(a - east, b - north))

    return objective


def _quadrant(a: Array, b: Array) -> list[Array]:
    return [a, b]


CASES = [
    Reference(
        "weber_line",
        stated(_total(_TOWNS), _quadrant, lambda a, b: [a + b - 2]),
        x0=[1.0, 1.0],
        x=[0, 2],
        objective=1 + sqrt(8) + sqrt(20) + sqrt(61),
        source=SOURCE,
        ineq_multipliers=[0.9894640378, 0],
        eq_multipliers=[-0.9613495725],
        interior=[1, 1],
        convex=True,
    ),
    # The line touches the disc at one point, which is the whole feasible set.
    Reference(
        "weber_single_point",
        stated(
            _total(_TOWNS),
            lambda a, b: [2 - a**2 - b**2, a**2 + 2 * b**2 - 3, a, b],
            lambda a, b: [a + b - 2],
        ),
        x0=[-100.0, -100.0],
        x=[1, 1],
        objective=1 + sqrt(18) + sqrt(26) + sqrt(65),
        source=SOURCE,
        has_multipliers=False,
    ),
    Reference(
        "airport_euclidean",
        stated(_total(_GATES), _quadrant),
        x0=[100.0, 100.0],
        x=[10.13479773, 8.992486487],
        objective=189846.8168,
        source=SOURCE,
        ineq_multipliers=[0, 0],
        interior=[100, 100],
        convex=True,
    ),
    Reference(
        "airport_rectilinear",
        stated(_total(_GATES, lambda u, v: abs(u) + abs(v)), _quadrant),
        x0=[100.0, 100.0],
        x=[10, 6],
        objective=247700,
        source=SOURCE,
        ineq_multipliers=[0, 0],
        interior=[100, 100],
        convex=True,
        smooth=False,
    ),
    Reference(
        "airport_squared",
        stated(_total(_GATES, _squared), _quadrant),
        x0=[100.0, 100.0],
        x=[1240 / 137, 2101 / 274],
        objective=1594206.204,
        source=SOURCE,
        ineq_multipliers=[0, 0],
        interior=[100, 100],
        convex=True,
    ),
    # The equalities alone fix the point, where an inequality is active too.
    Reference(
        "airport_constrained",
        stated(
            _total(_GATES),
            lambda a, b: [25 - a**2 - b**2, a, b],
            lambda a, b: [a + b - 4, a - b - 4],
        ),
        x0=[-100.0, -100.0],
        x=[4, 0],
        objective=303492.5095,
        source=SOURCE,
        convex=True,
    ),
    Reference(
        "warehouse",
        stated(_total(_SHOPS), lambda a, b: [2 - abs(a - 1) - abs(b - 1)]),
        x0=[0.01, 0.01],
        x=[1, -1],
        objective=5 * sqrt(314) + 6 * sqrt(61) + 10 * sqrt(68),
        source=SOURCE,
        ineq_multipliers=[3.681265704],
        interior=[0.01, 0.01],
        convex=True,
        smooth=False,
    ),
]
