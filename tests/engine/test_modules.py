"""An Equinox module as the variables."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close

import jaxpen as jp

MLP = eqx.nn.MLP("scalar", "scalar", 2, 1, jnp.tanh, key=jax.random.key(0))
START = {"net": MLP, "drop": eqx.nn.Dropout(0.5, inference=True)}
# The lightest network through a point has only its last bias, while that is small.
FIT = jp.Problem(
    lambda x, a: sum(jnp.sum(w**2) for w in jax.tree.leaves(eqx.filter(x, eqx.is_array))),
    eq=lambda x, a: x["drop"](x["net"](jnp.array(0.5))) - a["y"],
    lower=-5.0,
)


def test_leaves_that_are_not_arrays_pass_through():
    sol = jp.solve(FIT, START, {"y": 0.2}, history=True, throw=True)
    assert (sol.x["net"].activation, sol.x["drop"].p) == (jnp.tanh, 0.5)
    assert sol.multipliers.lower["net"].activation is None
    close([sol.x["net"](jnp.array(3.0)), sol.objective], [0.2, 0.04], 1e-7)
    assert "net.layers[1].bias[0] = 0.2" in repr(sol)
    assert jp.solve(FIT, START, {"y": 0.2}, warm_start=sol).stats.iterations <= 2
    slope = eqx.filter_jit(jax.grad(lambda y: jp.solve(FIT, START, {"y": y}).objective))
    close(slope(jnp.array(0.2)), 0.4, 1e-7)


@pytest.mark.slow
def test_in_studies(tmp_path):
    ys = np.array([0.1, 0.2, 0.3])
    study = jp.sweep(FIT, START, {"y": 0.0}, grid={"y": ys}, polish=True, sensitivities=True)
    close(study.solution.lane(1).x["net"](jnp.array(0.0)), 0.2, 1e-7)
    study.save(tmp_path / "s.npz")
    close(jp.load(tmp_path / "s.npz").columns()["net.layers[1].bias[0]"], ys, 1e-7)
    found = jp.multistart(FIT, START, {"y": 0.2}, starts=4)
    assert found.best.x["net"].activation is jnp.tanh
    close(found.minima()[0].objective[0], 0.04, 1e-7)


def test_an_optimiser_that_was_not_called():
    with pytest.raises(TypeError, match=r"Optax\(optax.adam\(1e-2\)\)"):
        jp.inner.Optax(optax.adam)
