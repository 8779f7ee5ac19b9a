"""Models with kinks, and points where a derivative is undefined."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy import optimize

import jaxpen as jp

RANDOM = np.random.default_rng(0)
TARGETS = RANDOM.normal(size=(64, 8))


def distance(x, p):
    return jnp.sum((x - p) ** 2)


def onto_l1_ball(p):
    sizes = jnp.sort(jnp.abs(p))[::-1]
    threshold = jnp.max((jnp.cumsum(sizes) - 1) / jnp.arange(1, len(p) + 1))
    return jnp.sign(p) * jnp.maximum(jnp.abs(p) - threshold, 0)


def both_ways(problem, x0, args):
    """A batch's solutions, after checking that `solve` gives the same."""
    sol = jp.solve_batch(problem, x0, args)
    assert sol.success.all(), sol.message
    close(jp.solve(problem, x0, args[-1]).x, sol.x[-1], 1e-6)
    return sol


@pytest.mark.parametrize(
    "size",
    [
        jnp.abs,
        lambda w: jnp.maximum(w, -w),
        lambda w: jax.nn.relu(w) + jax.nn.relu(-w),
        lambda w: jnp.where(w > 0, w, -w),
        lambda w: jnp.max(jnp.stack([w, -w, w / 2]), 0),
        lambda w: jnp.clip(w, 0, np.inf) - jnp.minimum(w, 0),
        lambda w: jnp.sqrt(w**2),
        lambda w: jax.lax.scan(lambda total, v: (total + jnp.abs(v), None), 0.0, w)[0],
    ],
)
def test_the_l1_ball_however_it_is_spelled(size):
    problem = jp.Problem(distance, lambda w, p: 1 - jnp.sum(size(w)))
    sol = both_ways(problem, np.zeros(8), TARGETS)
    close(sol.x, jax.vmap(onto_l1_ball)(TARGETS), 1e-6)
    close(sol.ineq, 1 - np.abs(sol.x).sum(1), 1e-14)


@pytest.mark.slow
def test_the_derivative_of_the_projection():
    problem = jp.Problem(distance, lambda w, p: 1 - jnp.linalg.norm(w, 1))
    slopes = jax.vmap(jax.jacrev(lambda p: jp.solve(problem, np.zeros(8), p).x))(TARGETS)
    close(slopes, jax.vmap(jax.jacobian(onto_l1_ball))(TARGETS), 1e-5)


@pytest.mark.parametrize("solver", ["primal_dual", "powell"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_solution_on_a_kink_follows_it(mode, solver):
    problem = jp.Problem(lambda x, a: (x - a[0]) ** 2 + 4 * jnp.abs(x - a[1]))

    def results(a):
        sol = jp.solve(problem, 0.0, a, solver=solver)
        return jnp.stack([sol.x, sol.objective])

    close(results(np.array([2.0, 1.0])), [1, 1], 1e-6)
    close(mode(results)(np.array([2.0, 1.0])), [[0, 1], [2, -2]], 1e-5)
    close(mode(results)(np.array([5.0, 1.0])), [[1, 0], [4, -4]], 1e-5)


@pytest.mark.slow
def test_a_tables_knots():
    def cost(x, d):
        first = jnp.interp(x[0], jnp.array([0, 50, 100]), jnp.array([0, 500, 1500]))
        return first + jnp.interp(x[1], jnp.array([0.0, 40, 100]), jnp.array([0.0, 480, 1980]))

    problem, d = (
        jp.Problem(cost, eq=lambda x, d: x.sum() - d, lower=0, upper=100),
        np.linspace(10, 190, 37),
    )
    sol = both_ways(problem, [1.0, 1.0], d)
    close(sol.objective, np.interp(d, [0, 50, 90, 140, 200], [0, 500, 980, 1980, 3480]))
    slopes = jax.grad(lambda d: jp.solve_batch(problem, [1.0, 1.0], d).objective.sum())
    close(slopes(np.array([20.0, 70, 120, 170])), [10, 12, 20, 25], 1e-5)


@pytest.mark.slow
def test_a_long_table():
    knots, p = np.linspace(-3, 3, 301), np.linspace(-3.5, 3.5, 23)
    problem = jp.Problem(lambda x, p: jnp.interp(x, knots, knots**2) - p * x, lower=-3, upper=3)
    close(both_ways(problem, 1.0, p).objective, np.min(knots**2 - p[:, None] * knots, 1))


@pytest.mark.parametrize("smooth", [False, True])
def test_the_flat_end_of_a_table_is_not_infeasibility(smooth):
    knots, values, d = (
        np.array([0.0, 20, 60, 100]),
        np.array([0.0, 30, 45, 50]),
        np.linspace(1, 49, 49),
    )
    problem = jp.Problem(lambda x, d: x, lambda x, d: jnp.interp(x, knots, values) - d)
    expected = np.interp(d, values, knots)
    if smooth:
        problem = jp.Problem(lambda x, d: x, lambda x, d: 50 * jax.nn.sigmoid(x / 5) - d)
        expected = 5 * np.log(d / (50 - d))
    close(both_ways(problem, 50.0, d).x, expected, 1e-6)


@pytest.mark.slow
def test_least_deviations_and_minimax_against_linear_programs():
    a, b = RANDOM.normal(size=(30, 4)), RANDOM.normal(size=(6, 30))
    for order, spread in ((1, np.eye(30)), (np.inf, np.ones((30, 1)))):
        problem = jp.Problem(lambda x, b, order=order: jnp.linalg.norm(a @ x - b, order))
        cost, rows = (
            np.r_[np.zeros(4), np.ones(spread.shape[1])],
            np.block([[a, -spread], [-a, -spread]]),
        )
        best = [
            optimize.linprog(cost, rows, np.r_[row, -row], bounds=(None, None)).fun for row in b
        ]
        close(both_ways(problem, np.zeros(4), b).objective, best)


@pytest.mark.slow
def test_groups_that_shrink_to_zero():
    p = RANDOM.normal(size=(20, 3, 2))
    problem = jp.Problem(lambda x, p: distance(x, p) / 2 + jnp.linalg.norm(x, axis=1).sum())

    def shrunk(p):
        return p * jnp.maximum(1 - 1 / jnp.linalg.norm(p, axis=-1, keepdims=True), 0)

    close(both_ways(problem, np.ones((3, 2)), p).x, shrunk(p), 1e-6)
    slopes = jax.grad(lambda p: jp.solve_batch(problem, np.ones((3, 2)), p).x.sum())(p)
    close(slopes, jax.grad(lambda p: shrunk(p).sum())(p), 1e-5)


def test_a_relu_network_ends_at_local_minima():
    a, b, c = (RANDOM.normal(size=shape) / 2 for shape in ((12, 3), (12, 12), 12))

    def cost(x, p):
        return c @ jax.nn.leaky_relu(b @ jax.nn.relu(a @ x + 0.1)) + distance(x, p) / 4

    sol, moves = (
        both_ways(jp.Problem(cost), np.zeros(3), TARGETS[:, :3]),
        1e-5 * RANDOM.normal(size=(500, 3)),
    )
    nearby = jax.vmap(jax.vmap(cost, (0, None)))(sol.x[:, None] + moves[None], TARGETS[:, :3])
    assert np.all(nearby.min(1) >= sol.objective - 1e-8)


def test_a_concave_kink_is_no_minimum():
    close(jp.solve(jp.Problem(lambda x, a: x**2 - jax.nn.relu(x)), 0.0).x, 0.5)


def test_kinks_in_float32():
    problem, p = jp.Problem(distance, lambda w, p: 1 - jnp.abs(w).sum()), TARGETS.astype(np.float32)
    sol = jp.solve_batch(problem, np.zeros(8, np.float32), p)
    assert sol.success.all()
    close(sol.x, jax.vmap(onto_l1_ball)(p), 2e-3)


def test_complementarity():
    problem = jp.Problem(
        lambda v, p: distance(v["y"], p) + 0.1 * jnp.sum(v["x"] ** 2),
        eq=lambda v, p: (v["y"] - v["z"] - v["x"], v["y"] * v["z"]),
        lower={"x": None, "y": 0.0, "z": 0.0},
    )
    p = TARGETS[:, :4]
    sol = jp.solve_batch(problem, dict.fromkeys("xyz", np.ones(4)), p)
    assert sol.success.all(), sol.message
    close(sol.x["y"], np.maximum(p, 0) / 1.1, 1e-3)
    close(sol.objective, np.sum(np.where(p > 0, p**2 / 11, p**2), 1), 1e-6)


def test_fischer_and_burmeister():
    problem = jp.Problem(distance, eq=lambda x, p: jnp.hypot(x[0], x[1]) - x[0] - x[1])
    close(both_ways(problem, [1.0, 1.0], np.array([[3.0, -1], [-2, -1]])).x, [[3, 0], [0, 0]], 1e-6)


def _symmetric(x):
    return jnp.array([[x[0], x[1]], [x[1], x[2]]])


UNDEFINED = [
    (jp.Problem(distance, lambda u, p: 1 - jnp.linalg.norm(u)), [0.0, 0.0], [3, 4], [0.6, 0.8]),
    (
        jp.Problem(lambda u, p: jnp.linalg.norm(u - p) ** 2, lambda u, p: 3 - u.sum()),
        [2.0, 2.0],
        [2, 2],
        1.5,
    ),
    (jp.Problem(lambda u, p: jnp.linalg.norm(u - p) ** 2), [0.0, 0.0], [2, 1], [2, 1]),
    (
        jp.Problem(lambda u, p: distance(u, p) + u[0] ** 1.5 + (-u[1]) ** 1.5),
        [0.0, 0.0],
        [1.75, -1.75],
        [1, -1],
    ),
    (
        jp.Problem(
            lambda x, p: distance(_symmetric(x), _symmetric(p)),
            lambda x, p: jnp.linalg.eigvalsh(_symmetric(x)),
        ),
        [1.0, 0.0, 1.0],
        [1, 2, 1],
        1.5,
    ),
]


@pytest.mark.parametrize("solver", ["primal_dual", "augmented_lagrangian"])
@pytest.mark.parametrize(("problem", "x0", "p", "expected"), UNDEFINED)
def test_a_point_with_no_derivative_is_stepped_off(problem, x0, p, expected, solver):
    sol = jp.solve_batch(problem, x0, np.array([p] * 3, float), solver=solver)
    assert sol.success.all(), sol.message
    close(sol.x[0], expected, 1e-5)


def test_a_power_at_zero():
    problem = jp.Problem(
        lambda x, a: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        eq=lambda x, a: x[0] + x[1] ** 1.5 - 10,
    )
    close(jp.solve(problem, [0.0, 0.0], throw=True).objective, 0.9994676)


@pytest.mark.parametrize(
    "tail",
    [
        lambda losses: jnp.sort(losses)[-4:].mean(),
        lambda losses: -jnp.sum(jnp.sort(-losses[:, None], axis=0)[:4]) / 4,
        lambda losses: jnp.sort(losses, descending=True) @ ((np.arange(24) < 4) / 4),
        lambda losses: jax.lax.top_k(losses, 4)[0].mean(),
    ],
)
@pytest.mark.slow_for("<lambda>1")
def test_the_mean_of_the_largest_losses(tail):
    """Against HiGHS on Rockafellar and Uryasev's linear programme, and its multiplier."""
    losses, gains = np.random.default_rng(3).normal(size=(24, 4)), np.arange(4.0)
    rows = np.block([[losses, -np.ones((24, 1)), -np.eye(24)], [-gains, np.zeros(25)]])
    costs, budget = np.r_[np.zeros(4), 1, np.full(24, 1 / 4)], [np.arange(29) < 4]
    limits, wanted = [(0, None)] * 4 + [(None, None)] + [(0, None)] * 24, np.linspace(0.5, 2.8, 8)
    best = [
        optimize.linprog(costs, rows, np.r_[np.zeros(24), -g], budget, [1], limits) for g in wanted
    ]
    problem = jp.Problem(
        lambda w, g: tail(losses @ w), lambda w, g: gains @ w - g, lambda w, g: w.sum() - 1, 0.0
    )
    sol, slope = jax.jvp(
        lambda g: jp.solve_batch(problem, np.full(4, 0.25), g), (wanted,), (np.ones(8),)
    )
    assert sol.success.all()
    close(sol.objective, [found.fun for found in best])
    close(slope.objective, [-found.ineqlin.marginals[-1] for found in best], 1e-5)
