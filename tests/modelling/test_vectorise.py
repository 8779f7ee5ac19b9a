"""A model written with Python loops keeps its values and derivatives when it is shortened."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxpen as jp
from jaxpen.modelling.vectorise import vectorised

N = 12


def pairs(x, p):
    return sum(p[0] * (x[i] - x[j]) ** 2 / (1 + i) for i in range(N) for j in range(i))


def stages(x, p):
    points, rows = x.reshape(-1, 3), []
    for turn in range(10):
        for a, b in zip(points, jnp.roll(points, turn, 0), strict=True):
            rows.append(jnp.where(a > turn / 9, jnp.cross(a, b), jnp.linalg.norm(a) * p[1]))
    return jnp.concatenate(rows)


def updates(x, p):
    rows = jnp.zeros(3 * N)
    for k in range(3 * N):
        a, b = x[k % N], x[jnp.argmax(p) + k // 4]
        rows = rows.at[k].set(jnp.exp(a * b / 5) - jnp.sin(a + k) * b**3 + jnp.tanh(a - b) * a)
    return rows


def roots(x, p):
    """The root of a zero parameter has no finite slope, and needs none."""
    return jnp.stack([jnp.sqrt(p[2] * k) + jnp.sqrt(x[k % N] ** 2 + k) for k in range(1, 50)])


@pytest.mark.parametrize("function", [pairs, stages, updates, roots])
def test_values_and_derivatives(function):
    x, p = np.random.default_rng(0).normal(size=N), np.array([0.5, 2.0, 0.0])
    long = jax.make_jaxpr(function)(x, p)
    short = vectorised(function, long.jaxpr)
    assert len(jax.make_jaxpr(short)(x, p).eqns) < len(long.eqns) / 2
    close(jax.jit(short)(x, p), function(x, p), 1e-12)
    slopes = jax.jit(jax.jacrev(short))(x, p)
    steps = 1e-6 * np.eye(N)
    values = jax.jit(jax.vmap(short, (0, None)))(x[None] + np.r_[steps, -steps], p)
    close(slopes, (values[:N] - values[N:]).T / 2e-6, 1e-6)
    close(jax.jit(jax.jacfwd(short))(x, p), slopes, 1e-12)


@pytest.mark.slow
def test_a_solve_with_kinks_and_its_gradient():
    def deviations(x, p):
        return sum(jnp.abs(x[k % 3] - p[k]) for k in range(75))

    p = np.random.default_rng(0).normal(size=75)
    x, pull = jax.vjp(lambda p: jp.solve(jp.Problem(deviations), np.zeros(3), p).x, p)
    close(x, medians := np.median(p.reshape(-1, 3), 0), 1e-6)
    close(pull(np.ones(3))[0], np.isin(p, medians), 1e-4)
