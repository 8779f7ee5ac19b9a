"""What a controller needs: warm starts, limits that it can go on from, and a shift in time."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy import optimize

import jaxpen as jp
from jaxpen.jaxprs import clock

HOURS = 48
STORE = jp.Problem(
    lambda x, prices: prices @ (x["buy"] - x["sell"]),
    eq=lambda x, _: x["level"] - jnp.roll(x["level"], 1) - 0.9 * x["buy"] + x["sell"],
    lower=0.0,
    upper={"buy": 1.0, "sell": 1.0, "level": 4.0},
)
EMPTY = dict.fromkeys(("buy", "sell", "level"), np.zeros(HOURS))
VALLEY = jp.Problem(
    lambda x, k: k * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, lambda x, k: 4 - x @ x
)
FAR = np.array([-1.2, 1.0])


@pytest.mark.parametrize("change", [0.01, 0.2])
def test_a_warm_linear_programme_takes_fewer_iterations(change):
    random = np.random.default_rng(0)
    old = 50 + 30 * np.sin(np.arange(HOURS) / 4) + 15 * random.normal(size=(8, HOURS))
    new = old * (1 + change * random.normal(size=old.shape))
    cold = jp.solve_batch(STORE, EMPTY, new)
    warm = jp.solve_batch(STORE, EMPTY, new, warm_start=jp.solve_batch(STORE, EMPTY, old))
    assert warm.success.all() and np.all(warm.stats.iterations < cold.stats.iterations)
    eye = np.eye(HOURS)
    exact = optimize.linprog(
        np.r_[new[0], -new[0], np.zeros(HOURS)],
        A_eq=np.c_[-0.9 * eye, eye, eye - np.roll(eye, 1, 0)],
        b_eq=np.zeros(HOURS),
        bounds=[(0, 1)] * 2 * HOURS + [(0, 4)] * HOURS,
    )
    close(warm.objective[0], exact.fun)


@pytest.mark.parametrize("solver", ["primal_dual", "augmented_lagrangian"])
def test_a_warm_start_that_fails_is_followed_by_a_cold_one(solver):
    problem = jp.Problem(lambda x, edge: x - jnp.log(x - edge))
    before = jp.solve(problem, 10.0, 0.0, solver=solver)
    cold = jp.solve(problem, 10.0, 5.0, solver=solver)
    warm = jp.solve(problem, 10.0, 5.0, solver=solver, warm_start=before)  # Undefined at 1.
    assert warm.success and warm.stats.evaluations > cold.stats.evaluations
    close(warm.x, 6, 1e-6)


def test_a_solve_goes_on_from_either_limit(compilations):
    def solve(last, **limits):
        return jp.solve(VALLEY, FAR, 100.0, warm_start=last, **limits)

    sol = solve(None, max_steps=0, time_limit=0)
    sol = solve(sol, max_steps=3000, time_limit=0.0)
    assert sol.status == jp.Status.time_limit and sol.stats.evaluations == 1
    compilations.clear()
    for turn in range(8):
        sol = solve(sol, max_steps=6 + turn % 2, time_limit=60.0 + turn)
        assert turn > 0 or sol.status == jp.Status.max_steps
    assert sol.success and not compilations
    close(sol.x, 1, 1e-6)


def test_the_time_limit_counts_seconds_on_arrays(monkeypatch):
    """Each reading of this clock is a second later. A float32 cannot hold so late a time."""
    ticks = itertools.count(2.0**25)
    monkeypatch.setattr(clock, "monotonic", lambda: next(ticks))
    sol = jp.solve(VALLEY, np.float32(FAR), np.float32(100), time_limit=5, backend="arrays")
    assert sol.status == jp.Status.time_limit and sol.stats.evaluations == 5


def test_native_code_reads_the_clock_and_an_export_cannot():
    def solve(k, limit):
        return jp.solve_batch(VALLEY, FAR, k, time_limit=limit, backend="native")

    k = np.linspace(10, 100, 20)
    assert solve(k, np.inf).success.all()
    assert np.all(solve(k, 1e-9).status == jp.Status.time_limit)
    with pytest.raises(ValueError, match="cannot read a clock"):
        jax.export.export(jax.jit(lambda k: solve(k, 1.0).x))(k)
    for bad in (-1, np.nan, "soon"):
        with pytest.raises(ValueError, match="seconds"):
            solve(k, bad)


def test_a_sweep_takes_the_time_limit():
    problem = jp.Problem(lambda x, a: VALLEY.objective(x, a["k"]))
    study = jp.sweep(problem, FAR, grid={"k": [10.0, 100.0]}, time_limit=0)
    assert "2 time_limit" in study.summary()


def test_a_shift_moves_each_stage_and_its_multipliers():
    problem = jp.Problem(
        lambda x, aims: jnp.sum((x["path"] - aims) ** 2) + jnp.sum(x["gain"] ** 2),
        eq=lambda x, aims: {"level": x["path"][:, 1], "start": x["gain"] - np.array([1.0, 2])},
        lower={"path": -9.0, "gain": None},
    )
    aims = np.arange(12.0).reshape(2, 3, 2)
    batch = jp.solve_batch(problem, {"path": np.zeros((3, 2)), "gain": np.zeros(2)}, aims)
    later = batch.shifted(keep=("gain", "start"))
    close(later.x["path"][..., 0], [[2, 4, 4], [8, 10, 10]])
    close(later.multipliers.eq["level"], -2 * aims[:, [1, 2, 2], 1])
    close(later.x["gain"], [[1, 2]] * 2)
    close(later.multipliers.eq["start"], [[2, 4]] * 2)
    close(jax.jit(lambda sol: sol.shifted("gain"))(batch.lane(0)).x["path"][:, 0], [2, 4, 4])
    with pytest.raises(ValueError, match="begin"):
        batch.shifted(keep=["begin"])
