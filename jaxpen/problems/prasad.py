"""Prasad's seven problems, with simple limits written as constraints, as he has them."""

from math import sqrt

from jaxtyping import Array

from .reference import Reference, stated

_SOURCE = "Prasad (1980)"


def _rosenbrock(a: Array, b: Array) -> Array:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _rosen_suzuki(a: Array, b: Array, c: Array, d: Array) -> Array:
    return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d


def _rosen_suzuki_limits(a: Array, b: Array, c: Array, d: Array) -> list[Array]:
    return [
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    ]


CASES = [
    Reference(
        "hs45_product",
        stated(
            lambda a, b, c, d, e: 2 - a * b * c * d * e / 120,
            lambda *x: [*x, *(k - value for k, value in enumerate(x, 1))],
            lower=-10.0,
            upper=10.0,
        ),
        x0=[2.0] * 5,
        x=[1, 2, 3, 4, 5],
        objective=1,
        source=_SOURCE,
        ineq_multipliers=[0, 0, 0, 0, 0, 1, 1 / 2, 1 / 3, 1 / 4, 1 / 5],
        interior=[0.5, 1, 1.5, 2, 2.5],
    ),
    Reference(
        "hs16_rosenbrock",
        stated(_rosenbrock, lambda a, b: [a + b**2, a**2 + b, 0.5 - a, a + 0.5, 1 - b]),
        x0=[-2.0, 1.0],
        x=[0.5, 0.25],
        objective=0.25,
        source=_SOURCE,
        ineq_multipliers=[0, 0, 1, 0, 0],
        other_minima=(23.14466094,),
        interior=[0.25, 0.5],
    ),
    Reference(
        "hs20_rosenbrock",
        stated(_rosenbrock, lambda a, b: [a + b**2, a**2 + b, 0.5 - a, a + 0.5, a**2 + b**2 - 1]),
        x0=[-2.0, 1.0],
        x=[0.5, sqrt(3) / 2],
        objective=81.5 - 25 * sqrt(3),
        source=_SOURCE,
        ineq_multipliers=[0, 0, 195.3375673, 0, 71.13248654],
        other_minima=(40.19872981,),
        interior=[0.25, 1.5],
    ),
    Reference(
        "hs31_quadratic",
        stated(
            lambda a, b, c: 9 * a**2 + b**2 + 9 * c**2,
            lambda a, b, c: [b - 1, a * b - 1, 1 - c],
            lower=-10.0,
            upper=10.0,
        ),
        x0=[2.0] * 3,
        x=[1 / sqrt(3), sqrt(3), 0],
        objective=6,
        source=_SOURCE,
        ineq_multipliers=[0, 6, 0],
        interior=[2, 2, 0],
    ),
    Reference(
        "hs41_product",
        stated(
            lambda a, b, c, d: 2 - a * b * c,
            lambda a, b, c, d: [a, 1 - a, b, 1 - b, c, 1 - c, d, 2 - d],
            lambda a, b, c, d: [a + 2 * b + 2 * c - d],
            lower=[-10.0, -10.0, -10.0, None],
            upper=[10.0, 10.0, 10.0, None],
        ),
        x0=[2.0] * 4,
        x=[2 / 3, 1 / 3, 1 / 3, 2],
        objective=52 / 27,
        source=_SOURCE,
        ineq_multipliers=[0, 0, 0, 0, 0, 0, 0, 1 / 9],
        eq_multipliers=[-1 / 9],
        interior=[0.25, 0.25, 0.25, 1.25],
    ),
    Reference(
        "rosen_suzuki",
        stated(_rosen_suzuki, _rosen_suzuki_limits),
        x0=[0.0] * 4,
        x=[0, 1, 2, -1],
        objective=-44,
        source=_SOURCE,
        ineq_multipliers=[1, 0, 2],
        interior=[0, 0, 0, 0],
        convex=True,
    ),
    Reference(
        "hs22_parabola",
        stated(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, lambda a, b: [b - a**2, 2 - a - b]),
        x0=[2.0, 2.0],
        x=[1, 1],
        objective=1,
        source=_SOURCE,
        ineq_multipliers=[2 / 3, 2 / 3],
        interior=[0, 1],
        convex=True,
    ),
]
