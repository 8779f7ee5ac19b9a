"""The minimiser of each stage, against values computed outside jaxpen and closed forms.

`data/trajectories.json` has rows of the weight mu and the minimiser, for the experiments of
Weldegiorgis and of Ejieji and Yohanna, refined by Newton's method or root finding.
"""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Folded, close

import jaxpen as jp
from jaxpen import inner, penalties, solvers

TABLES = json.loads((Path(__file__).parents[1] / "data" / "trajectories.json").read_text())
EXACTLY = {"stage_tol": 1e-14, "scaling": False}
RECORDED = {"history": True, "max_steps": 300, "tol": 1e-14}


def stage_ends(sol):
    """The last point of each stage, and that stage's parameter."""
    history = sol.history
    last = np.flatnonzero(np.diff(history.stage, append=0) != 0)
    return history.x[last], history.parameter[last]


def unscaled(penalty, first, ratio, minimiser=None):
    schedule = solvers.Schedule(np.float64(first), np.float64(ratio))
    return jp.SUMT(penalty, minimiser or jp.Newton(), schedule, **EXACTLY)


@pytest.mark.parametrize(
    ("kind", "penalty", "minimiser", "tol"),
    [
        ("exterior", penalties.Exterior(), None, 1e-6),
        ("inverse", penalties.InverseBarrier(), None, 1e-6),
        ("inverse", penalties.ModifiedInterior(), None, 1e-6),
        ("log", penalties.LogBarrier(), None, 1e-6),
        ("inverse, no derivatives", penalties.InverseBarrier(), inner.Powell(), 1e-5),
    ],
)
@pytest.mark.slow_for("exterior-penalty0-None-1e-06")
def test_tables(kind, penalty, minimiser, tol):
    folded = Folded([jp.problems.get(name) for name in TABLES[kind]])
    for case in folded.cases:
        rows = np.array(TABLES[kind][case.name])
        r = 1 / rows[:, 0] if kind == "exterior" else rows[:, 0]
        x0 = case.x0 if kind == "exterior" else case.interior
        x, parameters = stage_ends(
            folded.solve(
                case, x0, solver=unscaled(penalty, r[0], r[0] / r[1], minimiser), **RECORDED
            )
        )
        np.testing.assert_allclose(parameters[: len(r)], r, 1e-9, err_msg=case.name)
        np.testing.assert_allclose(x[: len(r)], rows[:, 1:], tol, tol, err_msg=case.name)


@pytest.mark.parametrize(
    ("name", "penalty", "minimiser"),
    [
        ("sphere_on_line", penalties.Exterior(), lambda r: [1 / (2 + r)] * 2),
        ("linear_bound_2", penalties.Exterior(), lambda r: [2 - r / 2]),
        ("ellipse_halfplane", penalties.Exterior(), lambda r: [2 / (2 * r + 3), 1 / (2 * r + 3)]),
        ("linear_bound_1", penalties.InverseBarrier(), lambda r: [1 + np.sqrt(r)]),
    ],
)
def test_closed_forms(name, penalty, minimiser):
    case = jp.problems.get(name)
    x, r = stage_ends(
        jp.solve(
            case.problem,
            np.array(case.interior, float),
            solver=unscaled(penalty, 1, 10),
            **RECORDED,
        )
    )
    close(x[:6].T, minimiser(r[:6]), 1e-6)


def test_a_quadratic_penalty_misses_fletchers_saddle():
    case = jp.problems.get("fletcher_quartic")
    x, r = stage_ends(
        jp.solve(case.problem, case.x0, solver=unscaled(penalties.Exterior(), 1, 10), **RECORDED)
    )
    size = np.sqrt(r[:4] / 8)
    close(np.abs(x[:4].T), [size, size * r[:4] / 2], 1e-6)


def test_the_l1_penalty_is_exact_above_the_multiplier():
    case = jp.problems.get("sphere_on_line")
    for weight in (0.5, 2.0):
        solver = solvers.ExactPenalty(weight=np.float64(weight), growth=1.0, **EXACTLY)
        close(jp.solve(case.problem, case.x0, solver=solver, tol=1e-9).x, min(weight, 1) / 2, 1e-6)


def test_the_method_of_multipliers():
    case = jp.problems.get("sphere_on_line")
    x, weights = stage_ends(
        jp.solve(
            case.problem,
            case.x0,
            solver=solvers.AugmentedLagrangian(weight=1.0, **EXACTLY),
            **RECORDED,
        )
    )
    close(x[:5, 0], [1 / 3, 4 / 9, 31 / 63, 661 / 1323, 13891 / 27783], 1e-9)
    close(weights[:5], [1, 1, 10, 10, 10])


@pytest.mark.parametrize(
    ("name", "first", "weight", "estimates"),
    [
        ("rosen_suzuki", -100.0, 1000.0, [-44.13343913, -44.00033231, -44.00000083]),
        ("hexagon", -2.0, 1.0, [-0.9308784978, -0.8697344144, -0.8662375257, -0.8660375352]),
    ],
)
def test_morrisons_estimates(name, first, weight, estimates):
    case = jp.problems.get(name)
    solver = solvers.Morrison(jp.Newton(), first, weight, **EXACTLY)
    x0 = jnp.array(case.interior, float)
    close(
        stage_ends(jp.solve(case.problem, x0, solver=solver, **RECORDED))[1][
            1 : len(estimates) + 1
        ],
        estimates,
        1e-8,
    )
