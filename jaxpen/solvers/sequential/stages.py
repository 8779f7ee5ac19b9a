"""What defines a sequential method: each stage's function, and how one follows another."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ...inner.base import AbstractMinimiser, Sample, StageFunction
from ...inner.bound_barrier import BoundBarrier
from ...linalg.vectors import Rows, Scalar, Vector, largest
from ...modelling.model import Form, Model
from ...modelling.sparsity import Curvature
from ...modelling.trees import flatten
from ..base import AbstractSolver

# A stage may raise the violation by this factor. Without a limit, a small penalty on an unbounded
# objective would let the iterates diverge. The factor is below that by which the penalty grows.
_VIOLATION_GROWTH = 1.5
# At this share of that limit only tiny steps are left, so the next stage begins.
_NEAR_LIMIT = 0.9


class Scales(NamedTuple):
    """What the objective is divided by, and the constraints multiplied by, during one stage."""

    objective: Scalar
    constraints: Rows
    lengths: Vector
    refinement: Scalar
    """Below 1 once `r` stays fixed, so that a stage then goes on to greater accuracy."""
    first_lengths: Vector
    """`lengths` when the stage began."""

    def applied(self, model: Model, constraints: Rows) -> Rows:
        """The scaled constraints, with 1 for those that are switched off."""
        return jnp.where(model.present(constraints), constraints * self.constraints, 1)

    def violation(self, model: Model, constraints: Rows) -> Scalar:
        return largest(model.violation(constraints) * self.constraints)


class Outcome(NamedTuple):
    """The end of a stage, or the start of the solve, in the next stage's scaled units."""

    objective: Scalar
    constraints: Rows
    y: Rows
    """The multiplier estimates."""
    scale: Scalar
    """The objective's scale."""
    conversion: Rows
    """What turns `y` into the user's units."""
    accurate: Bool[Array, ""]
    """Whether feasibility and complementarity already pass, so that `r` need not fall."""
    tol: Scalar
    again: Bool[Array, ""] | bool = False
    """Whether this is a second start, after the first led to infeasibility."""


def stage_tolerance(inner: AbstractMinimiser, chosen: Any) -> Any:
    """The share of a stage's own error that may be left unminimised."""
    # Without derivatives the last gain understates what is left.
    return (0.1 if inner.uses_derivatives() else 1e-4) if chosen is None else chosen


def _violation_limit(model: Model, scales: Scales, stage_start: Sample) -> Scalar:
    return jnp.maximum(_VIOLATION_GROWTH * scales.violation(model, stage_start.constraints), 1)


def nears_violation_limit(
    model: Model, scales: Scales, stage_start: Sample, now: Sample
) -> Bool[Array, ""]:
    return scales.violation(model, now.constraints) > _NEAR_LIMIT * _violation_limit(
        model, scales, stage_start
    )


class _Parts:
    """What a subclass defines, in the order and with the defaults that suit it."""

    inner: AbstractMinimiser
    scaling: bool
    weights: PyTree


class AbstractStages(AbstractSolver, _Parts):
    """Subclasses say what a stage minimises, in scaled units, and how one follows another.

    With `scaling`, the objective and each constraint are divided by how much they change over the
    variables' own size, afresh at each stage. `weights` multiply the constraints further.
    """

    @abc.abstractmethod
    def first_stage(self, model: Model, start: Outcome, warm: Bool[Array, ""]) -> Any:
        """A pytree of arrays, with a field `parameter` for reports."""

    @abc.abstractmethod
    def next_stage(self, model: Model, stage: Any, end: Outcome) -> Any: ...

    @abc.abstractmethod
    def terms(self, model: Model, stage: Any, constraints: Rows) -> Rows:
        """What each constraint adds to the stage's function."""

    @abc.abstractmethod
    def accuracy(self, stage: Any) -> Scalar:
        """About how far the stage's minimiser is from the solution."""

    @abc.abstractmethod
    def negligible(self, stage: Any, value: Scalar, tol: Scalar) -> Scalar:
        """A fall from `value` that is too small to keep the stage going."""

    def outer(self, stage: Any, objective: Scalar) -> Scalar:
        return objective

    def admits(self, model: Model, stage: Any, constraints: Rows) -> Bool[Array, ""]:
        return jnp.array(True)

    def refit(self, model: Model, stage: Any, constraints: Rows) -> Any:
        """The stage, adjusted before an iteration."""
        return stage

    def interrupts(self, model: Model, stage: Any, constraints: Rows) -> Bool[Array, ""]:
        """Whether the stage ends at `constraints` though its function is not minimised."""
        return jnp.array(False)

    def stops(
        self, model: Model, stage: Any, stage_start: Sample, end: Sample, scales: Scales
    ) -> Array:
        """Whether a stopping rule of the user's fires at the end of a stage."""
        return jnp.array(False)

    def uses_derivatives(self) -> bool:
        return self.inner.uses_derivatives()

    def stores_matrices(self) -> bool:
        return self.inner.stores_matrices()

    def outer_is_curved(self) -> bool:
        """Whether `outer` has curvature, which fills the Newton matrix."""
        return False

    def barrier_order(self) -> float | None:
        return None

    def is_interior(self, model: Model) -> bool:
        """Whether the bounds get a barrier too, and the constraints are weighted by their
        multipliers.
        """
        return False

    def sparsity(self) -> Curvature | None:
        return None if self.outer_is_curved() else self.inner.sparsity()

    def default_max_steps(self) -> int:
        return self.inner.default_max_steps()

    def default_tol(self, dtype: np.dtype) -> float:
        if dtype != np.float64:
            return 2e-4
        # A first-order minimiser would spend most of its time on the last digit of stationarity.
        return 1e-6 if self.uses_derivatives() and not self.inner.is_second_order() else 1e-7

    def check(self, form: Form) -> None:
        given, constraints = flatten(self.weights, form.dtype).size, form.ineq.size + form.eq.size
        if self.weights is not None and given not in (1, constraints):
            raise ValueError(
                f"`weights` has {given} entries for {constraints} constraints. Give one for each "
                "inequality, then one for each equality."
            )

    def function(
        self, model: Model, stage: Any, scales: Scales, stage_start: Sample, tol: Scalar
    ) -> StageFunction:
        """The stage's function, in the user's units."""
        scale = scales.objective
        limit = _violation_limit(model, scales, stage_start)

        def scaled(constraints: Rows) -> Rows:
            return (
                jnp.where(model.present(constraints), constraints, 1 / scales.constraints)
                * scales.constraints
            )

        def admits(constraints: Rows) -> Bool[Array, ""]:
            near = (scales.violation(model, constraints) <= limit) | (not self.scaling)
            return near & self.admits(model, stage, scaled(constraints))

        bounds = None
        if self.is_interior(model):
            bounds = BoundBarrier.of(model, scale, self.accuracy(stage), scales.first_lengths)
        return StageFunction(
            model,
            outer=lambda objective: scale * self.outer(stage, objective / scale),
            terms=lambda constraints: jnp.where(
                model.present(constraints), scale * self.terms(model, stage, scaled(constraints)), 0
            ),
            admits=admits,
            negligible=lambda value: (
                scales.refinement * scale * self.negligible(stage, value / scale, tol)
            ),
            scale=scale,
            lengths=scales.lengths,
            outer_is_curved=self.outer_is_curved(),
            order=self.barrier_order(),
            bounds=bounds,
        )
