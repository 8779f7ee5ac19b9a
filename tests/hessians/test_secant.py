"""On sparse problems, first derivatives alone recover each row's curvature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy.optimize import linprog

import jaxpen as jp
from jaxpen.hessians.secant import Partitioned, blank_secant
from jaxpen.lanes import Tuning
from jaxpen.modelling.derivatives import differentiate
from jaxpen.modelling.model import Model
from jaxpen.modelling.sparsity import Curvature, with_structure
from jaxpen.modelling.tracing import model_at


def test_quadratic_rows_are_learnt_in_as_many_steps_as_they_have_variables():
    random, n, m = np.random.default_rng(0), 100, 70
    places, forms = random.integers(n, size=(m, 4)), random.normal(size=(m, 4, 4))

    def rows(x, _=None):
        return jnp.einsum("ki,kij,kj->k", x[places], forms, x[places])

    dense, x = model_at(jp.Problem(lambda x, _: jnp.sum(x), eq=rows), np.zeros(n), None)
    model = Model(with_structure(dense.form, dense.parameters, x), dense.parameters)
    y, weights, right = random.normal(size=m), random.uniform(size=m), random.normal(size=n)

    @jax.jit
    def moved(secant, x):
        point, hessian = differentiate(model, x, Curvature.OBJECTIVE)
        secant = secant.moved_to(point, y, jnp.ones(n))
        matrix, extra = secant.condensed(hessian, y, weights)
        return secant, matrix.factor(extra + 50).solve(right)

    secant = blank_secant(model, Curvature.OBJECTIVE)
    assert isinstance(secant, Partitioned)
    # A first point, four steps to learn from, and one that shows the estimate to be of use.
    for x in random.normal(size=(6, n)):
        secant, found = moved(secant, x)
    jacobian, bend = jax.jacfwd(rows)(x), jax.hessian(lambda x: y @ rows(x))(x)
    exact = jacobian.T @ (weights[:, None] * jacobian) - bend + 50 * np.eye(n)
    close(found, np.linalg.solve(exact, right), 1e-8)


@pytest.mark.parametrize(
    ("solver", "backend"),
    [
        ("ivpf", "native"),
        ("lvpf", Tuning(rolled=True)),
        (jp.PrimalDual(jp.hessians.Prasad()), "native"),
        (jp.PrimalDual(jp.hessians.Prasad()), "arrays"),
    ],
)
def test_a_linear_objective_on_many_unlike_ellipses(solver, backend):
    """All the curvature is dropped, and no one number stands for it."""
    axes = np.random.default_rng(0).permutation(np.geomspace(1, 1e3, 60)).reshape(30, 2)
    problem = jp.Problem(lambda x, _: jnp.sum(x), lambda x, _: 1 - jnp.sum(axes * x**2, 1))
    sol = jp.solve(problem, np.zeros((30, 2)), solver=solver, max_steps=60, backend=backend)
    assert sol.success
    close(sol.x, -1 / axes / np.sqrt(np.sum(1 / axes, 1, keepdims=True)), 1e-5)


@pytest.mark.parametrize(
    ("solver", "steps"), [(jp.PrimalDual(jp.hessians.Prasad()), 60), ("lvpf", 150)]
)
def test_a_truss_with_free_nodes(solver, steps):
    """A cantilever of twelve braced cells, with equilibrium as constraints."""
    node = np.arange(26).reshape(13, 2)
    pairs = [(node[:-1], node[1:]), (node[1:, 0], node[1:, 1]), (node[:-1], node[1:, ::-1])]
    start, end = np.hstack([[a.ravel(), b.ravel()] for a, b in pairs])
    spans = np.stack([end // 2 - start // 2, end % 2 - start % 2], 1)
    lengths, bars = np.linalg.norm(spans, axis=1), np.arange(60)
    strain = np.zeros((60, 26, 2))
    strain[bars, end], strain[bars, start] = (s * spans / lengths[:, None] ** 2 for s in (1, -1))
    strain, load = strain[:, 2:].reshape(60, 48), -100 * np.eye(48)[45]

    problem = jp.Problem(
        lambda x, _: lengths @ x["areas"],
        lambda x, _: (25 - strain @ x["moves"], 25 + strain @ x["moves"]),
        lambda x, _: (x["areas"] * lengths * (strain @ x["moves"])) @ strain - load,
        lower={"areas": 0.1, "moves": None},
    )
    moves = np.linalg.solve(strain.T @ (15 * lengths[:, None] * strain), load)
    x0 = {"areas": np.full(60, 15.0), "moves": moves}
    sol = jp.solve(problem, x0, solver=solver, tol=1e-5, max_steps=steps)
    assert sol.success
    # No truss is lighter than the plastic design, and the bars of least area add little to it.
    plastic = linprog(
        np.tile(lengths, 2) / 25, A_eq=np.kron([1, -1], strain.T * lengths), b_eq=load
    )
    assert plastic.fun <= sol.objective < 1.02 * plastic.fun
