"""SciPy's bounds and constraints, as a `Problem`'s."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..modelling.problem import Function
from .functions import as_vector_function


def read_bounds(bounds: Any, n: int) -> np.ndarray:
    """A row of lower and a row of upper bounds."""
    if bounds is None:
        sides: Any = -np.inf, np.inf
    elif hasattr(bounds, "lb"):
        sides = bounds.lb, bounds.ub
    else:
        pairs = [
            (-np.inf if low is None else low, np.inf if high is None else high)
            for low, high in bounds
        ]
        sides = np.array(pairs, float).reshape(-1, 2).T
    try:
        return np.array([np.broadcast_to(side, n) for side in sides], float)
    except ValueError:
        raise ValueError(f"`bounds` has {np.size(sides[0])} entries, but `x0` has {n}.") from None


def _two_sided(constraint: Any, number: int) -> tuple[Callable, Any, Any, Any]:
    """The function, its Jacobian, and the limits between which it must lie."""
    if hasattr(constraint, "A"):
        matrix = np.atleast_2d(
            constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        )
        return (
            lambda x: jnp.asarray(np.asarray(matrix, float)) @ x,
            None,
            constraint.lb,
            constraint.ub,
        )
    if hasattr(constraint, "lb"):
        return constraint.fun, constraint.jac, constraint.lb, constraint.ub
    if not isinstance(constraint, dict) or "fun" not in constraint:
        raise ValueError(
            f"Constraint {number} must be a LinearConstraint, a NonlinearConstraint, or a "
            "dict with 'type' and 'fun'."
        )
    kind = str(constraint.get("type")).lower()
    args = constraint.get("args", ())
    jac = constraint.get("jac")
    if kind not in ("eq", "ineq"):
        raise ValueError(
            f"The 'type' of constraint {number} must be 'eq' or 'ineq', not "
            f"{constraint.get('type')!r}."
        )
    with_args = (lambda x: jac(x, *args)) if callable(jac) else None
    return lambda x: constraint["fun"](x, *args), with_args, 0, 0 if kind == "eq" else np.inf


def read_constraints(
    constraints: Any, x0: np.ndarray, bounds: np.ndarray
) -> tuple[Function, Function, bool]:
    """The inequalities, the equalities, and whether any function runs on the host."""
    if isinstance(constraints, dict) or hasattr(constraints, "lb"):
        constraints = [constraints]
    parts, hosted = [], False
    for number, constraint in enumerate(() if constraints is None else constraints):
        function, jac, low, high = _two_sided(constraint, number)
        values, count, on_host = as_vector_function(function, jac, None, x0, bounds)
        low, high = (np.broadcast_to(np.asarray(side, float), count) for side in (low, high))
        parts.append((values, low, high))
        hosted |= on_host

    def rows(choose: Callable) -> Function:
        def function(x: jax.Array, args: None) -> jax.Array:
            pieces = [
                sign * (values(x, args)[kept] - limit[kept])
                for values, low, high in parts
                for sign, limit, kept in choose(low, high)
                if kept.any()
            ]
            return jnp.concatenate([jnp.zeros(0), *pieces])

        return function

    ineq = rows(
        lambda low, high: [
            (1, low, (low != high) & (low > -np.inf)),
            (-1, high, (low != high) & (high < np.inf)),
        ]
    )
    return ineq, rows(lambda low, high: [(1, low, low == high)]), hosted
