"""Solves as layers: seeded degenerate and ill-conditioned QPs, against DAQP's active set."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close
from jax.experimental import sparse

import jaxpen as jp

N, INEQ, EQ, COUNT = 10, 8, 3, 64
QP = jp.Problem(
    lambda x, a: x @ a["Q"] @ x / 2 + a["q"] @ x,
    lambda x, a: a["G"] @ x - a["h"],
    lambda x, a: a["A"] @ x - a["b"],
    lower=0.0,
)
# The least eigenvalue of Q, the angle between two equalities, and the least slack or multiplier.
KINDS = {
    "plain": {np.float64: (0.3, 1, 0.1), np.float32: (0.3, 1, 0.1)},
    "flat": {np.float64: (1e-7, 1, 0.1), np.float32: (1e-3, 1, 0.1)},
    "parallel": {np.float64: (0.3, 1e-4, 0.1), np.float32: (0.3, 2e-2, 0.1)},
    "dependent": {np.float64: (0.3, 0, 0.1), np.float32: (0.3, 0, 0.1)},
    "weak": {np.float64: (0.3, 1, 1e-6), np.float32: (0.3, 1, 2e-3)},
}


def drawn(random, curvature, angle, least):
    basis = np.linalg.qr(random.normal(size=(N, N)))[0]
    Q, G = basis * np.geomspace(curvature, 1, N) @ basis.T, random.normal(size=(INEQ, N))
    A = random.normal(size=(EQ, N))
    A[1] = A[0] + angle * A[1]
    active = random.permutation(INEQ + N) < random.integers(1, 6)
    y, slack = np.exp(random.uniform(np.log(least), 0, (2, INEQ + N))) * [active, ~active]
    x = slack[INEQ:]
    q = G.T @ y[:INEQ] + y[INEQ:] + A.T @ random.normal(size=EQ) - Q @ x
    return {"Q": Q, "q": q, "G": G, "h": G @ x - slack[:INEQ], "A": A, "b": A @ x}


def by_active_set(a, w):
    """The solution, and the gradient of `w @ x` in `q` and `h`."""
    own = [0, 2] if np.array_equal(a["A"][0], a["A"][1]) else [0, 1, 2]
    # Orthonormal equalities spare DAQP their conditioning.
    basis, upper = np.linalg.qr(a["A"][own].T)
    b = np.linalg.solve(upper.T, a["b"][own])
    rows, low = np.vstack([a["G"], np.eye(N), basis.T]), np.r_[a["h"], np.zeros(N), b]
    kinds = np.array([0] * (INEQ + N) + [5] * len(b), np.intc)
    x, _, flag, found = daqp.solve(
        a["Q"], a["q"], rows, np.where(kinds, low, 1e30), low, kinds, primal_tol=1e-9
    )
    assert flag > 0
    held = (kinds > 0) | (found["lam"] != 0)
    system = np.block([[a["Q"], rows.T], [rows * held[:, None], np.diag(~held)]])
    x, adjoint = np.linalg.solve(system, np.c_[np.r_[-a["q"], low * held], np.r_[w, 0 * low]]).T
    return x[:N], np.r_[-adjoint[:N], adjoint[N : N + INEQ]]


@jax.jit
def layer(a, w):
    def loss(q, h):
        sol = jp.solve_batch(QP, jnp.zeros(N, w.dtype), a | {"q": q, "h": h}, diagnose=True)
        return jnp.sum(w * sol.x), sol

    slopes, sol = jax.grad(loss, (0, 1), has_aux=True)(a["q"], a["h"])
    return sol, jnp.concatenate(slopes, 1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow_for("flat-float32")
def test_random_programmes(kind, dtype):
    random = np.random.default_rng(list(KINDS).index(kind))
    cases, w = (
        [drawn(random, *KINDS[kind][dtype]) for _ in range(COUNT)],
        random.normal(size=(COUNT, N)),
    )
    x, expected = map(np.array, zip(*map(by_active_set, cases, w), strict=True))
    sol, slopes = layer(jax.tree.map(lambda *a: np.array(a, dtype), *cases), w.astype(dtype))
    tol, of_slopes = (1e-8, 1e-7) if dtype == np.float64 else (1e-5, 2e-3)
    assert sol.success.all() and sol.diagnosis.isolated.all()
    assert np.all(sol.diagnosis.independent == (kind != "dependent"))
    close(sol.x, x, 30 * tol)
    size = np.abs(expected).max(1, keepdims=True)
    close(slopes / size, expected / size, of_slopes)


@pytest.mark.parametrize("angle", [1e-1, 1e-2, 2e-3])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow_for("jacrev-0.1")
def test_planes_at_a_small_angle_in_float32(mode, angle):
    problem = jp.Problem(
        lambda x, a: x @ x, eq=lambda x, a: [x.sum() - 2, x.sum() - 2 + a[0] * (x[2] - a[1])]
    )
    slope = mode(lambda b: jp.solve(problem, jnp.zeros(3, b.dtype), (np.float32(angle), b)).x)
    close(slope(np.float32(0.4)), [-0.5, -0.5, 1], 2e-3)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow_for("jacfwd")
def test_a_flat_valley_has_the_least_norm_derivative(mode):
    line = jp.Problem(lambda x, p: (x[0] + 2 * x[1] - p[0]) ** 2 / 2 + p[1] * x[0])
    slopes = mode(lambda p: jp.solve(line, [3.0, 0.1], p).x)(np.array([1.0, 0.0]))
    close(slopes, [[1 / 5, -1 / 25], [2 / 5, -2 / 25]], 1e-6)

    circle = jp.Problem(lambda x, r: (x @ x - r**2) ** 2)
    x, slope = (
        jp.solve(circle, [0.3, 0.4], 2.0).x,
        mode(lambda r: jp.solve(circle, [0.3, 0.4], r).x)(2.0),
    )
    close(slope, x / 2, 1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow_for("float64")
def test_one_singular_lane_is_flagged_and_swamps_nothing(dtype):
    problem = jp.Problem(
        lambda x, a: a[0] * a[1] @ x + a[2] * x @ x / 2, eq=lambda x, a: x.sum() - 1
    )
    costs, bends = np.array([[1, 2], [3, 3], [2, 1]], dtype), np.array([1, 0, 2], dtype)

    def loss(shared):
        args = shared * jnp.array([1, 0], dtype) + 1, costs, bends
        sol = jp.solve_batch(
            problem, jnp.zeros(2, dtype), args, in_axes=(None, (None, 0, 0)), diagnose=True
        )
        return sol.x[:, 0].sum(), sol

    slope, sol = jax.grad(loss, has_aux=True)(dtype(0))
    assert sol.success.all() and sol.diagnosis.regular.tolist() == [True, False, True]
    close(slope, -1 / 2 - 2 / 4, 1e-5)


def test_a_tiny_variable_is_not_on_its_bound():
    # The dissociation of a weak acid: `h a = k (total - a)` and `h = a + base`.
    acid = jp.Problem(
        lambda x, base: 0.0,
        eq=lambda x, base: [x[0] * x[1] - 1e-9 * (1 - x[1]), x[0] - x[1] - base],
        lower=0.0,
    )
    slopes = jax.jacfwd(lambda base: jp.solve(acid, [1.0, 1.0], base).x)(0.5)
    np.testing.assert_allclose(slopes, [1, -1e-9 / 0.5**2], 1e-5)


@pytest.mark.parametrize("smoothing", [None, 1e-2])
def test_learning_the_rules_of_a_layer_in_float32(smoothing):
    random, optimiser = np.random.default_rng(0), optax.adam(1e-2)
    clues, rules = np.float32(random.random((16, 20)) < 0.2), np.float32(random.random((12, 20)))
    problem = jp.Problem(
        lambda x, a: x @ x / 20 - a[1] @ x, eq=lambda x, a: a[0] @ (x - 0.25), lower=0.0
    )

    def loss(rules):
        x0, options = (
            jnp.zeros(20, np.float32),
            {"in_axes": (None, (None, 0)), "smoothing": smoothing},
        )
        sol = jp.solve_batch(problem, x0, (rules, clues), **options)
        return jnp.mean((sol.x - clues) ** 2), sol.success.all()

    def step(carry, _):
        (value, solved), slope = jax.value_and_grad(loss, has_aux=True)(carry[0])
        change, state = optimiser.update(slope, carry[1])
        return (carry[0] + change, state), (value, solved)

    _, (values, solved) = jax.lax.scan(step, (rules, optimiser.init(rules)), length=60)
    assert solved.all() and values[-1] < 0.7 * values[0]


@pytest.mark.parametrize(
    "product",
    [
        lambda a, x: a @ x,
        lambda a, x: a.todense() @ x,
        lambda a, x: (jnp.stack([x, x]) @ a.T).mean(0),
    ],
)
def test_derivatives_in_a_sparse_matrix_run_natively(product):
    places, values = np.array([[0, 0], [0, 2], [1, 1], [1, 2], [1, 2], [2, 3]]), np.arange(1.0, 7)

    def matrix(values):
        return sparse.BCOO((values, places), shape=(2, 3))  # The last place is padding.

    def numeric(values):
        problem = jp.Problem(lambda x, v: x @ x, eq=lambda x, v: product(matrix(v), x) - 1)
        return jp.solve(problem, np.zeros(3), values, backend="native").x[0]

    def exact(values):
        return jnp.linalg.pinv(jnp.zeros((2, 3)).at[tuple(places.T)].add(values, mode="drop"))[
            0
        ].sum()

    close(jax.grad(numeric)(values), jax.grad(exact)(values))
