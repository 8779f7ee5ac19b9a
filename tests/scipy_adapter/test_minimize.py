"""`jaxpen.minimize` beside SciPy's own."""

import jax
import numpy as np
import pytest
from helpers import close
from scipy import optimize, sparse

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
    assert (result.success, result.nit) == (False, 2)
    stopped = jp.minimize(distance, [2, 0], method="Nelder-Mead", callback=stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 1)
