"""The default solver and the options of `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PRASAD, SMOOTH, Folded, close, flat, kkt_error, objective_error, violation

import jaxpen as jp

FENCE = jp.Problem(
    lambda x, a: -x["w"] * x["h"],
    ineq=lambda x, a: {"fence": a["length"] - 2 * x["w"] - x["h"]},
    lower=0.0,
)
START, ARGS = {"w": 1.0, "h": 1.0}, {"length": 12.0}
HS71 = jp.problems.get("hs71")


def test_names_come_back():
    sol = jp.solve(FENCE, START, ARGS)
    assert sol.success
    close([sol.x["w"], sol.x["h"], sol.objective, sol.multipliers.ineq["fence"]], [3, 6, -18, 3])
    assert sol.kkt.error <= 1e-8
    assert "success" in repr(sol)
    assert "w = 3" in repr(sol)


def test_nested_variables_and_bounds_from_args():
    problem = jp.Problem(
        lambda x, a: (
            jnp.sum((x["m"] - 2) ** 2) + (x["rest"][0] + 1) ** 2 + jnp.sum(x["rest"][1] ** 2)
        ),
        lower={"m": None, "rest": 0.5},
        upper=lambda a: {"m": a, "rest": None},
    )
    sol = jp.solve(problem, {"m": np.zeros((2, 2)), "rest": (1.0, [1.0, 1.0])}, [1.0, 3.0])
    close(sol.x["m"], [[1, 2], [1, 2]])
    close(flat(sol.x["rest"]), 0.5)
    close(sol.multipliers.upper["m"], [[2, 0], [2, 0]])
    close(flat(sol.multipliers.lower["rest"]), [3, 1, 1])


def test_an_integer_in_args_may_be_a_size():
    problem = jp.Problem(lambda x, a: jnp.sum((x[: a["n"]] - 1) ** 2) + jnp.sum(x[a["n"] :] ** 2))
    close(jp.solve(problem, np.zeros(3), {"n": 2}).x, [1, 1, 0])


def test_every_smooth_reference_problem():
    folded = Folded(SMOOTH)
    for case in SMOOTH:
        for x0 in (case.x0, *case.other_starts):
            sol = folded.solve(case, x0)
            assert sol.success, case.name
            assert objective_error(case, sol.objective) < 1e-7, case.name
            assert violation(sol) < 1e-7, case.name
            # Fletcher's minimum is so flat that its multiplier is barely determined.
            at_best = abs(sol.objective - case.objective) < 1e-3 and case.name != "fletcher_quartic"
            for found, listed in (
                (sol.multipliers.ineq, case.ineq_multipliers),
                (sol.multipliers.eq, case.eq_multipliers),
            ):
                if at_best and listed is not None:
                    np.testing.assert_allclose(
                        found[: len(listed)], listed, 1e-5, 1e-3, err_msg=case.name
                    )


@pytest.mark.parametrize("hessian", [jp.hessians.Prasad(), jp.hessians.FiniteDifference()])
def test_the_default_solver_takes_the_other_hessians(hessian):
    folded = Folded(PRASAD)
    for case in PRASAD:
        sol = folded.solve(case, solver=jp.PrimalDual(hessian))
        assert sol.success, case.name
        assert objective_error(case, sol.objective) < 1e-7, case.name


@pytest.mark.parametrize(("name", "tol"), [("hs71", 1e-8), ("ten_bar_truss", 1e-6)])
def test_workloads_reach_the_published_values(name, tol):
    case = jp.problems.get(name)
    sol = jp.solve(case.problem, case.x0, case.args)
    assert objective_error(case, sol.objective) < tol
    assert kkt_error(case.problem, sol, case.args) < 1e-6


@pytest.mark.parametrize("solver", ["primal_dual", "lvpf", "augmented_lagrangian"])
def test_a_warm_start_saves_iterations(solver):
    def run(product, warm=None):
        return jp.solve(
            HS71.problem, HS71.x0, HS71.args | {"product": product}, solver=solver, warm_start=warm
        )

    first = run(25.0)
    assert run(25.0, first).stats.iterations <= 1
    warm, cold = run(25.5, first), run(25.5)
    assert warm.success
    assert warm.stats.iterations < cold.stats.iterations
    close(warm.x, cold.x, 1e-5)
    close(run(25.5, run(np.nan)).x, cold.x, 1e-5)


def test_a_warm_start_survives_a_change_of_the_active_set():
    problem = jp.Problem(lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: 1 - jnp.sum(x), lower=0.0)
    sol = jp.solve(problem, [0.2, 0.2], [-1.0, 3.0])
    for p, expected in (([0.3, 0.2], [0.3, 0.2]), ([4.0, -2.0], [1, 0]), ([-1.0, -1.0], [0, 0])):
        sol = jp.solve(problem, [0.2, 0.2], p, warm_start=sol)
        assert sol.success
        close(sol.x, expected)


def test_history_and_the_iteration_table(capsys):
    sol = jp.solve(FENCE, START, ARGS, history=True, verbose=True, max_steps=30)
    jax.effects_barrier()
    count = int(sol.stats.iterations)
    header, *rows = capsys.readouterr().out.splitlines()
    assert header.split()[:3] == ["iter", "stage", "objective"]
    assert [int(row.split()[0]) for row in rows] == list(range(count + 1))
    close([float(row.split()[2]) for row in rows], sol.history.objective[: count + 1])
    assert sol.history.x["w"].shape == (31,)
    assert (sol.history.x["w"][0], sol.history.x["w"][count]) == (1, sol.x["w"])
    assert np.isnan(sol.history.objective[count + 1 :]).all()


@pytest.mark.parametrize("limit", [0, 2])
def test_the_step_limit(limit):
    sol = jp.solve(FENCE, START, ARGS, max_steps=limit)
    assert (sol.status, sol.stats.iterations) == (jp.Status.max_steps, limit)
    close(sol.objective, -sol.x["w"] * sol.x["h"])
    assert "max_steps" in sol.message


def test_success_is_not_the_solvers_to_give():
    class Boastful(jp.PrimalDual):
        def step(self, model, state, tol):
            state = super().step(model, state, tol)
            return state._replace(report=state.report._replace(status=0 * state.report.status))

    assert jp.solve(FENCE, START, ARGS, solver=Boastful()).status == jp.Status.stalled


def test_strict_promotion_of_dtypes():
    problem = jp.Problem(lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: 1 - jnp.sum(x), lower=0.0)
    with jax.numpy_dtype_promotion("strict"):
        slope = jax.grad(lambda p: jp.solve(problem, np.zeros(2, np.float32), p).objective)(
            np.float32(2)
        )
    close(slope, 6, 1e-3)
