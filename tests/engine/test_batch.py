"""`solve_batch` gives the answers of `solve`, whichever way it runs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, draws, flat

import jaxpen as jp

HS71 = jp.problems.get("hs71")


def batch(args, **options):
    return jp.solve_batch(HS71.problem, HS71.x0, args, **options)


def one(args):
    return jp.solve(HS71.problem, HS71.x0, args)


@pytest.mark.parametrize(
    ("name", "count"),
    [("hs71", 1), ("hs71", 50), ("hs71", 700), ("ten_bar_truss", 70), ("pendulum", 70)],
)
@pytest.mark.slow
def test_it_agrees_with_vmap_and_with_a_loop(name, count):
    case = jp.problems.get(name)
    args = draws(case, count)
    sol = jp.solve_batch(case.problem, case.x0, args)
    mapped = jax.vmap(lambda a: jp.solve(case.problem, case.x0, a, backend="arrays"))(args)
    assert sol.success.all()
    close(flat((sol.x, sol.objective)), flat((mapped.x, mapped.objective)), 1e-6)
    close(flat(sol.multipliers), flat(mapped.multipliers), 1e-4)
    if name == "hs71":
        assert np.mean(sol.stats.iterations == mapped.stats.iterations) > 0.99
        for i in range(min(count, 20)):
            close(sol.x[i], one({key: values[i] for key, values in args.items()}).x)


def test_answers_match_ipopt():
    casadi = pytest.importorskip("casadi")
    x, p = casadi.SX.sym("x", 4), casadi.SX.sym("p", 2)
    rows = casadi.vertcat(x[0] * x[1] * x[2] * x[3] - p[0], casadi.sumsqr(x) - p[1])
    nlp = {"x": x, "p": p, "f": x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], "g": rows}
    ipopt = casadi.nlpsol(
        "s", "ipopt", nlp, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    args = draws(HS71, 50)
    sol = batch(args)
    for i, values in enumerate(zip(*args.values(), strict=True)):
        peer = ipopt(x0=HS71.x0, p=values, lbx=1, ubx=5, lbg=0, ubg=[np.inf, 0])
        close(sol.x[i], peer["x"].full().ravel(), 1e-6)
        close([sol.multipliers.ineq[i], sol.multipliers.eq[i]], -peer["lam_g"].full().ravel(), 1e-6)


def test_other_axes_with_history_and_a_warm_start():
    starts = np.random.default_rng(0).uniform(1, 5, (4, 6))
    args = {"product": np.linspace(20, 30, 6), "sum_squares": 40.0}
    in_axes = (1, {"product": 0, "sum_squares": None})
    sol = jp.solve_batch(HS71.problem, starts, args, in_axes=in_axes, history=True, max_steps=40)
    assert sol.success.all()
    close(sol.history.objective[np.arange(6), sol.stats.iterations], sol.objective)
    again = jp.solve_batch(HS71.problem, starts, args, in_axes=in_axes, warm_start=sol)
    assert again.stats.iterations.max() <= 1
    close(again.x, sol.x)


def test_an_empty_batch():
    assert batch(draws(HS71, 0)).x.shape == (0, 4)


def test_a_batch_inside_vmap():
    args = jax.tree.map(lambda values: values.reshape(2, 64), draws(HS71, 128))
    close(
        jax.vmap(batch)(args).x.reshape(-1, 4)[:50],
        batch(jax.tree.map(lambda v: v.ravel()[:50], args)).x,
    )


@pytest.mark.parametrize("solver", ["lvpf", "complex"])
def test_sequential_solvers_in_float32(solver):
    problem = jp.Problem(lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: 1 - jnp.sum(x))
    p = np.linspace(1, 3, 70, dtype=np.float32)
    sol = jp.solve_batch(problem, [0.0, 0.0], p, solver=solver)
    assert sol.success.all()
    assert sol.x.dtype == np.float32
    close(sol.objective, 2 * (p - 0.5) ** 2, 2e-3)


def test_new_values_compile_nothing(compilations):
    batch(draws(HS71, 700))
    compilations.clear()
    batch(draws(HS71, 700, seed=1), max_steps=99)
    assert not compilations


def test_another_batch_size_traces_nothing():
    traces = []

    def objective(x, centre):
        traces.append(centre)
        return jnp.cosh(x - centre)

    problem = jp.Problem(objective)
    jp.solve_batch(problem, 0.0, np.ones(300))
    traces.clear()
    for count in (700, 257, 5):
        centres = np.linspace(-1, 1, count)
        close(jp.solve_batch(problem, 0.0, centres).x, centres, 1e-7)
    assert not traces


def test_working_memory_does_not_grow():
    def scratch(count):
        shapes = dict.fromkeys(HS71.args, jax.ShapeDtypeStruct((count,), float))
        return jax.jit(batch).lower(shapes).compile().memory_analysis().temp_size_in_bytes

    assert scratch(1_000_000) <= 1.1 * scratch(10_000)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow_for("cuda", "tpu")
def test_it_lowers_for_accelerators_without_callbacks(platform):
    value = jax.jit(jax.value_and_grad(lambda args: jnp.sum(batch(args).objective)))
    text = jax.export.export(value, platforms=[platform])(draws(HS71, 256)).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    assert "stablehlo.cholesky" in text or "potrf" in text
