"""Each preset, untuned, and the parts in other combinations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import CONVEX, PRASAD, Folded, close, objective_error, violation

import jaxpen as jp
from jaxpen import inner, penalties, solvers

ROSEN_SUZUKI = jp.problems.get("rosen_suzuki")


@pytest.mark.parametrize("solver", ["ivpf", "lvpf"])
def test_prasads_seven_problems_under_jit_and_vmap(solver):
    folded = Folded(PRASAD)
    inputs = jax.tree.map(lambda *leaves: np.stack(leaves), *map(folded.inputs, PRASAD))
    sol = jax.jit(jax.vmap(lambda x0, args: jp.solve(folded.problem, x0, args, solver=solver)))(
        *inputs
    )
    assert sol.success.all()
    for i, case in enumerate(PRASAD):
        assert objective_error(case, sol.objective[i]) < 1e-4, case.name
        assert violation(sol.lane(i)) < 1e-6, case.name


@pytest.mark.parametrize("name", solvers.PRESETS)
@pytest.mark.slow_for("matrix_free")
def test_the_smooth_convex_problems(name):
    # With no strict interior, a pure barrier has nowhere to start.
    pure = name in ("inverse_barrier", "log_barrier", "modified_interior")
    cases = [
        case
        for case in CONVEX
        if (case.problem.eq is None or name != "complex") and (case.interior or not pure)
    ]
    folded = Folded(cases)
    for case in cases:
        outside = [value - 3 for value in case.x] if case.name != "log_sqrt_budget" else case.x0
        starts = [case.x0, *case.other_starts] + [outside] * (not case.name.startswith("cubic"))
        for x0 in starts:
            sol = folded.solve(case, x0, solver=name)
            assert sol.success, (case.name, x0)
            assert objective_error(case, sol.objective) < (1e-2 if name == "complex" else 1e-4), (
                case.name,
                x0,
            )
            assert violation(sol) < 1e-4, (case.name, x0)


@pytest.mark.parametrize("solver", ["powell", "morrison", "complex"])
@pytest.mark.parametrize("name", ["warehouse", "airport_rectilinear"])
def test_derivative_free_presets_solve_problems_with_kinks(solver, name):
    case = jp.problems.get(name)
    sol = jp.solve(case.problem, case.x0, solver=solver)
    assert sol.success
    close(sol.x, case.x, 1e-3)


class Softplus(penalties.AbstractPenalty):
    def __call__(self, c):
        return jnp.logaddexp(0, -c)

    def term(self, c, r):
        return 10 * r * self(c / r)


@pytest.mark.parametrize(
    "solver",
    [
        jp.SUMT(Softplus()),
        jp.SUMT(penalties.IVPF(), jp.Newton(jp.hessians.FiniteDifference())),
        jp.SUMT(penalties.Exterior(), inner.LBFGS()),
        jp.SUMT(penalties.LogBarrier(), inner.Powell(), solvers.Schedule(solvers.Balanced())),
        jp.SUMT(penalties.Exterior(power=3), weights=[1.0, 0.5, 2.0]),
        jp.SUMT(
            penalties.GLBV(degree=10), schedule=solvers.Schedule(solvers.Cancelling(), ratio=10.0)
        ),
        jp.SUMT(penalties.LVPF(), inner.ConjugateGradients()),
        solvers.AugmentedLagrangian(inner.LBFGS(matrix_free=True), per_constraint=True),
        solvers.AugmentedLagrangian(inner.Optax(optax.lbfgs())),
        solvers.AugmentedLagrangian(inner.Optax(optax.sgd(0.005, momentum=0.9))),
        solvers.Morrison(jp.Newton(), estimate=0.0),
    ],
    ids=lambda solver: f"{type(solver).__name__}-{type(solver.inner).__name__}",
)
def test_parts_combine(solver):
    sol = jp.solve(ROSEN_SUZUKI.problem, [3.0] * 4, solver=solver)
    assert sol.success
    close(sol.objective, -44, 1e-5)
    close(sol.multipliers.ineq, [1, 0, 2], 1e-2)


@pytest.mark.parametrize(
    "stop",
    [
        solvers.stops.PenaltyShare(1e-3),
        solvers.stops.PenaltyGap(0.05),
        solvers.stops.ObjectiveChange(1e-2),
        solvers.stops.MoveLength(0.05),
    ],
)
def test_a_stopping_rule_ends_early_and_claims_no_success(stop):
    case = jp.problems.get("ellipse_halfplane")
    sol = jp.solve(case.problem, case.x0, solver=jp.SUMT(penalties.LogBarrier(), stop=stop))
    assert sol.status == jp.Status.stopped
    assert 1e-7 < sol.objective - case.objective < 0.05


@pytest.mark.parametrize(
    "solver", ["ivpf", "log_barrier", "augmented_lagrangian", "powell", "complex"]
)
def test_an_infeasible_problem_is_never_a_success(solver):
    problem = jp.Problem(
        lambda x, a: jnp.sum(x**2), lambda x, a: -2 - jnp.sum(x), lower=0.0, upper=3.0
    )
    status = jp.solve(problem, [1.0, 1.0], solver=solver).status
    assert status == (jp.Status.stalled if solver == "complex" else jp.Status.infeasible)


@pytest.mark.parametrize("solver", ["ivpf", "lvpf", "matrix_free"])
def test_solutions_far_smaller_and_larger_than_the_start(solver):
    """The largest field within a fence; the corner at zero is a saddle."""
    problem = jp.Problem(lambda x, p: -x[0] * x[1], lambda x, p: p - 2 * x[0] - x[1], lower=0.0)
    lengths = np.r_[4:10, np.geomspace(0.01, 1e4, 44)]
    sol = jp.solve_batch(problem, [1.0, 1.0], lengths, solver=solver)
    assert sol.success.all()
    close(sol.x[:, 0] / lengths, 0.25, 1e-4)


def test_a_variable_that_the_objective_ignores_is_no_sign_of_unboundedness():
    problem = jp.Problem(lambda x, a: (x[0] - 1) ** 2, lambda x, a: x[1])
    sol = jp.solve(problem, [0.5, 1e21], solver="lvpf")
    assert sol.success
    close(sol.x[0], 1, 1e-5)


@pytest.mark.parametrize("solver", ["augmented_lagrangian", "matrix_free"])
def test_an_objective_that_falls_faster_than_the_penalty_rises(solver):
    """Hock and Schittkowski's problem 24."""
    root = np.sqrt(3)
    problem = jp.Problem(
        lambda x, a: ((x[0] - 3) ** 2 - 9) * x[1] ** 3 / (27 * root),
        lambda x, a: [x[0] / root - x[1], x[0] + root * x[1], 6 - x[0] - root * x[1]],
        lower=0.0,
    )
    close(jp.solve(problem, [1.0, 0.5], solver=solver).x, [3, root], 1e-5)


def test_a_row_in_large_units_holds_as_written():
    problem = jp.Problem(
        lambda x, a: jnp.sum((x / 1e4 - 2) ** 2), eq=lambda x, a: x[0] + x[1] - 2e4
    )
    for x0 in np.geomspace(1e3, 1e5, 9):
        sol = jp.solve(problem, [x0, 5e3], solver="lvpf")
        assert sol.success
        assert violation(sol) < 1e-6


@pytest.mark.parametrize("solver", ["exterior", "matrix_free"])
def test_exact_hessians_leave_a_saddle(solver):
    problem = jp.Problem(lambda x, a: x[0] * x[1], lambda x, a: 2 - jnp.sum(x**2))
    close(jp.solve(problem, [0.0, 0.0], solver=solver).objective, -1, 1e-5)


def test_the_key_decides_a_random_solver():
    def run(seed):
        return jp.solve(
            ROSEN_SUZUKI.problem, ROSEN_SUZUKI.x0, solver="complex", key=jax.random.key(seed)
        ).x.tolist()

    assert run(1) == run(1) != run(2)


@pytest.mark.slow
def test_matrix_free_solves_and_differentiates_what_dense_solvers_refuse():
    n = 30_000
    targets = np.linspace(-1, 3, n)
    problem = jp.Problem(
        lambda x, top: jnp.sum((x - targets) ** 2), lambda x, top: top**2 - x**2, lower=0.0
    )

    def total(top):
        sol = jp.solve(problem, np.full(n, 0.5), top, solver="matrix_free")
        return jnp.sum(sol.x), sol

    slope, sol = jax.jit(jax.grad(total, has_aux=True))(2.0)
    assert sol.success
    close(sol.x, np.clip(targets, 0, 2), 1e-5)
    close(slope, np.sum(targets > 2), 1e-3)


def simulator(x, args):
    return float(np.hypot(x["a"] - args["target"], x["b"] - 1) ** 2)


@pytest.mark.parametrize("solver", ["powell", jp.solvers.ConstrainedComplex(restarts=1)])
@pytest.mark.slow_for("powell")
def test_numpy_functions_on_the_host(solver):
    problem = jp.Problem(
        jp.on_host(simulator),
        jp.on_host(lambda x, args: {"sum": 2 - np.add(x["a"], x["b"])}, {"sum": ()}),
    )
    sol = jp.solve(problem, {"a": 0.0, "b": 0.0}, {"target": 3.0}, solver=solver)
    assert sol.success
    close([sol.x["a"], sol.x["b"], sol.multipliers.ineq["sum"]], [2, 0, 2], 1e-2)


def test_an_exception_on_the_host_reaches_the_caller():
    def broken(x, args):
        raise ZeroDivisionError("the mesh is empty")

    with pytest.raises(ZeroDivisionError, match="the mesh is empty"):
        jp.solve(jp.Problem(jp.on_host(broken)), 1.0, solver="powell")
    with pytest.raises(TypeError, match="derivative-free"):
        jp.solve(jp.Problem(jp.on_host(broken)), 1.0)
