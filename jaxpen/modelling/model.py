"""The problem on flat arrays, as solvers see it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg.matrices import AbstractMatrix
from ..linalg.vectors import Rows, Scalar, Vector
from .trees import Layout

Sides = Float[Array, "2 n"]
"""One row for the lower bounds and one for the upper."""
Parameters = list[Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """The part of a problem that all lanes share: pure functions and shapes.

    `Parameters` holds everything else: the arrays of `args`, of the bounds, and the
    traced values that the user's functions close over.
    """

    objective: Callable[[Parameters, Vector], Scalar]
    rows: Callable[[Parameters, Vector], Rows]
    bounds: Callable[[Parameters], Sides]
    x: Layout
    ineq: Layout
    eq: Layout
    dtype: np.dtype


class Model:
    """One lane's problem. Its rows are the inequalities, then the equalities."""

    def __init__(self, form: Form, parameters: Parameters):
        self.form, self.parameters = form, parameters
        self.dtype, self.eps = form.dtype, float(jnp.finfo(form.dtype).eps)
        self.n, self.m = form.x.size, form.ineq.size + form.eq.size
        self.is_ineq: Any = np.arange(self.m) < form.ineq.size
        self.inward = np.array([[1], [-1]], form.dtype)
        self.bounds = form.bounds(parameters)
        self.lower, self.upper = self.bounds
        self.fixed = (self.lower == self.upper) & jnp.isfinite(self.bounds).all(0)
        self.bounded = jnp.isfinite(self.bounds) & ~self.fixed

    def objective(self, x: Vector) -> Scalar:
        return self.form.objective(self.parameters, x)

    def rows(self, x: Vector) -> Rows:
        return self.form.rows(self.parameters, x)

    def clip(self, x: Vector) -> Vector:
        """The nearest point of the box. NaN goes to a bound, if there is one."""
        x = jnp.where((x > self.lower) | (self.lower == -jnp.inf), x, self.lower)
        return jnp.where((x < self.upper) | (self.upper == jnp.inf), x, self.upper)

    def gaps(self, x: Vector) -> Sides:
        """The distance to each bound; infinite where there is none."""
        return self.inward * (x - self.bounds)

    def present(self, rows: Rows) -> Bool[Array, " m"]:
        """False for an inequality switched off by an infinite limit."""
        return ~(self.is_ineq & (rows == jnp.inf))

    def violation(self, rows: Rows) -> Rows:
        return jnp.where(self.is_ineq, jnp.maximum(-rows, 0), jnp.abs(rows))


class Point(NamedTuple):
    """The functions and their first derivatives at `x`."""

    x: Vector
    objective: Scalar
    gradient: Vector
    rows: Rows
    jacobian: AbstractMatrix


class Duals(NamedTuple):
    """Multipliers: `gradient = jacobian.T @ rows + bounds[0] - bounds[1]`."""

    rows: Rows
    bounds: Sides
