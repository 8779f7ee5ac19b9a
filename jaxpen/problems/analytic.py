"""Small problems whose penalty trajectories have closed forms, and four by Al-Bayati."""

from math import sqrt

from jaxtyping import Array

from .reference import Reference, stated
from .weldegiorgis import SOURCE

_EJIEJI = "Ejieji and Yohanna"
# That paper's inequality signs cannot be taken literally; these are the signs that make
# its starts feasible.
_AL_BAYATI = "Al-Bayati and Al-Khayat"


def _norm(a: Array, b: Array) -> Array:
    return a**2 + b**2


def _cubic(a: Array, b: Array) -> Array:
    return (a + 1) ** 3 / 3 + b


CASES = [
    Reference(
        "linear_bound_2",
        stated(lambda a: a, lambda a: [a - 2]),
        x0=[0.0],
        x=[2],
        objective=2,
        source=SOURCE,
        ineq_multipliers=[1],
        interior=[3],
        convex=True,
    ),
    Reference(
        "linear_bound_1",
        stated(lambda a: a, lambda a: [a - 1]),
        x0=[0.0],
        x=[1],
        objective=1,
        source=SOURCE,
        ineq_multipliers=[1],
        interior=[2],
        convex=True,
    ),
    # Without the bound, which the source leaves unstated, there is no minimum.
    Reference(
        "reciprocal_bound",
        stated(lambda a: 100 / a, lambda a: [5 - a], lower=1e-6),
        x0=[1.0],
        x=[5],
        objective=20,
        source=SOURCE,
        ineq_multipliers=[4],
        interior=[1],
        convex=True,
    ),
    Reference(
        "sphere_on_line",
        stated(_norm, eq=lambda a, b: [a + b - 1]),
        x0=[0.0, 0.0],
        x=[0.5, 0.5],
        objective=0.5,
        source=SOURCE,
        eq_multipliers=[1],
        interior=[1, 0],
        convex=True,
    ),
    Reference(
        "ellipse_halfplane",
        stated(lambda a, b: a**2 + 2 * b**2, lambda a, b: [a + b - 1]),
        x0=[0.0, 0.0],
        x=[2 / 3, 1 / 3],
        objective=2 / 3,
        source=SOURCE,
        ineq_multipliers=[4 / 3],
        interior=[1, 1],
        convex=True,
    ),
    Reference(
        "cubic_corner",
        stated(_cubic, lambda a, b: [a - 1, b]),
        x0=[2.0, 1.0],
        x=[1, 0],
        objective=8 / 3,
        source=_EJIEJI,
        ineq_multipliers=[4, 1],
        interior=[2, 1],
        convex=True,
    ),
    Reference(
        "cubic_corner_scaled",
        stated(lambda a, b: 4 * _cubic(a, b), lambda a, b: [2 * a - 2, 2 * b]),
        x0=[2.0, 1.0],
        x=[1, 0],
        objective=32 / 3,
        source=_EJIEJI,
        ineq_multipliers=[8, 2],
        interior=[2, 1],
        convex=True,
    ),
    Reference(
        "fletcher_quartic",
        stated(lambda a, b: a**4 + a * b, eq=lambda a, b: [b]),
        x0=[1.0, 1.0],
        x=[0, 0],
        objective=0,
        source=SOURCE,
        eq_multipliers=[0],
        interior=[1, 0],
    ),
    Reference(
        "unbounded_parabola",
        stated(lambda a, b: a**2 / 2 + a * b**2, eq=lambda a, b: [a + b**2 - 10]),
        x0=[9.0, 1.0],
        x=None,
        objective=None,
        source=SOURCE,
        has_multipliers=False,
    ),
    Reference(
        "bilinear_half_disc",
        stated(lambda a, b: a * b, lambda a, b: [25 - _norm(a, b), a + b]),
        x0=[3.0, 2.0],
        x=[5 / sqrt(2), -5 / sqrt(2)],
        objective=-12.5,
        source=_AL_BAYATI,
        ineq_multipliers=[1 / 2, 0],
        interior=[3, 2],
    ),
    Reference(
        "ellipse_projection",
        stated(lambda a, b: _norm(a - 2, b - 1), lambda a, b: [a - 2 * b + 1, 1 - _norm(a / 2, b)]),
        x0=[0.7, 0.7],
        x=[1.664968547, 0.5540486749],
        objective=0.3111186587,
        source=_AL_BAYATI,
        ineq_multipliers=[0, 0.8048955719],
        interior=[0.7, 0.7],
        convex=True,
    ),
    Reference(
        "min_norm_inequality",
        stated(_norm, lambda a, b: [a + 2 * b - 4, 5 - _norm(a, b), a, b]),
        x0=[0.9, 2.0],
        x=[0.8, 1.6],
        objective=3.2,
        source=_AL_BAYATI,
        ineq_multipliers=[1.6, 0, 0, 0],
        interior=[0.9, 2],
        convex=True,
    ),
    Reference(
        "min_norm_equality",
        stated(_norm, lambda a, b: [5 - _norm(a, b)], lambda a, b: [a + 2 * b - 4]),
        x0=[0.9, 2.0],
        x=[0.8, 1.6],
        objective=3.2,
        source=_AL_BAYATI,
        ineq_multipliers=[0],
        eq_multipliers=[1.6],
        interior=[1, 1.5],
        convex=True,
    ),
]
