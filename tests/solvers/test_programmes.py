"""The route for linear and quadratic programmes, and polishing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax.experimental import sparse
from scipy.optimize import linprog

import jaxpen as jp
from jaxpen.solvers.primal_dual import direction

MATRIX = np.array([[2.0, 1, 0], [0, 1, 1], [1, 0, 3]])


def rollout(x):
    return jax.lax.scan(lambda state, u: (0.9 * state + u, state), 1.0, x)[1]


@pytest.mark.parametrize(
    ("objective", "rows", "method"),
    [
        (lambda x, a: a @ x / a[0], lambda x, a: jnp.where(a > 1, x, -x) + jnp.sin(a), "linear"),
        (lambda x, a: 0.0, lambda x, a: jnp.linalg.solve(MATRIX, x).at[0].set(1.0), "linear"),
        (lambda x, a: jnp.sum(rollout(x) ** 2), lambda x, a: jnp.cumsum(x), "quadratic"),
        (
            lambda x, a: jnp.var(x),
            lambda x, a: sparse.BCOO.fromdense(MATRIX, nse=6) @ x,
            "quadratic",
        ),
        (lambda x, a: x[0] ** 2.0 + jnp.square(x[1]), None, "quadratic"),
        (lambda x, a: x @ x, lambda x, a: x[0] * x[1], "general"),
        (lambda x, a: x @ x * x[0], None, "general"),
        (lambda x, a: x @ x, lambda x, a: 1 / x, "general"),
        (lambda x, a: x @ x, lambda x, a: x[jnp.argmax(x)], "general"),
        (lambda x, a: x @ x, lambda x, a: jnp.where(x > 0, x, 2 * x), "general"),
        (lambda x, a: x @ x, lambda x, a: x.at[0].set(jnp.sin(x[1])), "general"),
        (lambda x, a: jax.lax.scan(lambda p, v: (p * v, v), 1.0, x)[0], None, "general"),
        (lambda x, a: jnp.linalg.solve(MATRIX + x[0], a).sum(), None, "general"),
    ],
)
def test_the_route_is_read_from_the_model(objective, rows, method):
    (route,) = jp.explain(
        jp.solve, jp.Problem(objective, rows), np.ones(3), np.ones(3), backend="arrays"
    )
    assert route.method.split()[0] == method and route.method in str(route)


def test_a_nonconvex_programme_keeps_to_its_start():
    problem = jp.Problem(lambda x, bend: bend * x @ x, lower=-1.0, upper=2.0)
    starts, bends = np.array([[-0.9, 1.5], [1.5, -0.9], [1.5, -0.9]]), np.array([-1.0, -1, 1])
    sol = jp.solve_batch(problem, starts, bends, in_axes=(0, 0))
    close(sol.x, [[-1, 2], [2, -1], [0, 0]])


def linear_programmes(count, n, m, spread, entries=1.0):
    random = np.random.default_rng(0)
    shape = random.normal(size=(m, n)) * (random.random((m, n)) < entries)
    x, unit, scale = (
        random.random((count, n)),
        *(spread ** random.uniform(-1, 1, k) for k in (n, m)),
    )
    A = scale[:, None] * shape / unit
    b, c = (
        x * unit @ A.T,
        (random.random((count, n)) + random.normal(size=(count, m)) @ shape) / unit,
    )
    best = [
        linprog(cost * unit, A_eq=shape, b_eq=right / scale).fun
        for right, cost in zip(b, c, strict=True)
    ]
    problem = jp.Problem(lambda x, a: a[1] @ x, eq=lambda x, a: A @ x - a[0], lower=0.0)
    return jp.solve_batch(problem, np.zeros(n), (b, c)), best


def test_a_programme_in_mixed_units():
    sol, best = linear_programmes(16, 20, 8, spread=1e4)
    assert sol.success.all() and sol.stats.iterations.mean() < 13
    close(sol.objective, best)


def test_a_sparse_programme_with_rows_in_the_border():
    sol, best = linear_programmes(2, 200, 40, spread=10, entries=0.06)
    assert sol.success.all() and sol.stats.iterations.max() < 20
    close(sol.objective, best)


def test_a_start_that_is_already_complementary():
    sol = jp.solve(
        jp.Problem(lambda x, a: x.sum(), lambda x, a: x[0] - x[1], lower=0.0), np.zeros(2)
    )
    assert sol.success and sol.stats.stages == 1 and sol.stats.iterations < 10
    close(sol.x, 0)


def test_the_general_method_says_why_a_programme_fails():
    problem = jp.Problem(
        lambda x, a: a[0] * x[0], lambda x, a: [x[0] - x[1], a[1] - x[1]], lower=0.0
    )
    sol = jp.solve_batch(problem, np.ones(2), np.array([[1.0, 1], [1, -1], [-1, 1]]))
    assert sol.status.tolist() == [jp.Status.success, jp.Status.infeasible, jp.Status.unbounded]
    assert sol.stats.iterations.max() < 60


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-5)])
@pytest.mark.parametrize("bend", [lambda u: u**2, jnp.cosh])
def test_a_weakly_active_bound_is_exact(dtype, tol, bend):
    p = np.array([-1, -1e-3, -1e-5, 0, 1e-5, 1e-3, 1], dtype)
    sol = jp.solve_batch(jp.Problem(lambda x, p: bend(x - p), lower=0.0), dtype(1), p)
    assert sol.success.all()
    close(sol.x, np.maximum(p, 0), 10 * tol)


def test_a_curved_constraint_is_polished_too():
    p = np.array([0.6, 0.8]) * (1 + np.array([-1e-5, 0, 1e-5]))[:, None]
    ball = jp.Problem(lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: 1 - x @ x)
    sol = jp.solve_batch(ball, np.zeros(2), p, history=True)
    close(sol.x, p / np.maximum(np.linalg.norm(p, axis=1), 1)[:, None], 1e-8)
    close(sol.history.x[np.arange(3), sol.stats.iterations], sol.x, 0)


def test_the_limit_on_steps_does_not_end_polishing():
    ramp = jp.Problem(lambda x, p: (x - p) ** 2, lower=0.0)
    steps = int(jp.solve(ramp, 1.0, 0.0).stats.iterations)
    sol = jp.solve(ramp, 1.0, 0.0, max_steps=steps)
    assert sol.success and abs(sol.x) < 1e-12


def test_a_face_where_the_model_is_undefined_is_not_kept():
    sol = jp.solve(jp.Problem(lambda x, a: x**2 + 0 * jnp.log(x), lower=0.0), 1.0)
    assert sol.success and 0 < sol.x < 1e-3


def test_a_wrong_guess_is_corrected(monkeypatch):
    def wrong(settings, at, affine):
        step, _ = first_guess(settings, at, affine)
        flips = np.array([[0, 1, 1, 0], [0] * 4], bool)
        return step._replace(z=jnp.where(flips, -at.iterate.z - step.z, step.z)), jnp.array(True)

    first_guess = direction.first_guess
    monkeypatch.setattr(direction, "first_guess", wrong)
    p = np.array([0.7, 0.3, -1e-4, -1])
    simplex = jp.Problem(lambda x, p: jnp.sum((x - p) ** 2), eq=lambda x, p: x.sum() - 1, lower=0.0)
    close(jp.solve(simplex, np.zeros(4), p).x, [0.7, 0.3, 0, 0], 1e-14)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_cone_written_with_squares(start):
    y = np.random.default_rng(1).normal(size=(40, 3))
    cone = jp.Problem(
        lambda f, y: jnp.sum((f - y) ** 2), lambda f, y: [f[0] ** 2 - f[1:] @ f[1:], f[0]]
    )
    radius = np.linalg.norm(y[:, 1:], axis=1, keepdims=True)
    edge = np.maximum(y[:, :1] + radius, 0) / 2 * np.c_[np.ones(40), y[:, 1:] / radius]
    expected = np.where(radius <= y[:, :1], y, edge)
    sol = jp.solve_batch(cone, np.array([start, 0, 0]), y)
    close(sol.x[sol.success], expected[sol.success], 1e-6)
    # The tip has no multipliers, so a lane may run out of steps there. It is told what to write.
    assert sol.success.mean() > 0.9 and np.all(expected[~sol.success] == 0)
    assert np.all(sol.status[~sol.success] == jp.Status.max_steps)
    assert sol.success.all() or "t - jnp.linalg.norm(u)" in sol.message
    advised = jp.Problem(cone.objective, lambda f, y: f[0] - jnp.linalg.norm(f[1:]))
    sol = jp.solve_batch(advised, np.array([start, 0, 0]), y)
    assert sol.success.all()
    close(sol.x, expected, 1e-6)


def test_polishing_ends_a_stall():
    """In float32 the dual regularisation hides the second of two nearly parallel equalities."""
    problem = jp.Problem(
        lambda x, b: x @ x, eq=lambda x, b: [x.sum() - 2, x.sum() - 2 + (x[2] - b) / 500], lower=0.0
    )
    b = np.linspace(0.1, 1.9, 10, dtype=np.float32)
    sol = jp.solve_batch(problem, np.zeros(3, np.float32), b)
    assert sol.success.all() and np.all(sol.stats.stages == 1)
    close(sol.x[:, 2], b, 3e-2)


def test_large_multipliers_alone_do_not_hold_the_barrier():
    """The cam of COPS 3.0, whose largest area with 800 points is 4.27427."""
    n, turn = 800, 2 * np.pi / (5 * 801)

    def rows(z, a):
        r = jnp.concatenate([jnp.ones(2), z, jnp.full(1, 2.0), z[-1:]])
        convex = r[1:-1] * (r[:-2] + r[2:]) - 2 * np.cos(turn) * r[:-2] * r[2:]
        return convex, 1.5 * turn - jnp.diff(r[1:-1]), 1.5 * turn + jnp.diff(r[1:-1])

    cam = jp.Problem(lambda z, a: -np.pi * z.mean(), rows, lower=1.0, upper=2.0)
    sol = jp.solve(cam, np.full(n, 1.5))
    assert sol.success and sol.stats.iterations < 80
    close(sol.objective, -4.27427, 1e-5)
