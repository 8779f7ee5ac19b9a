"""One large problem on several cores."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import close

import jaxpen as jp
from jaxpen.lanes import Policy, Tuning, over_lanes, usable_cores
from jaxpen.native.runtime.process import loaded


def on_any_cores(function, *arguments):
    """Its result, which must be the same on one core and on five."""
    run, results = jax.jit(function).lower(*arguments).compile(), []
    for cores in (1, 5, usable_cores()):
        loaded()._record.cores = cores
        results.append(jax.tree.map(np.array, run(*arguments)))
    jax.tree.map(np.testing.assert_array_equal, *results[:2])
    return results[0]


def test_a_sparse_factor():
    """The product of sines is an eigenvector of a grid's Laplacian."""
    side = 15
    wave = np.sin(np.linspace(0, np.pi, side + 2)[1:-1])
    mode = np.einsum("i,j,k", wave, wave, wave)

    def energy(u, load):
        stretch = sum(jnp.sum(jnp.diff(u, 1, axis, 0.0, 0.0) ** 2) for axis in range(3))
        return stretch / 2 - load * jnp.sum(mode * u)

    sol = on_any_cores(lambda load: jp.solve(jp.Problem(energy), 0 * mode, load), 1.0)
    assert sol.success and sol.stats.iterations <= 3
    close(sol.x, mode / (6 - 6 * np.cos(np.pi / (side + 1))))


def test_a_dense_factor_and_a_long_loop():
    random = np.random.default_rng(0)
    rows, long = random.normal(size=(301, 301)), random.normal(size=1_000_003)
    matrix = rows @ rows.T + np.eye(301)

    def work(inputs):
        matrix, x = inputs
        return jnp.linalg.cholesky(matrix), jnp.sin(x) * x + matrix[0, 0] * jnp.exp(x) - x**2

    def run(inputs):
        policy = Policy(insist=True, tuning=Tuning(rolled=True))
        return over_lanes("test", work, inputs, [False] * 2, None, policy)

    factor, values = on_any_cores(run, (matrix, long))
    close(factor, np.linalg.cholesky(matrix), 1e-10)
    close(values, np.sin(long) * long + matrix[0, 0] * np.exp(long) - long**2, 1e-12)
