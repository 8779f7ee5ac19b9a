"""The two harder examples of Mazeed, Sunaga and Kondo, with their misprints corrected."""

from math import sqrt

import jax.numpy as jnp
from jaxtyping import Array

from ..modelling.problem import Problem
from .reference import Reference, stated

_SOURCE = "Mazeed, Sunaga and Kondo (1987)"

# Box's profit and three loads are each x[0] times an affine function of the rest.
_BOX_PROFIT = [-8720288.849, 150512.5253, -156.6950325, 476470.3222, 729482.8271]
_BOX_LOADS = [
    [-145421.402, 2931.1506, -40.427932, 5106.192, 15711.36],
    [-155011.1084, 4360.53352, 12.9492344, 10236.884, 13176.786],
    [-326669.5104, 7390.68412, -27.8986976, 16643.076, 30988.146],
]


def _box_form(coefficients: list, x: Array) -> Array:
    return x[0] * (jnp.asarray(coefficients, x.dtype) @ x.at[0].set(1))


def _box_limits(x: Array, args: None) -> Array:
    loads = _box_form(_BOX_LOADS, x)
    return jnp.concatenate([loads, jnp.array([294000, 294000, 277200], x.dtype) - loads])


def _hexagon_area(
    a: Array, b: Array, c: Array, d: Array, e: Array, f: Array, g: Array, h: Array, i: Array
) -> Array:
    return (a * d - b * c + c * i - e * i + e * h - f * g) / 2


def _hexagon_limits(
    a: Array, b: Array, c: Array, d: Array, e: Array, f: Array, g: Array, h: Array, i: Array
) -> list[Array]:
    spans: list[tuple] = [(c, d), (0, i), (e, f), (a, b - i), (a - e, b - f), (a - g, b - h)]
    spans += [(c - e, d - f), (c - g, d - h), (g, h - i)]
    return [1 - u**2 - v**2 for u, v in spans] + [a * d - b * c, c * i, -e * i, e * h - f * g, i]


_RISE = sqrt(3) / 2

CASES = [
    Reference(
        "box_five_variable",
        Problem(
            lambda x, args: 24345 - _box_form(_BOX_PROFIT, x),
            _box_limits,
            lower=[0.0, 1.2, 20.0, 9.0, 6.5],
            upper=[None, 2.4, 60.0, 9.3, 7.0],
        ),
        x0=[2.52, 2.0, 37.5, 9.25, 6.8],
        x=[4.537430975, 2.4, 60, 9.3, 7],
        objective=-5280335.133,
        source=_SOURCE,
        ineq_multipliers=[0, 0, 0, 0, 0, 19.13665272],
        interior=[2.52, 2, 37.5, 9.25, 6.8],
    ),
    # The minimisers form a continuum, so compare the objective and not x.
    Reference(
        "hexagon",
        stated(lambda *x: -_hexagon_area(*x), _hexagon_limits),
        x0=[0.0] * 9,
        x=[-0.5, 0.5 - _RISE, 0.5, -_RISE, -0.5, -_RISE, 0.5, 0.5 - _RISE, 0.5],
        objective=-_RISE,
        source=_SOURCE,
        other_minima=(-0.6749814429,),
        interior=[-0.25, -0.2, 0.25, -0.4, -0.25, -0.4, 0.25, -0.2, 0.25],
    ),
]
