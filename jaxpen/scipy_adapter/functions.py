"""SciPy-style functions of a vector: traced if JAX can, and otherwise called on the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..modelling.host import on_host
from ..modelling.problem import Function

Numeric = Callable[[np.ndarray], np.ndarray]
_EPS = float(np.finfo(float).eps)


def _dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, float)


def differenced(function: Numeric, bounds: np.ndarray, relative_step: float) -> Numeric:
    """The derivative, on a new last axis, by second-order differences inside the bounds."""

    def column(x: np.ndarray, j: int) -> np.ndarray:
        below, above = x[j] - bounds[0, j], bounds[1, j] - x[j]
        step = min(relative_step * max(abs(x[j]), 1), max(below, above) / 2)

        def at(count: float) -> np.ndarray:
            return function(np.clip(x + count * step * (np.arange(len(x)) == j), *bounds))

        if step == 0:
            return np.zeros_like(function(x))
        if min(below, above) >= step:
            return (at(1) - at(-1)) / (2 * step)
        side = 1 if above > below else -1
        return side * (4 * at(side) - at(2 * side) - 3 * at(0)) / (2 * step)

    return lambda x: np.stack([column(x, j) for j in range(len(x))], -1)


def as_vector_function(
    function: Callable, jac: Any, hess: Any, x0: np.ndarray, bounds: np.ndarray
) -> tuple[Function, int, bool]:
    """A function of `(x, args)` with a vector result, its length, and whether it is on the host."""

    def traced(x: jax.Array, args: None) -> jax.Array:
        return jnp.ravel(jnp.asarray(function(x), x.dtype))

    try:
        shape = jax.eval_shape(jax.hessian(traced), x0, None).shape
        return traced, shape[0], False
    except Exception:  # NumPy code fails on tracers in many ways; a real fault recurs below.
        pass

    def values(x: np.ndarray) -> np.ndarray:
        return np.ravel(_dense(function(x)))

    m, n = values(x0.copy()).size, x0.size
    first = (
        (lambda x: _dense(jac(x)).reshape(m, n))
        if callable(jac)
        else differenced(values, bounds, _EPS ** (1 / 3))
    )
    second = (
        (lambda x: _dense(hess(x)))
        if callable(hess)
        else differenced(first, bounds, _EPS ** (1 / 4))
    )

    def hosted(numeric: Numeric, shape: tuple, jacobian: Function | None) -> Function:
        return on_host(lambda x, args: numeric(x), shape, jacobian=jacobian)

    return hosted(values, (m,), hosted(first, (m, n), hosted(second, (m, n, n), None))), m, True
