"""Long sorts and scatters, which kernels do, against XLA and a linear programme."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy import optimize

import jaxpen as jp
from jaxpen.lanes import Policy, over_lanes


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_and_derivatives_are_xlas(dtype):
    def work(v):
        keys, weights = (v * 2).astype(np.int32).clip(-9, 9), jnp.arange(len(v), dtype=dtype)
        finite = jnp.where(jnp.isfinite(v), v, 0)
        return (
            jnp.argsort(v),
            jax.lax.top_k(finite + 1, 40),
            jax.lax.sort((keys, -finite, v), num_keys=2),
            jnp.sort(jnp.stack([v, -v], 1), 0),
            jax.grad(lambda v: jnp.sort(v) @ weights)(finite),
            weights.at[jnp.argsort(finite) + 5].set(finite, mode="drop"),
            weights.at[keys + 9].add(1),
            [jnp.nextafter(jnp.where(v == 0, 1, v), dtype(side)) for side in (0.5, -np.inf)],
        )

    values = np.random.default_rng(0).normal(size=(3, 333)).round(1).astype(dtype)
    values[1, ::50] = [np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 0.0]
    found = over_lanes("test", work, values, [True], 3, Policy(1, insist=True))
    jax.tree.map(np.testing.assert_array_equal, found, jax.jit(jax.vmap(work))(values))


def test_a_cvar_over_many_scenarios_is_its_linear_programme():
    """That of Rockafellar and Uryasev (2000)."""
    count, worst = 1000, 50
    gains = np.random.default_rng(0).normal([0.02, 0.05, 0.1], [0.05, 0.1, 0.3], (count, 3))
    problem = jp.Problem(
        lambda w, _: jax.lax.top_k(-gains @ w, worst)[0].mean(),
        eq=lambda w, _: w.sum() - 1,
        lower=0,
    )
    theirs = optimize.linprog(
        np.r_[0, 0, 0, 1, np.full(count, 1 / worst)],
        *(np.c_[-gains, -np.ones(count), -np.eye(count)], np.zeros(count)),
        *([np.r_[1, 1, 1, np.zeros(count + 1)]], [1]),
        [(0, None)] * 3 + [(None, None)] + [(0, None)] * count,
    )
    close(jp.solve(problem, np.ones(3) / 3, backend="native").objective, theirs.fun)
