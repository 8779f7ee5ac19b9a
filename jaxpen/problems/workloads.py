"""The three parametric problems on which speed is measured."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..modelling.problem import Problem
from .reference import Reference

Args = dict[str, Array]

_HS71 = Problem(
    lambda x, args: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    ineq=lambda x, args: x[0] * x[1] * x[2] * x[3] - args["product"],
    eq=lambda x, args: jnp.sum(x**2) - args["sum_squares"],
    lower=1.0,
    upper=5.0,
)

# The last two nodes are pinned to the wall.
_NODES = np.array([(720, 360), (720, 0), (360, 360), (360, 0), (0, 360), (0, 0)], float)
_BARS = np.array([(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)])
_SPANS = _NODES[_BARS[:, 1]] - _NODES[_BARS[:, 0]]
_ENDS = np.eye(6)[_BARS[:, 1]] - np.eye(6)[_BARS[:, 0]]
MODULUS, DENSITY, MAX_SAG = 1e4, 0.1, 2.0
BAR_LENGTHS = np.linalg.norm(_SPANS, axis=1)
STRETCH = (_ENDS[:, :4, None] * (_SPANS / BAR_LENGTHS[:, None])[:, None]).reshape(10, 8)
"""Each bar's extension per unit of each free displacement."""
UNIT_LOAD = np.array([0, 0, 0, -1, 0, 0, 0, -1.0])


def _truss_weight(areas: Float[Array, " 10"], args: Args) -> Array:
    return DENSITY * jnp.sum(BAR_LENGTHS.astype(areas.dtype) * areas)


def _truss_limits(areas: Float[Array, " 10"], args: Args) -> dict[str, Array]:
    stretch, stiffness, load = (
        values.astype(areas.dtype) for values in (STRETCH, MODULUS / BAR_LENGTHS, UNIT_LOAD)
    )
    matrix = stretch.T @ ((stiffness * areas)[:, None] * stretch)
    displacement = jnp.linalg.solve(matrix, args["load"] * load)
    stress = stiffness * (stretch @ displacement)
    return {
        "tension": args["stress"] - stress,
        "compression": args["stress"] + stress,
        "sag": MAX_SAG + displacement[1::2],
    }


STEPS, TIME_STEP, MAX_TORQUE = 16, 0.15, 1.5


def _pendulum_cost(x: Args, args: Args) -> Array:
    return TIME_STEP * jnp.sum(x["angle"] ** 2 + 0.1 * x["speed"] ** 2 + 0.05 * x["torque"] ** 2)


def _pendulum_motion(x: Args, args: Args) -> dict[str, Array]:
    angle, speed = (jnp.append(args[f"start_{name}"], x[name][:-1]) for name in ("angle", "speed"))
    return {
        "angle": x["angle"] - angle - TIME_STEP * x["speed"],
        "speed": x["speed"] - speed - TIME_STEP * (jnp.sin(angle) + x["torque"]),
    }


CASES = [
    Reference(
        "hs71",
        _HS71,
        x0=[1.0, 5.0, 5.0, 1.0],
        x=None,
        objective=17.0140173,
        source="Hock and Schittkowski (1981)",
        args={"product": 25.0, "sum_squares": 40.0},
        ranges={"product": (20, 30), "sum_squares": (35, 45)},
    ),
    Reference(
        "ten_bar_truss",
        Problem(_truss_weight, _truss_limits, lower=0.1),
        x0=[10.0] * 10,
        x=None,
        objective=5060.85,
        other_minima=(5076.67,),
        source="structural optimisation literature",
        args={"load": 100.0, "stress": 25.0},
        ranges={"load": (80, 120), "stress": (20, 30)},
    ),
    Reference(
        "pendulum",
        Problem(
            _pendulum_cost,
            eq=_pendulum_motion,
            lower={"angle": None, "speed": None, "torque": -MAX_TORQUE},
            upper={"angle": None, "speed": None, "torque": MAX_TORQUE},
        ),
        x0={name: [0.0] * STEPS for name in ("angle", "speed", "torque")},
        x=None,
        objective=None,
        source="jaxpen",
        args={"start_angle": 0.5, "start_speed": 0.0},
        ranges={"start_angle": (-1, 1), "start_speed": (-0.5, 0.5)},
    ),
]
