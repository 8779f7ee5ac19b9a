"""`jaxpen.minimize` beside SciPy's own."""

import itertools
import math
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import jaxpen as jp


def distance(x, centre=(1, 2.5)):
    return (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2


def in_numpy(x):
    assert x.dtype == np.float64
    assert np.all(x >= 0)
    return float(np.sum(np.square(x - [1, 2.5])))


DICTS = [
    {"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] + 2},
    {"type": "ineq", "fun": lambda x, most: most - x[0] - 2 * x[1], "args": (6,)},
]
DISC = optimize.NonlinearConstraint(lambda x: np.array([np.dot(x, x), x[0]]), [1, 0.5], [4, 0.6])


@pytest.mark.parametrize(
    "given",
    [
        {"fun": distance, "constraints": DICTS, "bounds": [(0, None), (0, None)]},
        {
            "fun": distance,
            "args": ((3, 1),),
            "constraints": {"type": "eq", "fun": lambda x: x[0] - x[1]},
        },
        {
            "fun": distance,
            "constraints": optimize.LinearConstraint(sparse.eye(2), [-np.inf, 3], [0.5, 4]),
        },
        {
            "fun": in_numpy,
            "constraints": [DISC, optimize.LinearConstraint([1, 0], 0.55, 0.55)],
            "bounds": optimize.Bounds(0, np.inf),
        },
        {
            "fun": lambda x: (in_numpy(x), 2 * (x - [1, 2.5])),
            "jac": True,
            "bounds": [(2, 3), (0, 2)],
        },
    ],
)
def test_it_agrees_with_slsqp(given):
    with jax.enable_x64(False):
        ours = jp.minimize(x0=(2, 0), **given)
    theirs = optimize.minimize(x0=(2, 0), method="SLSQP", tol=1e-12, **given)
    assert isinstance(ours, optimize.OptimizeResult)
    assert (ours.success, ours.status, ours.x.dtype) == (True, 0, np.float64)
    close([*ours.x, ours.fun, *ours.jac], [*theirs.x, theirs.fun, *theirs.jac], 1e-5)


def test_as_a_method_of_scipy_with_the_users_derivatives():
    calls, seen = [], []

    def gradient(x):
        calls.append(x)
        return optimize.rosen_der(x)

    result = optimize.minimize(
        lambda x: optimize.rosen(np.asarray(x)),
        [-1.2, 1],
        method=jp.minimize,
        jac=gradient,
        hess=optimize.rosen_hess,
        callback=seen.append,
    )
    close(result.x, 1, 1e-6)
    assert len(calls) >= result.nit == len(seen)


def test_options_and_stopping_from_the_callback():
    def stop(intermediate_result):
        raise StopIteration

    with pytest.warns(optimize.OptimizeWarning, match="speed"):
        result = jp.minimize(
            distance, [2, 0], constraints=DICTS, options={"maxiter": 2, "speed": 1}
        )
    assert (result.status, result.nit) == (jp.Status.max_steps, 2)
    stopped = jp.minimize(distance, [2, 0], method="Nelder-Mead", callback=stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 1)


def guarded(function, fallback):
    def safe(x):
        try:
            return function(x)
        except Exception:
            return fallback

    return safe


@pytest.mark.parametrize("method", [None, "ivpf"])
@pytest.mark.slow_for("ivpf")
def test_a_guard_that_hides_the_trace(method):
    objective = guarded(lambda x: (math.log(x[0]) - 1) ** 2 + (x[1] - 2) ** 2, 1e10)
    close(jp.minimize(objective, [1, 1], method=method).x, [math.e, 2], 1e-5)
    # This one is traced as a constant that is also its true value at the start.
    row = {"type": "ineq", "fun": guarded(lambda x: -math.log(x[1]), 0.0)}
    result = jp.minimize(distance, [0, 1], method=method, constraints=row)
    assert result.success
    close(result.x, [1, 1], 1e-5)


def test_a_trace_that_goes_wrong_only_near_the_answer():
    excess = guarded(lambda x: max(float(x[0]) - 2, 0) ** 2, 0.0)
    close(jp.minimize(lambda x: (x[0] - 4) ** 2 + excess(x), [0.0]).x, [3], 1e-6)


@pytest.mark.parametrize("method", [None, "Powell", "ivpf"])
def test_the_users_errors_surface(method):
    def fails_later(x):
        if x[0] < 1.5:
            raise KeyError("mine")
        return distance(x)

    with pytest.raises(IndexError):
        jp.minimize(lambda x: x[2], [1, 1], method=method)
    with pytest.raises(KeyError, match="mine"):
        jp.minimize(fails_later, [2, 0], method=method)


LOG = []


class Model:
    calls = 0

    def __call__(self, x):
        type(self).calls += 1
        return distance(x)


def test_logs_and_counters_see_real_calls(capsys):
    def in_a_global(x):
        LOG.append(x)
        return jnp.sum((x - 1) ** 2)

    last, ticks, spy = {}, itertools.count(), mock.Mock(wraps=distance)
    assert jp.minimize(in_a_global, [2, 0]).nfev == len(LOG)
    assert {type(x) for x in LOG} == {np.ndarray}
    assert len({x.tobytes() for x in LOG}) > 5
    jp.minimize(lambda x, kept: kept.update(x=type(x)) or distance(x), [2, 0], args=(last,))
    assert last == {"x": np.ndarray}
    assert jp.minimize(lambda x: distance(x) + 0 * next(ticks), [2, 0]).nfev == next(ticks)
    assert jp.minimize(Model(), [2, 0]).nfev == Model.calls
    assert jp.minimize(spy, [2, 0]).nfev == spy.call_count
    assert {type(call.args[0]) for call in spy.call_args_list} == {np.ndarray}
    jp.minimize(lambda x: print(type(x)) or distance(x), [2, 0])
    assert "Tracer" not in capsys.readouterr().out


def test_a_function_may_overwrite_its_argument():
    def careless(x):
        x -= [1, 2.5]
        return x @ x

    close(jp.minimize(careless, [2, 0]).x, [1, 2.5], 1e-7)


def test_the_users_gradient_where_the_hessian_is_infinite():
    def gradient(x):
        return 1.5 * np.sign(x) * np.abs(x) ** 0.5 + 2 * (x - 1)

    result = jp.minimize(lambda x: sum(abs(x) ** 1.5) + sum((x - 1) ** 2), [0, 0], jac=gradient)
    assert result.success
    close(result.x, ((73**0.5 - 3) / 8) ** 2, 1e-7)


@pytest.mark.parametrize(
    ("given", "most"),
    [
        ({"hess": lambda x: sparse.csr_array(optimize.rosen_hess(x))}, 30),
        ({"hess": lambda x: aslinearoperator(optimize.rosen_hess(x))}, 30),
        ({"hessp": optimize.rosen_hess_prod}, 30),
        ({"hess": "2-point"}, 30),
        ({"hess": optimize.BFGS()}, 60),
        ({"hess": optimize.SR1(), "jac": "3-point"}, 60),
        ({"jac": "cs"}, 60),
        ({"jac": None, "options": {"eps": 1e-6}}, 60),
    ],
)
def test_forms_of_derivatives(given, most):
    given = {"jac": optimize.rosen_der} | given
    result = jp.minimize(lambda x: optimize.rosen(np.asarray(x)), [-1.2, 1], **given)
    assert result.success
    assert result.nit <= most
    close(result.x, 1, 1e-5)


def test_a_constraints_own_derivatives():
    bends = mock.Mock(wraps=lambda x, v: 2 * v[0] * sparse.eye(2))
    disc = optimize.NonlinearConstraint(lambda x: x @ x, 0, 2, lambda x: 2 * x, bends)
    result = jp.minimize(lambda x: x.sum(), [0.5, 0], constraints=disc)
    close([*result.x, *result.solution.multipliers.ineq], [-1, -1, 0, 0.5], 1e-7)
    assert bends.call_args.args[1] == pytest.approx(0.5)


@pytest.mark.parametrize("method", [None, "Nelder-Mead"])
def test_limits(method):
    for limit in (np.inf, 10**9, 1e3):
        options = {"maxiter": limit}
        assert jp.minimize(distance, [2, 0], method=method, options=options, callback=len).success
    for name, most in (("maxfev", 20), ("maxfun", 1)):
        spy = mock.Mock(wraps=optimize.rosen)
        result = jp.minimize(spy, [-1.2, 1], method=method, options={name: most})
        assert (result.status, result.nfev, spy.call_count) == (jp.Status.max_steps, most, most)
        assert "function evaluations" in result.message
        close(result.fun, optimize.rosen(result.x))


@pytest.mark.parametrize("method", ["SLSQP", "trust-constr", "Powell"])
def test_callbacks_run_during_the_solve(method):
    spy, calls = mock.Mock(wraps=optimize.rosen), []

    def of_the_point(xk):
        calls.append(spy.call_count)
        if len(calls) == 3:
            raise StopIteration

    result = jp.minimize(spy, [-1.2, 1], method=method, callback=of_the_point)
    assert calls[0] < calls[1] < calls[2] == spy.call_count == result.nfev
    assert (result.nit, result.status) == (3, 99)
    ended = jp.minimize(spy, [-1.2, 1], method=method, callback=lambda xk, state: state.nit == 3)
    assert ended.x.tolist() == result.x.tolist()


def test_bounds_as_arrays_of_one_entry():
    bounds = [(np.array([2.0]), np.array([3.0])), (None, np.array([1]))]
    close(jp.minimize(distance, [2, 0], bounds=bounds).x, [2, 1], 1e-7)


def test_a_black_box_costs_about_what_it_does_under_slsqp():
    def box(x):
        return float(optimize.rosen(np.asarray(x)))

    given = {"bounds": [(-2, 2)] * 10, "constraints": {"type": "ineq", "fun": lambda x: 8 - x @ x}}
    ours = jp.minimize(box, np.zeros(10), **given)
    theirs = optimize.minimize(box, np.zeros(10), method="SLSQP", **given)
    assert ours.success
    assert ours.fun <= theirs.fun + 1e-6
    assert ours.nfev <= 3 * theirs.nfev


def test_a_black_box_leaves_a_saddle():
    result = jp.minimize(lambda x: float(x[0] ** 2 + math.cos(x[1])), [1, 0], jac="3-point")
    close([result.fun, abs(result.x[1]) % (2 * math.pi)], [-1, math.pi], 1e-5)


def test_a_traced_kink():
    result = jp.minimize(lambda x: abs(x[0] - 1) + 2 * abs(x[1] + x[0]), [3, 2])
    assert result.success
    close(result.x, [1, -1], 1e-6)


def test_new_closures_compile_nothing(compilations):
    def nearest(centre, weight):
        return jp.minimize(lambda x: weight * jnp.sum((x - centre) ** 2), np.zeros(2)).x

    nearest(np.ones(2), 2.0)
    compilations.clear()
    close(nearest(np.array([3.0, -1.0]), 5.0), [3, -1], 1e-10)
    assert not compilations


@pytest.mark.slow
def test_jax_code_inside_a_calling_solver_on_one_core():
    script = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax.numpy as jnp, jaxpen as jp
for method in ("Powell", "ivpf"):
    x = jp.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), [0.0, 1.0], method=method).x
    assert abs(x - 2).max() < 1e-5, x
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_black_box_whose_rows_start_parallel():
    """Hock-Schittkowski 61. The first multipliers are huge, and must not stay in the Hessian."""
    result = jp.minimize(
        lambda x: float(x**2 @ [4, 2, 2] + x @ [-33, 16, -24]),
        np.zeros(3),
        constraints={
            "type": "eq",
            "fun": lambda x: np.array([3 * x[0] - 2 * x[1] ** 2 - 7, 4 * x[0] - x[2] ** 2 - 11]),
        },
    )
    assert result.success
    close(result.fun, -143.6461422, 1e-6)


def test_noise_excuses_no_violation():
    """Hock-Schittkowski 26, whose flat minimum keeps differences from converging."""

    def row(x):
        return float((1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3)

    result = jp.minimize(
        lambda x: float((x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4),
        [-2.6, 2, 2],
        constraints={"type": "eq", "fun": row},
    )
    assert result.success
    assert abs(row(result.x)) < 1e-7


def test_a_polish_that_fails_returns_the_solution_before_it():
    def undefined_on_its_bound(x):
        return jnp.sum((x - 1) ** 2 + 1e-30 * (x - 1) * jnp.log(x - 1) ** 2)

    method = jp.PrimalDual(initial_barrier=0.2)
    result = jp.minimize(undefined_on_its_bound, [2.0], bounds=[(1, None)], method=method)
    assert result.success and 0 < result.x[0] - 1 < 1e-3
