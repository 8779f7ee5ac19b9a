"""Methods that carry multiplier estimates, so that the penalty need not grow for ever."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...inner import AbstractMinimiser, Newton
from ...linalg.vectors import Rows, Scalar, largest
from ...modelling.model import Model
from ...penalties import ModifiedLog
from ...penalties.base import Number, require_positive
from .machine import AbstractSequential
from .stages import Outcome, stage_tolerance

# A stage is progress if it cuts the error to this share.
_PROGRESS = 0.25
# A second start has so many times the weight of the first.
_SECOND_START = 100


class Stage(NamedTuple):
    parameter: Scalar
    """The largest weight."""
    weights: Rows
    y: Rows
    error: Scalar
    """The worst violation or complementarity at the last stage that made progress."""
    conversion: Rows
    """From scaled multipliers to the user's."""


class _Weighting:
    """What a subclass defines."""

    weight: Number
    growth: Number
    stage_tol: Number | None


class AbstractMultiplierMethod(AbstractSequential, _Weighting):
    def __check_init__(self) -> None:
        require_positive(self, "weight", "growth")

    def first_stage(self, model: Model, start: Outcome, warm: Array) -> Stage:
        weight = (self.weight * jnp.where(start.again, _SECOND_START, 1)).astype(model.dtype)
        return Stage(
            weight,
            jnp.full(model.m, weight),
            start.y,
            jnp.full_like(weight, jnp.inf),
            start.conversion,
        )

    def errors(self, model: Model, stage: Stage, end: Outcome) -> Rows:
        return jnp.abs(
            jnp.where(
                model.is_ineq,
                jnp.minimum(end.constraints, stage.y / (2 * stage.weights)),
                end.constraints,
            )
        )

    def grown(self, model: Model, stage: Stage, which: Array) -> Rows:
        return jnp.where(
            which, jnp.minimum(self.growth * stage.weights, 1e-2 / model.eps), stage.weights
        )

    def accuracy(self, stage: Stage) -> Scalar:
        # Never so small that the solve is taken to have run out of precision.
        return jnp.clip(stage.error, 100 * jnp.finfo(stage.error.dtype).eps, 1)

    def negligible(self, stage: Stage, value: Scalar, tol: Scalar) -> Scalar:
        target = jnp.maximum(0.1 * self.accuracy(stage), tol)
        return stage_tolerance(self.inner, self.stage_tol) * jnp.minimum(
            target**2, 1 / stage.parameter
        )


def _quadratic(stage: Stage, constraints: Rows) -> Rows:
    return (stage.weights * constraints - stage.y) * constraints


class AugmentedLagrangian(AbstractMultiplierMethod):
    """Minimise `f - y.c + weight * sum(c**2)`, with inequalities cut off where they are slack.

    A stage that cuts the worst violation to a quarter updates `y`. Any other multiplies the
    weight by `growth`: for every constraint or, with `per_constraint` (Powell's variant), only for
    the constraints still above that quarter. The other arguments are those of `SUMT`.
    """

    inner: AbstractMinimiser = Newton()
    weight: Number = 10.0
    growth: Number = 10.0
    per_constraint: bool = eqx.field(default=False, static=True)
    stage_tol: Number | None = None
    scaling: bool = eqx.field(default=True, static=True)
    weights: PyTree = None

    def terms(self, model: Model, stage: Stage, constraints: Rows) -> Rows:
        edge = stage.y / (2 * stage.weights)
        return _quadratic(stage, jnp.where(model.is_ineq & (constraints > edge), edge, constraints))

    def next_stage(self, model: Model, stage: Stage, end: Outcome) -> Stage:
        errors = self.errors(model, stage, end)
        # A stage that met no constraint sets no standard, or `y` would never be updated again.
        lagging = (errors > _PROGRESS * stage.error) & (stage.error > 0) & ~end.accurate
        weights = self.grown(model, stage, lagging if self.per_constraint else jnp.any(lagging))
        y = jnp.where(jnp.any(lagging), stage.y * stage.conversion / end.conversion, end.y)
        error = jnp.where(jnp.any(lagging), stage.error, largest(errors))
        return Stage(jnp.max(weights, initial=1), weights, y, error, end.conversion)


class ModifiedBarrier(AbstractMultiplierMethod):
    """Polyak's method: minimise `f - r sum(y * log(1 + c / r))`, then set `y /= 1 + c / r`.

    `r` is `1 / weight`, and falls by `growth` only after a stage that makes too little
    progress. Equalities are treated as in `AugmentedLagrangian`.
    """

    inner: AbstractMinimiser = Newton()
    weight: Number = 10.0
    growth: Number = 10.0
    stage_tol: Number | None = None
    scaling: bool = eqx.field(default=True, static=True)
    weights: PyTree = None

    def first_stage(self, model: Model, start: Outcome, warm: Array) -> Stage:
        y = jnp.where(model.is_ineq, jnp.maximum(start.y, jnp.where(warm, 1e-3, 1)), start.y)
        return super().first_stage(model, start, warm)._replace(y=y)

    def terms(self, model: Model, stage: Stage, constraints: Rows) -> Rows:
        barrier = stage.y * ModifiedLog().term(constraints, 1 / stage.weights)
        return jnp.where(model.is_ineq, barrier, _quadratic(stage, constraints))

    def next_stage(self, model: Model, stage: Stage, end: Outcome) -> Stage:
        error = largest(
            jnp.abs(jnp.where(model.is_ineq, jnp.minimum(end.constraints, end.y), end.constraints))
        )
        weights = self.grown(model, stage, (error > _PROGRESS * stage.error) & ~end.accurate)
        # A multiplier that reached zero could never return.
        y = jnp.where(model.is_ineq, jnp.maximum(end.y, 1e-3 * jnp.minimum(error, 1) ** 2), end.y)
        return Stage(jnp.max(weights, initial=1), weights, y, error, end.conversion)
