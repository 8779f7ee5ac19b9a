"""A derivative does not depend on how a problem is spelled.

Each random program minimises `x.Qx / 2 + c.x` subject to `A x >= b` and `x >= low`, around a
planted solution. The reference solves the active constraints' linear equations in NumPy.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxpen as jp

N, M, COUNT = 4, 5, 96


def planted(seed):
    """The data, the parameters `(c, b, low)`, and the Jacobian of `(x, f, y)` in them."""
    random, cases = np.random.default_rng(seed), []
    for _ in range(COUNT):
        root, rows = random.normal(size=(N, N)), np.vstack([random.normal(size=(M, N)), np.eye(N)])
        q, x = root @ root.T + 0.1 * np.eye(N), random.normal(size=N) * (random.random(N) < 0.8)
        active = np.isin(np.arange(M + N), random.choice(M + N, random.integers(N), replace=False))
        # Some multipliers and slacks are small, so that some solutions are nearly degenerate.
        y, slack = 10 ** random.uniform(-2.5, 0.5, (2, M + N)) * [active, ~active]
        system = np.block([[q, -rows.T], [active[:, None] * rows, np.diag(~active)]])
        slopes = np.linalg.solve(system, np.diag(np.r_[-np.ones(N), active]))
        p = np.r_[rows.T @ y - q @ x, rows @ x - slack]
        scales = 10 ** random.uniform(-4, 4, N), 10 ** random.uniform(-4, 4, M)
        cases.append(
            (q, rows[:M], *scales, p, np.vstack([slopes[:N], np.r_[x, y], slopes[N : N + M]]))
        )
    *data, p, expected = map(np.array, zip(*cases, strict=True))
    return dict(zip(("q", "a", "unit", "scale"), data, strict=True)), p, expected


def cost(x, a):
    return x @ a["q"] @ x / 2 + a["p"][:N] @ x


def rows(x, a):
    return a["a"] @ x - a["p"][N : N + M]


def low(a):
    return a["p"][N + M :]


def spelled(x_of, x0, y_of=lambda sol, a: sol.multipliers.ineq[:M], **parts):
    return jp.Problem(lambda v, a: cost(x_of(v, a), a), **parts), x0, x_of, y_of


def same(v, a):
    return v


def first(v, a):
    return v[0]


def of_equalities(sol, a):
    return sol.multipliers.eq


ZERO = np.zeros(N)
SPELLINGS = {
    "inequalities": spelled(same, ZERO, ineq=rows, lower=low),
    "slacks": spelled(
        first,
        (ZERO, np.ones(M)),
        of_equalities,
        eq=lambda v, a: rows(v[0], a) - v[1],
        lower=lambda a: (low(a), 0.0),
    ),
    "scaled slacks": spelled(
        first,
        (ZERO, np.zeros(M)),
        lambda sol, a: sol.multipliers.eq * a["scale"],
        eq=lambda v, a: a["scale"] * rows(v[0], a) - v[1],
        lower=lambda a: (low(a), 0.0),
    ),
    "split variables": spelled(
        lambda v, a: v[0] - v[1],
        (ZERO + 1, ZERO + 1),
        ineq=lambda v, a: jnp.concatenate([rows(v[0] - v[1], a), v[0] - v[1] - low(a)]),
        lower=0.0,
        upper=50.0,
    ),
    "bounds as rows": spelled(
        same, ZERO, ineq=lambda x, a: jnp.concatenate([rows(x, a), x - low(a)])
    ),
    "copies": spelled(
        first,
        (ZERO, ZERO),
        ineq=lambda v, a: rows(v[1], a),
        eq=lambda v, a: v[0] - v[1],
        lower=lambda a: (low(a), None),
    ),
    "shifted": spelled(
        lambda v, a: v - 100,
        ZERO + 100,
        ineq=lambda v, a: rows(v - 100, a),
        lower=lambda a: low(a) + 100,
    ),
    "rescaled": spelled(
        lambda v, a: v * a["unit"],
        ZERO,
        lambda sol, a: sol.multipliers.ineq * a["scale"],
        ineq=lambda v, a: a["scale"] * rows(v * a["unit"], a),
        lower=lambda a: low(a) / a["unit"],
    ),
    "repeated rows": spelled(
        same,
        ZERO,
        lambda sol, a: sol.multipliers.ineq[0] + 3 * sol.multipliers.ineq[1],
        ineq=lambda x, a: (rows(x, a), 3 * rows(x, a)),
        lower=low,
    ),
}


def check(spelling, mode, seed, **options):
    problem, x0, x_of, y_of = SPELLINGS[spelling]
    data, p, expected = planted(seed)

    def results(p, data):
        sol = jp.solve(problem, x0, a := data | {"p": p}, **options)
        return jnp.concatenate([x_of(sol.x, a), sol.objective[None], y_of(sol, a)]), sol.success

    slopes, success = jax.jit(jax.vmap(mode(results, has_aux=True)))(p, data)
    assert success.all()
    size = np.abs(expected).max((1, 2), keepdims=True)
    close(slopes / size, expected / size, 1e-5)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_has_the_same_derivatives(spelling, mode):
    check(spelling, mode, list(SPELLINGS).index(spelling), tol=1e-9)


@pytest.mark.parametrize("solver", ["lvpf", "augmented_lagrangian", "matrix_free"])
def test_slacks_under_other_solvers(solver):
    check("slacks", jax.jacrev, 20, solver=solver, tol=1e-8)


def test_a_slack_on_its_bound():
    problem = jp.Problem(
        lambda v, p: (v[0] - p) ** 2, eq=lambda v, p: v[0] + v[1] - 1, lower=[None, 0.0]
    )
    cold = jp.solve(problem, [0.0, 0.0], 2.0)
    for warm in (None, cold):
        slopes = jax.jvp(
            lambda p, warm=warm: (
                (sol := jp.solve(problem, [0.0, 0.0], p, warm_start=warm)).x[0],
                sol.objective,
            ),
            (2.0,),
            (1.0,),
        )[1]
        close(slopes, [0, 2])


def test_split_variables_on_a_budget():
    problem = jp.Problem(
        lambda v, c: jnp.sum((v[0] - v[1] - np.array([3, 1])) ** 2),
        lambda v, c: c - v.sum(),
        lower=0.0,
    )
    close(
        jax.jacrev(lambda c: jnp.subtract(*jp.solve(problem, np.zeros((2, 2)), c).x))(1.0), [1, 0]
    )


@pytest.mark.parametrize("solver", ["primal_dual", "augmented_lagrangian"])
def test_the_diagnosis_names_what_cannot_be_trusted(solver):
    problem = jp.Problem(
        lambda x, a: (x[0] - a[0]) ** 2 + a[1] * x[1] ** 2, lambda x, a: [1 - x[0], a[2] - 2 * x[0]]
    )
    cases = np.array([[2, 1, 9], [0, 1, 9], [1, 1, 9], [2, 0, 9], [2, 1, 2], [np.nan, 1, 9]])
    found = jp.solve_batch(problem, [0.0, 0.5], cases, solver=solver, diagnose=True).diagnosis
    assert found.regular.tolist() == [True, True, False, False, False, False]
    assert (
        np.array([found.strict, found.isolated, found.independent])[:, 2:5].tolist()
        == (~np.eye(3, dtype=bool)).tolist()
    )


def test_the_objective_has_a_derivative_where_the_minimiser_has_none():
    problem = jp.Problem(lambda x, c: c @ x, eq=lambda x, c: x.sum() - 1, lower=0.0)
    value = lambda c: jp.solve(problem, [0.5, 0.5], c).objective  # noqa: E731
    close(jax.jacfwd(value)(np.ones(2)), [0.5, 0.5])
