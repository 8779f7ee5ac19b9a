"""SciPy's forms of bounds and constraints."""

from typing import Any, NamedTuple

import numpy as np

from .differences import Steps
from .functions import Given, dense


class Constraint(NamedTuple):
    given: Given
    low: Any
    high: Any
    matrix: np.ndarray | None = None
    """If it is linear."""


def read_bounds(bounds: Any, n: int) -> np.ndarray:
    """A row of lower and a row of upper bounds."""
    if bounds is None:
        sides: Any = -np.inf, np.inf
    elif hasattr(bounds, "lb"):
        sides = bounds.lb, bounds.ub
    else:
        pairs = [(_bound(low, -np.inf), _bound(high, np.inf)) for low, high in bounds]
        sides = np.array(pairs).T if pairs else (-np.inf, np.inf)
    try:
        box = np.array([np.broadcast_to(side, n) for side in sides], object)
    except ValueError:
        raise ValueError(f"`bounds` has {np.size(sides[0])} entries, but `x0` has {n}.") from None
    box = box.astype(float)
    box = np.where(np.isnan(box), [[-np.inf], [np.inf]], box)
    if len(crossed := np.flatnonzero(box[0] > box[1])):
        raise ValueError(f"The lower bound of x[{crossed[0]}] is above its upper bound.")
    return box


def _bound(value: Any, absent: float) -> float:
    value = np.asarray(value).item()
    return absent if value is None else float(value)


def read_constraints(constraints: Any, n: int, steps: Steps) -> list[Constraint]:
    if isinstance(constraints, dict) or hasattr(constraints, "lb"):
        constraints = [constraints]
    listed = enumerate(() if constraints is None else constraints)
    return [_read(constraint, f"constraint {number}", n, steps) for number, constraint in listed]


def _read(constraint: Any, name: str, n: int, steps: Steps) -> Constraint:
    if hasattr(constraint, "A"):
        matrix = np.atleast_2d(dense(constraint.A))
        if matrix.shape[1] != n:
            raise ValueError(f"The matrix of {name} has shape {matrix.shape}, but `x0` has {n}.")
        linear = Given(name, matrix.dot, (), lambda x: matrix, lambda x, v: np.zeros((n, n)))
        return Constraint(linear, constraint.lb, constraint.ub, matrix)
    if hasattr(constraint, "lb"):
        hess = constraint.hess if callable(constraint.hess) or _is_text(constraint.hess) else None
        if constraint.finite_diff_rel_step is not None:
            steps = Steps(relative=constraint.finite_diff_rel_step)
        given = Given(name, constraint.fun, (), constraint.jac, hess, steps)
        return Constraint(given, constraint.lb, constraint.ub)
    if not isinstance(constraint, dict) or "fun" not in constraint:
        raise ValueError(
            f"{name.capitalize()} must be a LinearConstraint, a NonlinearConstraint, or a "
            "dict with 'type' and 'fun'."
        )
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(
            f"The 'type' of {name} must be 'eq' or 'ineq', not {constraint.get('type')!r}."
        )
    args = tuple(constraint.get("args", ()))
    given = Given(name, constraint["fun"], args, constraint.get("jac"), None, steps)
    return Constraint(given, 0, 0 if kind == "eq" else np.inf)


def _is_text(value: Any) -> bool:
    return isinstance(value, str)
