"""Models in physical units, with poor starts, far solutions and no interior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, draws
from scipy import optimize

import jaxpen as jp
from benchmarks import models


def solved(problem, x0, args=None, most_iterations=100, **options):
    sol = jp.solve(problem, x0, args, **options)
    assert sol.success, sol.message
    assert sol.stats.iterations <= most_iterations
    return sol


@pytest.mark.parametrize(("name", "most"), [("hs71", 8), ("pendulum", 8), ("ten_bar_truss", 15)])
def test_cold_solves_take_few_iterations(name, most):
    case = jp.problems.get(name)
    sol = jp.solve_batch(case.problem, case.x0, draws(case, 32))
    assert sol.success.all()
    assert np.mean(sol.stats.iterations) <= most


def test_trace_species():
    """Ammonia with a strong acid, from ones. The reference solves the charge balance in pH."""

    def balances(x, acid):
        h, oh, ammonia, ammonium = x
        laws = [h * oh - 1e-14, h * ammonia - 5.6e-10 * ammonium]
        return [*laws, ammonia + ammonium - 0.05, h + ammonium - oh - acid]

    def charge(ph, acid):
        return 10**-ph + 0.05 / (1 + 5.6e-10 * 10**ph) - 10 ** (ph - 14) - acid

    acid = np.array([0.0, 0.01, 0.025, 0.049, 0.06, 0.2])
    problem = jp.Problem(lambda x, acid: 0.0, eq=balances, lower=0.0)
    sol = jp.solve_batch(problem, np.ones(4), acid)
    assert sol.success.all()
    close(-np.log10(sol.x[:, 0]), [optimize.brentq(charge, 0, 14, (a,)) for a in acid], 1e-5)


def _diode(x, _):
    """Three points of a diode's curve, for its saturation current, ideality and resistance."""
    current = np.array([1e-3, 0.1, 2.0])
    voltage = 0.04 * np.log1p(current / 3e-13) + 0.05 * current
    return x[0] * jnp.expm1((voltage - x[2] * current) / x[1]) - current


@pytest.mark.parametrize("lower", [None, 0.0])
def test_a_tiny_variable_beside_large_ones(lower):
    problem = jp.Problem(lambda x, _: 0.0, eq=_diode, lower=lower)
    close(solved(problem, [3.1e-13, 0.0401, 0.051]).x / np.array([3e-13, 0.04, 0.05]), 1, 1e-4)


@pytest.mark.parametrize(
    ("solver", "share"), [("primal_dual", 1), ("lvpf", 0.25), ("augmented_lagrangian", 0.25)]
)
def test_success_means_that_each_constraint_holds_beside_its_terms(solver, share):
    """The penalties solve about half of these, so both answers are tested."""
    starts = np.array([3e-13, 0.04, 0.05]) * np.exp(
        np.random.default_rng(0).normal(0, 0.3, (16, 3))
    )
    problem = jp.Problem(lambda x, _: 0.0, eq=_diode)
    sol = jp.solve_batch(problem, starts, in_axes=(0, None), solver=solver)
    relative = np.max(np.abs(sol.eq) / np.array([[1e-3, 0.1, 2.0]]), 1)
    assert np.mean(sol.success) >= share
    assert np.all(relative[np.asarray(sol.success)] < 1e-3)


def test_a_geometric_programme_from_ones():
    """The thinnest-walled tank of 5,000 cubic metres, in pascals, metres and kilograms."""

    def limits(x, _):
        radius, height, wall, mass = x
        return [
            np.pi * radius**2 * height - 5000,
            2e8 * wall - 1e6 * radius,
            mass - 7800 * 2 * np.pi * wall * radius * (radius + height),
            radius - 0.25 * height,
        ]

    radius = (5000 / (4 * np.pi)) ** (1 / 3)
    sol = solved(jp.Problem(lambda x, _: x[3], limits, lower=0.0), np.ones(4))
    close(sol.objective, 7800 * 2 * np.pi * 5e-3 * 5 * radius**3, 1e-6)


def test_a_redundant_norm():
    """A planar rotation by the midpoint rule keeps its norm, which is also imposed."""
    steps, angle = 12, 2.5

    def motion(x, _):
        q, rate = x["q"], x["rate"][:, None]
        turned = (q[1:] + q[:-1])[:, ::-1] * np.array([[-0.5, 0.5]])
        ends = q[0] - np.array([1, 0]), q[-1] - np.array([np.cos(angle), np.sin(angle)])
        return *ends, q[1:] - q[:-1] - rate * turned / steps, jnp.sum(q**2, 1) - 1

    problem = jp.Problem(lambda x, _: jnp.mean(x["rate"] ** 2), eq=motion)
    sol = solved(problem, {"q": np.tile([1.0, 0], (steps + 1, 1)), "rate": np.zeros(steps)})
    close(sol.objective, (2 * steps * np.tan(angle / (2 * steps))) ** 2, 1e-6)


def test_a_thin_feasible_set():
    """The lowest curve between two ends whose second derivative is at most 1 is a parabola."""
    t = np.linspace(0, 1, 302)

    def bending(x, _):
        second = jnp.diff(jnp.pad(x + 0, 1, constant_values=1.0), 2)
        return t[1] ** 2 - second, t[1] ** 2 + second

    sol = solved(jp.Problem(lambda x, _: jnp.mean(x), bending), np.ones(300), most_iterations=30)
    close(sol.x, 1 - (t * (1 - t) / 2)[1:-1], 1e-5)


def test_a_multiplier_that_starts_far_too_small():
    """The least of two exponentials' maximum is `e`, at the origin."""

    def above(x, _):
        return x[2] - jnp.exp(1e-3 * x[0] ** 2 + (x[1] - np.array([1, -1])) ** 2)

    sol = solved(jp.Problem(lambda x, _: x[2], above), [50.0, 0.05, 0.0], most_iterations=30)
    close(sol.objective, np.e)


def test_a_singular_arc():
    """Two catalysts, whose best mix has no curvature and chatters on a fine grid."""
    model = models.build("catmix=200")
    sol = jp.solve_batch(model.problem, model.x0, np.linspace(0.9, 1.1, 8)[:, None])
    assert sol.success.all()
    assert np.median(sol.stats.iterations) <= 35
    close(sol.objective, -0.048, 5e-3)  # COPS has -0.04806 at a factor of 1.


def test_inactive_constraints_do_not_shorten_steps():
    """The limits are flat at the start, and curve far more than the equality."""
    problem = jp.Problem(
        lambda x, _: jnp.sum(x**2), lambda x, _: 1e3 - (x - 1e-6) ** 4, lambda x, _: x.sum() - 12
    )
    sol = solved(problem, np.zeros(4), most_iterations=8)
    close(sol.x, 3)
    assert sol.stats.evaluations == sol.stats.iterations + 1


def test_full_steps_follow_a_curved_constraint():
    """Powell's example of the Maratos effect."""
    problem = jp.Problem(lambda x, _: 50 * (x @ x - 1) - x[0], eq=lambda x, _: x @ x - 1)
    close(solved(problem, [np.cos(0.3), np.sin(0.3)], most_iterations=12).x, [1, 0], 1e-6)


def programme(seed, rows=14, columns=24):
    """Sparse and degenerate, with a repeated row, and variables that the rows pin to zero."""
    random = np.random.default_rng(seed)
    a = random.uniform(0, 1, (rows, columns)) * (random.random((rows, columns)) < 0.3)
    a[0], a[1], a[2] = np.arange(columns) < 3, a[3], 1
    x = random.uniform(0, 1, columns) * (random.random(columns) < 0.5) * (np.arange(columns) > 2)
    return {"a": a, "b": a @ x, "c": random.normal(size=columns)}


LINEAR = jp.Problem(lambda x, p: p["c"] @ x, eq=lambda x, p: p["a"] @ x - p["b"], lower=0.0)
PROGRAMMES = jax.tree.map(lambda *parts: np.stack(parts), *map(programme, range(24)))
OPTIMA = np.array(
    [optimize.linprog(p["c"], A_eq=p["a"], b_eq=p["b"]).fun for p in map(programme, range(24))]
)


def test_degenerate_linear_programmes():
    sol = jp.solve_batch(LINEAR, np.zeros(24), PROGRAMMES)
    assert sol.success.all()
    close(sol.objective, OPTIMA, 1e-6)


@pytest.mark.parametrize("size", [1e4, 1e9])
def test_a_far_solution(size):
    sol = jp.solve_batch(LINEAR, np.zeros(24), PROGRAMMES | {"b": size * PROGRAMMES["b"]})
    assert sol.success.all()
    close(sol.objective / size, OPTIMA, 1e-6)
    assert np.median(sol.stats.iterations) <= 50


@pytest.mark.parametrize(
    ("solver", "failures"),
    [("lvpf", ["stalled"]), ("augmented_lagrangian", ["stalled", "max_steps"])],
)
def test_a_far_solution_is_no_proof_of_infeasibility(solver, failures):
    """A penalty runs out of digits here. Rounding decides where a long run ends."""
    far = PROGRAMMES | {"b": 1e9 * PROGRAMMES["b"]}
    sol = jp.solve_batch(LINEAR, np.zeros(24), far, solver=solver)
    assert {jp.Status(code).name for code in sol.status[~sol.success].tolist()} <= set(failures)
    close(sol.objective[sol.success] / 1e9, OPTIMA[sol.success], 1e-5)


def test_infeasible_linear_programmes():
    b = PROGRAMMES["b"] + (np.arange(14) == 1)[None]
    sol = jp.solve_batch(LINEAR, np.zeros(24), PROGRAMMES | {"b": b})
    assert np.all(sol.status == jp.Status.infeasible)


def test_a_far_conflict():
    """The third variable is in no constraint, and must not drift while the others are restored."""
    problem = jp.Problem(
        lambda x, _: x[2], eq=lambda x, _: [x[0] + x[1] - 1e4, x[0] + x[1] - 3e4], lower=0.0
    )
    sol = jp.solve(problem, np.ones(3))
    assert sol.status == jp.Status.infeasible
    close(sol.x[0] + sol.x[1], 2e4, 1e-5)
    assert sol.x[2] < 1e4


def test_a_long_row_beside_variables_with_no_curvature():
    """The sum is kept out of the sparse matrix, whose own pivots then almost vanish."""
    cost = np.random.default_rng(0).uniform(1, 2, 150)
    problem = jp.Problem(
        lambda x, _: cost @ x,
        lambda x, _: 2 - x[1:] - x[:-1],
        lambda x, _: x.sum() - 40.5,
        lower=0.0,
    )
    pairs = np.eye(150)[1:] + np.eye(150)[:-1]
    best = optimize.linprog(cost, pairs, np.full(149, 2), np.ones((1, 150)), [40.5]).fun
    close(solved(problem, np.zeros(150), most_iterations=30).objective, best)


def test_a_failed_search_is_damped():
    """Newton's first step is a billion times too long."""
    close(solved(jp.Problem(lambda x, _: jnp.logaddexp(x, -x)), 12.0).x, 0, 1e-6)


JUMP = jp.Problem(lambda x, _: 20 * jnp.floor(x / 2) - x, lower=0.0, upper=3.0)


def test_a_jump_stalls_at_the_best_point():
    sol = jp.solve(JUMP, 0.5, max_steps=5000, history=True)
    assert sol.status == jp.Status.stalled
    assert sol.objective == np.nanmin(sol.history.objective)
    close(sol.x, 2, 1e-3)


@pytest.mark.parametrize("solver", ["primal_dual", "ivpf", "augmented_lagrangian"])
def test_a_solve_that_is_cut_short_returns_no_worse_than_its_feasible_start(solver):
    problem = jp.Problem(lambda x, _: -x[0], eq=lambda x, _: x @ x - 1)
    sol = jp.solve(problem, [0.6, 0.8], solver=solver, max_steps=1)
    assert sol.status == jp.Status.max_steps
    close(sol.eq, 0, 1e-3)
    assert sol.objective <= -0.6
    assert sol.stats.iterations == 1


def test_minimize_returns_the_best_point():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    found = jp.minimize(lambda x: -x[0], [0.6, 0.8], constraints=circle, options={"maxiter": 1})
    assert found.status == jp.Status.max_steps
    assert found.maxcv < 1e-3


def test_a_monotone_barrier_and_other_starts_reach_the_same_point():
    case = jp.problems.get("hs71")
    solver = jp.PrimalDual(initial_barrier=1.0, bound_push=0.01, adaptive_barrier=False)
    sol = jp.solve(case.problem, case.x0, case.args, solver=solver, history=True)
    close(sol.objective, 17.0140173)
    assert np.all(np.diff(sol.history.parameter[: sol.stats.iterations + 1]) <= 0)


@pytest.mark.parametrize("bad", [{"initial_barrier": 0.0}, {"bound_push": 0.5}])
def test_settings_are_checked(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        jp.PrimalDual(**bad)


def test_verbose_names_the_phase_and_takes_a_kink(capsys):
    problem = jp.Problem(lambda x, _: x @ x, lambda x, _: -1 - jnp.sum(jnp.abs(x - 1)))
    assert jp.solve(problem, np.zeros(2), verbose=True).status == jp.Status.infeasible
    jax.effects_barrier()
    header, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    assert header[-3:] == ["step", "regularisation", "phase"]
    assert (rows[0][-1], rows[-1][-1]) == ("adaptive", "restoration")
    assert all(0 <= float(row[-3]) <= 1 for row in rows)
