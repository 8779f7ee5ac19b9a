"""What the driver asks of a solver."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from ..linalg.vectors import Rows, Scalar, Vector, irregular, positive_or
from ..modelling.model import Duals, Form, Matrices, Model, Point
from ..modelling.sparsity import Curvature
from ..native.loops import when
from ..results import optimality
from ..results.optimality import KKT
from ..results.status import RUNNING, Status

# How many points to try around a start that has no derivative, and how far, in variable sizes.
_TRIES, _NUDGE = 12, 1e-2


class Start(NamedTuple):
    """Where a lane begins."""

    x: Vector
    duals: Duals | None
    """The multipliers of a warm start."""
    warm: Bool[Array, ""] | None
    """False if the warm start had failed, so that its multipliers mean nothing."""
    key: UInt32[Array, " 2"]


class Report(NamedTuple):
    """A lane's latest accepted point, and all that a `Solution` says about it."""

    x: Vector
    objective: Scalar
    rows: Rows
    duals: Duals
    kkt: KKT
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    stages: Int[Array, ""]
    evaluations: Int[Array, ""]
    parameter: Scalar
    """The barrier or penalty parameter."""
    widths: Array | None = None
    """By how much the model's kinks were rounded, if the solver rounds them."""

    @classmethod
    def blank(cls, model: Model, x: Vector) -> "Report":
        """The report before any evaluation."""
        unknown = jnp.full((), jnp.nan, model.dtype)
        count = jnp.zeros((), jnp.int32)
        crossed = jnp.any(model.lower > model.upper) | jnp.any(
            model.inward * model.bounds == jnp.inf
        )
        status = verdict(
            (jnp.any(jnp.isnan(model.bounds)) | jnp.any(~jnp.isfinite(x)), Status.nonfinite),
            (crossed, Status.invalid_bounds),
        )
        return cls(
            x=x,
            objective=unknown,
            rows=jnp.full(model.m, unknown),
            duals=Duals(jnp.zeros(model.m, model.dtype), jnp.zeros_like(model.bounds)),
            kkt=KKT(unknown, unknown, unknown),
            status=status,
            iterations=count,
            stages=count,
            evaluations=count,
            parameter=unknown,
        )


class Iteration(NamedTuple):
    """What `verbose` adds for an interior-point method."""

    step_length: Scalar
    """The share of Newton's step that led to the point."""
    regularisation: Scalar
    """What the Hessian needed there."""
    phase: Int[Array, ""]
    """Its place in `PHASES`."""


PHASES = ("restoration", "mehrotra", "adaptive", "monotone")


def inside_bounds(model: Model, x: Vector, share: Scalar | float) -> Vector:
    """The nearest point that is this share of each variable's size inside the box."""
    x = model.clip(x)
    push = share * jnp.minimum(positive_or(jnp.abs(x), 1), model.upper - model.lower)
    return model.clip(jnp.clip(x, model.lower + push, model.upper - push))


def step_off(
    model: Model, start: Vector, point: Point, usable: Array, report: Report
) -> tuple[Bool[Array, ""], Vector]:
    """Whether to try another first point, and which.

    A norm at zero has a value but no derivative, while any point nearby has both.
    """
    tries = report.evaluations
    defined = (tries > 0) | optimality.has_values(model, point)
    again = (report.stages == 0) & ~usable & defined & (tries < _TRIES)

    def nearby() -> Vector:
        size = jnp.minimum(positive_or(jnp.abs(start), 1), model.upper - model.lower)
        return inside_bounds(model, start + _NUDGE * size * irregular(start, tries), _NUDGE / 10)

    return again, when(again, nearby, start)


def verdict(*cases: tuple[Any, Status]) -> Int[Array, ""]:
    """The status of the first case that holds."""
    status = jnp.full((), RUNNING, jnp.int32)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, int(outcome), status)
    return status


class AbstractSolver(eqx.Module):
    """A flat state machine on one lane's arrays.

    Its state is a named tuple with a field `report`. The driver calls `step`, which does
    a bounded amount of work, until `report.status` is set.
    """

    def solves_as_programme(self, form: Form) -> bool:
        """Whether it takes the route for linear and quadratic programmes."""
        return False

    def matrices(self, model: Model, x: Vector) -> Matrices | None:
        """Those that it needs only once. The driver puts them in the model."""
        return None

    @abc.abstractmethod
    def init(self, model: Model, start: Start) -> Any:
        """The first state. A batch calls this often, so it evaluates no function."""

    @abc.abstractmethod
    def step(self, model: Model, state: Any, tol: Scalar) -> Any: ...

    def iteration(self, state: Any) -> Iteration | None:
        return None

    def is_polishing(self, state: Any) -> Bool[Array, ""] | bool:
        """Whether it tries points that may be worse. If it began from a solution and stalls, the
        driver returns that solution.
        """
        return False

    def concluded(self, model: Model, state: Any) -> Report:
        """The report of a lane that has ended."""
        return state.report

    def check(self, form: Form) -> None:
        """Raise if this solver cannot take a problem of this form."""

    def default_tol(self, dtype: np.dtype) -> float:
        return 1e-8 if dtype == np.float64 else 1e-5

    def default_max_steps(self) -> int:
        return 500

    def stores_matrices(self) -> bool:
        """Whether memory grows with the square of the problem's size."""
        return True

    def sparsity(self) -> Curvature | None:
        """The pattern that its stored matrices can use; None if they are always dense."""
        return None

    def rounds_kinks(self) -> bool:
        return False

    def uses_derivatives(self) -> bool:
        return True
