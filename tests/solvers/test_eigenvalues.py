"""Constraints on eigenvalues, at optima where several meet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxpen as jp
from jaxpen.lanes import Policy, over_lanes

N = 4
UPPER = np.triu_indices(N)


def symmetric(x):
    half = jnp.zeros((N, N), x.dtype).at[UPPER].set(x)
    return half + jnp.triu(half, 1).T


def projected(x):
    values, vectors = np.linalg.eigh(symmetric(x))
    return (vectors * np.maximum(values, 0) @ vectors.T)[UPPER]


@pytest.mark.slow
def test_the_nearest_semidefinite_matrix_and_its_derivative():
    problem = jp.Problem(
        lambda x, a: jnp.sum(symmetric(x - a) ** 2), lambda x, a: jnp.linalg.eigvalsh(symmetric(x))
    )
    given, change = np.random.default_rng(0).normal(size=(2, 16, len(UPPER[0])))

    def solve(given):
        sol = jp.solve_batch(problem, np.eye(N)[UPPER], given, backend="native")
        return sol.x, sol

    x, slope, sol = jax.jvp(solve, (given,), (change,), has_aux=True)
    assert sol.success.all() and np.mean(np.sum(sol.ineq < 1e-6, 1) > 1) > 0.5
    close(x, list(map(projected, given)))
    ahead, behind = (np.array([*map(projected, given + h * change)]) for h in (1e-6, -1e-6))
    close(slope, (ahead - behind) / 2e-6, 2e-3)


@pytest.mark.slow
def test_a_frequency_that_symmetry_keeps_double():
    """Three equal springs at 120 degrees give a stiffness of `1.5 k` in every direction."""
    axes = np.array([[np.cos(t), np.sin(t)] for t in 2 * np.pi * np.arange(3) / 3])
    mount = jp.Problem(
        lambda k, least: k.sum(),
        lambda k, least: jnp.linalg.eigvalsh(axes.T * k[None] @ axes)[0] - least,
        lower=0.0,
    )
    k, slope = jax.jvp(lambda least: jp.solve(mount, np.full(3, 1e4), least).x, (3e3,), (1.0,))
    close(k, 2e3, 1e-6)
    close(slope, 2 / 3, 1e-3)


@pytest.mark.parametrize(("n", "dtype"), [(1, np.float64), (5, np.float64), (8, np.float32)])
def test_native_eigenvalues(n, dtype):
    stack = np.random.default_rng(n).normal(size=(6, n, n)).astype(dtype)
    stack = stack + stack.mT
    stack[0], stack[1], stack[2], stack[3] = 0, np.eye(n), 1e25 * stack[2], np.nan
    found = over_lanes("eigh", jnp.linalg.eigh, stack, [True], len(stack), Policy(insist=True))
    (values, vectors), tol = map(np.asarray, found), 50 * np.finfo(dtype).eps
    assert np.isnan(values[3]).all()
    for k in (0, 1, 2, 4, 5):
        size = np.abs(stack[k]).max() or 1
        close(values[k] / size, np.linalg.eigvalsh(stack[k] / size), tol)
        close(vectors[k] * (values[k] / size) @ vectors[k].T, stack[k] / size, tol)
        close(vectors[k].T @ vectors[k], np.eye(n), tol)
