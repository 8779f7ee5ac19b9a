"""Every way of calling a solver reaches native code, and gives the answers of plain arrays."""

import logging
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, draws, flat

import jaxpen as jp
from jaxpen.lanes import Tuning

HS71 = jp.problems.get("hs71")
ARGS = draws(HS71, 24)


def one(args, **options):
    return jp.solve(HS71.problem, HS71.x0, args, **options)


def batch(args, **options):
    return jp.solve_batch(HS71.problem, HS71.x0, args, **options)


def nested(args, **options):
    square = jax.tree.map(lambda values: values.reshape(4, 6), args)
    return jax.vmap(jax.vmap(lambda a: one(a, **options).x))(square).reshape(24, 4)


def total(args, **options):
    return jnp.sum(batch(args, **options).x[:, 1] ** 2)


CALLS = {
    "vmap": lambda args, **options: jax.vmap(lambda a: one(a, **options).x)(args),
    "nested vmap": nested,
    "scan": lambda args, **options: jax.lax.map(lambda a: one(a, **options).x, args),
    "history": lambda args, **options: batch(args, history=True, max_steps=6, **options).history.x,
    "gradient": lambda args, **options: jax.grad(total)(args, **options),
    "tangent": lambda args, **options: jax.jvp(lambda a: batch(a, **options).x, [args], [args]),
    "multistart": lambda args, **options: (
        jp.multistart(HS71.problem, HS71.x0, HS71.args, starts=8, **options).best.x
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.slow_for("nested vmap", "history", "gradient", "tangent", "multistart")
def test_each_way_of_calling(call):
    assert {route.path for route in jp.explain(call, ARGS)} in ({"compiled"}, {"interpreted"})
    close(flat(call(ARGS)), flat(call(ARGS, backend="arrays")), 1e-6)


@pytest.mark.parametrize(
    "name", [name for name, solver in jp.solvers.PRESETS.items() if solver.uses_derivatives()]
)
def test_each_preset_with_derivatives_runs_natively(name):
    sol = batch(ARGS, solver=name, backend="native")
    assert sol.success.all()
    close(sol.x, batch(ARGS).x, 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_width_and_executor_gives_the_same_bits(dtype):
    args = jax.tree.map(lambda values: values.astype(dtype), ARGS)
    tunings = [
        Tuning(1, False),
        Tuning(1, True),
        Tuning(2, True),
        Tuning(None, True),
        Tuning(32, False),
        Tuning(16, True),
    ]
    first, *others = (batch(args, backend=tuning) for tuning in tunings)
    assert first.success.all()
    for other in others:
        np.testing.assert_array_equal(flat(other), flat(first))


def test_the_interpreter_widens_only_when_every_core_can_fill_it(monkeypatch):
    def lanes(count, cores):
        monkeypatch.setattr("jaxpen.native.program.usable_cores", lambda: cores)
        (route,) = jp.explain(batch, draws(HS71, count), backend=Tuning(straight=False))
        return route.lanes

    assert lanes(1001, cores=1) == 16
    assert lanes(1002, cores=500) == lanes(9, cores=1) <= 8


@pytest.mark.slow
def test_the_array_path_refills_its_blocks():
    args = draws(HS71, 150)
    close(batch(args, backend="arrays").x, batch(args).x)


def test_explain_and_the_log_say_which_path_and_why(caplog):
    (large,) = jp.explain(batch, draws(HS71, 4096))
    assert (large.task, large.problems, large.path, large.reason) == ("solve", 4096, "compiled", "")
    (single,) = jp.explain(batch, jax.tree.map(np.float32, draws(HS71, 4096)))
    assert single.lanes == 2 * large.lanes

    power = jp.Problem(lambda x, p: jnp.sum(jnp.fft.fft(x - p).real ** 2) + jnp.sum((x - p) ** 2))
    (route,) = jp.explain(jp.solve, power, np.zeros(3), np.arange(3.0))
    assert (route.path, "complex" in route.reason) == ("arrays", True)
    with caplog.at_level(logging.INFO, "jaxpen"):
        close(jp.solve(power, np.zeros(3), np.arange(3.0)).x, [0, 1, 2])
    assert "arrays" in caplog.text
    with pytest.raises(ValueError, match="cannot run natively"):
        jp.solve(power, np.zeros(3), np.arange(3.0), backend="native")


def test_large_dense_products_are_blocks():
    """The least of `sum(x)` in a ball is along the diagonal. The other 399 balls are larger."""
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(400, 40, 40)))[0]
    call = (
        jp.Problem(lambda x, a: jnp.sum(x), lambda x, a: 1 - jnp.sum((a @ x) ** 2, 1)),
        np.zeros(40),
        turns / np.linspace(1, 9, 400)[:, None, None],
    )
    (route,) = jp.explain(jp.solve, *call, solver="lvpf")
    assert route.rolled
    close(jp.solve(*call, solver="lvpf").x, -(40**-0.5), 1e-5)


def test_special_functions_sorting_and_traced_indices():
    def objective(x, p):
        shift = p[jnp.argmax(p)] - jnp.sort(p)[1]
        return jax.lax.lgamma(x[0]) + (x[1] - shift - jnp.cumsum(p)[1]) ** 2

    p = np.random.default_rng(0).normal(size=(20, 3))
    problem = jp.Problem(objective, lower=[0.5, None])
    x = jp.solve_batch(problem, [1.0, 0.0], p).x
    close(x[:, 0], 1.4616321449683623)  # Where the gamma function is least.
    close(x[:, 1], p.max(1) - np.median(p, 1) + p[:, :2].sum(1))


def test_threads_share_one_program():
    batches = [draws(HS71, 3000, seed) for seed in range(6)]
    alone = [batch(args).x for args in batches]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda args: np.asarray(batch(args).x), batches))
    np.testing.assert_array_equal(together, alone)
