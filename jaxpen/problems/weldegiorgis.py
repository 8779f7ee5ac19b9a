"""Weldegiorgis's test problems, other than the location problems."""

from math import log, sqrt

import jax.numpy as jnp
from jaxtyping import Array

from .reference import Reference, stated

SOURCE = "Weldegiorgis (2010)"


def _beam_cost(weld: Array, length: Array, depth: Array, width: Array) -> Array:
    return 1.10471 * weld**2 * length + 0.04811 * depth * width * (14 + length)


def _beam_limits(weld: Array, length: Array, depth: Array, width: Array) -> list[Array]:
    half_span_squared = (weld + depth) ** 2 / 4
    radius = jnp.sqrt(length**2 / 4 + half_span_squared)
    polar_moment = 2 * 0.707 * weld * length * (length**2 / 12 + half_span_squared)
    direct = 6000 / (sqrt(2) * weld * length)
    twisting = 6000 * (14 + length / 2) * radius / polar_moment
    shear = jnp.sqrt(direct**2 + twisting**2 + length * direct * twisting / radius)
    ranges = [(weld, 0.125), (length, 0.1), (depth, 0.1), (width, 0.1)]
    return [
        13600 - shear,
        30000 - 504000 / (depth**2 * width),
        width - weld,
        64746.022 * (1 - 0.0282346 * depth) * depth * width**3 - 6000,
        0.25 - 2.1952 / (depth**3 * width),
        *(limit for size, least in ranges for limit in (size - least, 10 - size)),
    ]


CASES = [
    Reference(
        "quadratic_exp_corner",
        stated(
            lambda a, b: (a - 5) ** 2 + (b - 6) ** 2,
            lambda a, b: [4 - a**2, b - jnp.exp(-a), 4 - a - 2 * b, a, b],
        ),
        x0=[2.0, 5.0],
        x=[2, 1],
        objective=34,
        source=SOURCE,
        ineq_multipliers=[1 / 4, 0, 5, 0, 0],
        other_starts=([-10.0, -10.0],),
        interior=[1, 1],
        convex=True,
    ),
    Reference(
        "quadratic_parabola_corner",
        stated(
            lambda a, b: (a - 3) ** 2 + (b - 4) ** 2,
            lambda a, b: [b - a**2, b - jnp.exp(-a), 2 + a - 2 * b],
        ),
        x0=[10.0, 10.0],
        x=[(1 + sqrt(17)) / 4, (9 + sqrt(17)) / 8],
        objective=8.523497596,
        source=SOURCE,
        ineq_multipliers=[2.812471719, 0, 3.765847656],
        interior=[0.5, 1],
        convex=True,
    ),
    Reference(
        "log_sqrt_budget",
        stated(
            lambda a, b: -jnp.log(jnp.sqrt(a) + jnp.sqrt(b)), lambda a, b: [a, b, 6 - 2 * a - 3 * b]
        ),
        x0=[100.0, 100.0],
        x=[1.8, 0.8],
        objective=-log(5) / 2,
        source=SOURCE,
        ineq_multipliers=[0, 0, 1 / 12],
        interior=[1, 1],
        convex=True,
    ),
    Reference(
        "log_two_minima",
        stated(
            lambda a, b: (a - 2) ** 2 - 5 * jnp.log((b - 1) ** 2 + 1),
            lambda a, b: [4 - a**2 - b, b - jnp.exp(-a)],
        ),
        x0=[2.0, 3.0],
        x=[0.477125219, 3.772351525],
        objective=-8.489376493,
        source=SOURCE,
        ineq_multipliers=[3.191771721, 0],
        other_minima=(-2.7660022,),
        interior=[1, 2],
    ),
    Reference(
        "welded_beam",
        stated(_beam_cost, _beam_limits),
        x0=[2.0, 3.0, 0.1, 0.05],
        x=[0.2443689534, 6.218606918, 8.29147177, 0.2443689534],
        objective=2.381134117,
        source=SOURCE,
        ineq_multipliers=[1.013673022e-4, 6.89661893e-6, 2.439133281, 6.488618912e-5] + [0] * 9,
        other_starts=([0.4, 6.0, 0.01, 0.05], [10.0] * 4),
        interior=[0.4, 6, 9, 0.5],
    ),
]
