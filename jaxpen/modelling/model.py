"""The problem on flat arrays, as solvers see it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg.matrices import AbstractMatrix, AbstractStoredMatrix
from ..linalg.vectors import Rows, Scalar, Vector, dot, irregular, positive_or
from .kinks import KinkSmoothing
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
    constraints: Callable[[Parameters, Vector], Rows]
    weighted_sum: Callable[[Parameters, Vector, Rows], Scalar] | None
    """`y . c`, where that is far cheaper to differentiate twice than the constraints `c`.
    """
    bounds: Callable[[Parameters], Sides]
    x: Layout
    ineq: Layout
    eq: Layout
    dtype: np.dtype
    has_derivatives: bool
    """Whether JAX differentiates the functions as they are, with no stand-in."""
    has_rules: bool
    """Whether the constraints have custom derivatives. JAX applies a rule only once, so values
    found on the way to a gradient may not be differentiated again.
    """
    finite: Any = False
    """True for the bounds that are known to be, so that no test of them is compiled."""
    apart: bool = False
    """Whether it is known that no variable is fixed."""
    degree: int | None = None
    """1 for a linear programme, 2 for a quadratic one, and else None."""
    degrees: tuple[float, ...] = (np.inf,) * 3
    """Of the objective, the inequalities and the equalities, as polynomials. Else infinite."""
    kinks: int = 0
    """How many scalar kinks the functions have."""
    smoothed: "Form | None" = None
    """If there are any, the form whose parameters end with the three arrays of a `KinkSmoothing`.
    """
    switches: Callable[[Parameters, Vector], Array] | None = None
    """In a smoothed form: for each kink, the value that is zero on it."""
    residuals: Callable[[Parameters, Vector], Array] | None = None
    """If the objective is known to be the sum of their squares."""
    source: Callable[[], Any] | None = None
    """Gives jaxprs and arrays that decide all but `structure`, or None if there are none."""
    structure: Any = None
    """A `sparsity.Structure`. Without one, derivatives are dense."""

    @property
    def constant_objective(self) -> bool:
        return self.degrees[0] == 0


class Matrices(NamedTuple):
    """Those of a linear or quadratic programme, which are the same at every point."""

    jacobian: AbstractStoredMatrix
    hessian: AbstractStoredMatrix


class Model:
    """One lane's problem. Its constraints are one vector: the inequalities, then the equalities."""

    def __init__(self, form: Form, parameters: Parameters, matrices: "Matrices | None" = None):
        self.form, self.parameters, self.matrices = form, parameters, matrices
        self.dtype, self.eps = form.dtype, float(jnp.finfo(form.dtype).eps)
        self.n, self.m = form.x.size, form.ineq.size + form.eq.size
        self.is_ineq: Any = np.arange(self.m) < form.ineq.size
        self.inward = np.array([[1], [-1]], form.dtype)
        self.bounds = form.bounds(parameters)
        self.lower, self.upper = self.bounds
        finite = jnp.isfinite(self.bounds) | form.finite
        # Not `all`: XLA would slowly fold that reduction of constant bounds for every lane.
        self.fixed = (self.lower == self.upper) & finite[0] & finite[1] & (not form.apart)
        self.bounded = finite & ~self.fixed[None]

    def objective(self, x: Vector) -> Scalar:
        return self.form.objective(self.parameters, x)

    def constraints(self, x: Vector) -> Rows:
        return self.form.constraints(self.parameters, x)

    def residuals(self, x: Vector) -> Array:
        assert self.form.residuals is not None
        return self.form.residuals(self.parameters, x)

    def weighted_sum(self, x: Vector, y: Rows) -> tuple[Scalar, Rows]:
        """`dot(y, constraints)`, to be differentiated, and the constraints."""
        constraints, weighted = self.constraints(x), self.form.weighted_sum
        return dot(y, constraints) if weighted is None else weighted(
            self.parameters, x, y
        ), constraints

    def smoothed(self, smoothing: KinkSmoothing) -> "Model":
        assert self.form.smoothed is not None
        return Model(self.form.smoothed, [*self.parameters, *smoothing])

    def switches(self, x: Vector) -> Array:
        assert self.form.switches is not None
        return self.form.switches(self.parameters, x)

    def switch_sizes(self, x: Vector, lengths: Vector) -> Array:
        """How much each switch changes over `lengths`, from a few short moves."""
        share = self.eps**0.25
        moves = share * jnp.stack([lengths * irregular(x, k) for k in range(3)])
        here, *nearby = jax.vmap(lambda x: self.switches(self.clip(x)))(
            jnp.concatenate([x[None], x[None] + moves])
        )
        change = jnp.max(jnp.stack([positive_or(jnp.abs(there - here), 0) for there in nearby]), 0)
        return positive_or(change / share, positive_or(jnp.abs(here), 1))

    def clip(self, x: Vector) -> Vector:
        """The nearest point of the box. NaN goes to a bound, if there is one."""
        x = jnp.where((x > self.lower) | (self.lower == -jnp.inf), x, self.lower)
        return jnp.where((x < self.upper) | (self.upper == jnp.inf), x, self.upper)

    def bound_slacks(self, x: Vector) -> Sides:
        """The distance to each bound; infinite where there is none."""
        return self.inward * (x[None] - self.bounds)

    def nearer_bounds(self, x: Vector) -> Bool[Array, "2 n"]:
        """Of each free variable's bounds, the nearer one."""
        lower, upper = self.bound_slacks(x)
        return self.bounded & jnp.stack([lower <= upper, lower > upper])

    def present(self, constraints: Rows) -> Bool[Array, " m"]:
        """False for an inequality switched off by an infinite limit."""
        return ~(self.is_ineq & (constraints == jnp.inf))

    def violation(self, constraints: Rows) -> Rows:
        return jnp.where(self.is_ineq, jnp.maximum(-constraints, 0), jnp.abs(constraints))


class Point(NamedTuple):
    """The functions and their first derivatives at `x`."""

    x: Vector
    objective: Scalar
    gradient: Vector
    constraints: Rows
    jacobian: AbstractMatrix


class Duals(NamedTuple):
    """Multipliers: `gradient = J^T constraints + bounds[0] - bounds[1]`."""

    constraints: Rows
    bounds: Sides
