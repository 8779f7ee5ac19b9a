"""No preset claims success at a point that is not a local minimum."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, violation

import jaxpen as jp
from benchmarks import models
from benchmarks.models.trusses import Cantilever

SEQUENTIAL = [name for name in jp.solvers.PRESETS if name != "primal_dual"]


@pytest.mark.parametrize("solver", SEQUENTIAL)
def test_corners_where_every_slope_vanishes(solver):
    """The largest field, or box, whose sides add up to a small length. Zero is a KKT point."""
    problem = jp.Problem(
        lambda x, a: -x[0] * x[1] * jnp.where(a["box"], x[2], 1),
        lambda x, a: a["length"] - 2 * x[0] - x[1] - x[2],
        lower=0.0,
    )
    length, box = np.tile([0.01, 0.03, 0.09, 0.5], 2), np.repeat([False, True], 4)
    sol = jp.solve_batch(problem, np.ones(3), {"length": length, "box": box}, solver=solver)
    assert sol.success.all()
    close(-sol.objective / np.where(box, length**3 / 54, length**2 / 8), 1, 1e-2)


@pytest.mark.parametrize("solver", ["ivpf", "lvpf", "exact_l1", "matrix_free", "powell"])
@pytest.mark.slow_for("exact_l1")
def test_a_maximum_along_the_constraint_is_left(solver):
    """The start is the top of a circle, and symmetry keeps every gradient on its axis."""
    problem = jp.Problem(lambda x, a: x[1], eq=lambda x, a: jnp.sum(x**2) - 1)
    sol = jp.solve(problem, [0.0, 1.0], solver=solver)
    assert sol.success
    close(sol.objective, -1, 1e-5)


@pytest.mark.parametrize("solver", ["exterior", "lvpf"])
def test_more_saddles_than_escapes(solver):
    """Each variable becomes unstable only once the one before it has left zero."""

    def cascade(x, a):
        return jnp.sum(x**4 / 4 + x**2 * (1 - 2 * jnp.append(1, jnp.tanh(4 * x[:-1] ** 2))) / 2)

    sol = jp.solve(jp.Problem(cascade), np.zeros(8), solver=solver)
    assert sol.success
    assert np.abs(sol.x).min() > 0.9


@pytest.mark.parametrize(
    "solver",
    [
        "ivpf",
        "log_barrier",
        "exterior",
        "augmented_lagrangian",
        "matrix_free",
        "powell",
        "morrison",
    ],
)
def test_an_unbounded_problem_is_named(solver):
    case = jp.problems.get("unbounded_parabola")
    assert jp.solve(case.problem, case.x0, solver=solver).status == jp.Status.unbounded


def test_the_complex_method_names_an_unbounded_problem():
    problem = jp.Problem(lambda x, a: -x[0] - x[1], lambda x, a: 1 - (x[0] - x[1]) ** 2)
    assert jp.solve(problem, [0.0, 0.5], solver="complex").status == jp.Status.unbounded


@pytest.mark.parametrize("solver", ["glbv", "modified_barrier", "exterior", "augmented_lagrangian"])
def test_rows_whose_terms_exceed_a_million(solver):
    """Hock and Schittkowski's problem 106, a heat exchanger."""

    def limits(x, a):
        return [
            1 - 0.0025 * (x[3] + x[5]),
            1 - 0.0025 * (x[4] + x[6] - x[3]),
            1 - 0.01 * (x[7] - x[4]),
            x[0] * x[5] - 833.33252 * x[3] - 100 * x[0] + 83333.333,
            x[1] * x[6] - 1250 * x[4] - x[1] * x[3] + 1250 * x[3],
            x[2] * x[7] - 1250000 - x[2] * x[4] + 2500 * x[4],
        ]

    box = [100, 1e3, 1e3] + [10] * 5, [1e4] * 3 + [1e3] * 5
    problem = jp.Problem(lambda x, a: jnp.sum(x[:3]), limits, None, *box)
    sol = jp.solve(problem, [5e3, 5e3, 5e3, 200, 350, 150, 225, 425], solver=solver)
    assert sol.success
    assert violation(sol) < 1e-6
    close(sol.objective, 7049.248, 1e-6)


@pytest.mark.parametrize(
    ("solver", "hidden"),
    [("powell", True), ("powell", False), ("morrison", False), ("complex", False)],
)
@pytest.mark.slow_for("powell-True")
def test_a_narrow_ridge_between_constraints_is_followed(solver, hidden):
    """No axis leads downhill from the wedge's edge. Without derivatives the poll must find it."""

    def cost(x, a):
        return (x[0] + x[1] + x[2] - 3) ** 2

    def wedge(x, a):
        return [1e-3 - 50 * (x[0] - x[1]), 1e-3 + 50 * (x[0] - x[1]), 0.5 - x[2], 1 - x[0]]

    problem = jp.Problem(jp.on_host(cost) if hidden else cost, wedge)
    sol = jp.solve(problem, np.zeros(3), solver=solver)
    assert sol.success
    close(sol.objective, (0.5 - 2e-5) ** 2, 1e-4)


@pytest.mark.slow
def test_the_exact_hessian_sizes_a_long_truss():
    problem, x0, _ = Cantilever(12, 1).nested()
    sol = jp.solve(problem, x0, solver=jp.SUMT(jp.penalties.LVPF()), tol=1e-5)
    assert sol.success
    close(sol.objective / jp.solve(problem, x0, tol=1e-6).objective, 1, 1e-3)


@pytest.mark.parametrize("solver", ["ivpf", "lvpf"])
def test_a_long_bend_does_not_change_basin(solver):
    """Hock-Schittkowski 78, whose rows curve sharply at the start."""
    problem = jp.Problem(
        lambda x, a: jnp.prod(x),
        eq=lambda x, a: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1],
    )
    sol = jp.solve(problem, [-2.0, 1.5, 2.0, -1.0, -1.0], solver=solver)
    assert sol.success
    close(sol.objective, -2.919700, 1e-5)


@pytest.mark.parametrize("solver", ["log_barrier", "augmented_lagrangian", "exact_l1"])
@pytest.mark.slow_for("exact_l1")
def test_a_final_time_that_falls_to_zero_is_not_infeasibility(solver):
    """The quickest swing of COPS's robot arm. A soft first stage trades the motion for time."""
    model = models.build("robot=20")
    sol = jp.solve(model.problem, model.x0, np.ones(1), solver=solver)
    assert sol.success
    close(sol.objective, jp.solve(model.problem, model.x0, np.ones(1)).objective, 1e-4)
