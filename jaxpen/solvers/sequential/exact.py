"""The exact l1 penalty, minimised by smoothing."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...inner import AbstractMinimiser, Newton
from ...linalg.vectors import Rows, Scalar, largest
from ...modelling.model import Model
from ...penalties import ExactL1
from ...penalties.base import Number, require_positive
from .machine import AbstractSequential
from .stages import Outcome, stage_tolerance


class Stage(NamedTuple):
    parameter: Scalar
    """The weight."""
    smoothing: Scalar


class ExactPenalty(AbstractSequential):
    """Minimise `f + weight * (sum(max(0, -c)) + sum(abs(h)))`.

    The kinks are smoothed over a width that falls tenfold at each stage. The minimiser is
    exact once `weight` exceeds every multiplier, so a stage that ends outside the smoothed
    zone multiplies it by `growth`. The other arguments are those of `SUMT`.
    """

    inner: AbstractMinimiser = Newton()
    weight: Number = 10.0
    growth: Number = 10.0
    stage_tol: Number | None = None
    scaling: bool = eqx.field(default=True, static=True)
    weights: PyTree = None

    def __check_init__(self) -> None:
        require_positive(self, "weight", "growth")

    def first_stage(self, model: Model, start: Outcome, warm: Array) -> Stage:
        return Stage(
            jnp.asarray(self.weight, model.dtype), jnp.where(warm, 1e-3, 0.1).astype(model.dtype)
        )

    def next_stage(self, model: Model, stage: Stage, end: Outcome) -> Stage:
        weak = (largest(model.violation(end.constraints)) > stage.smoothing) & (self.growth > 1)
        rest = weak | (end.accurate & self.uses_derivatives())
        weight = jnp.where(weak, self.growth * stage.parameter, stage.parameter)
        return Stage(weight, jnp.where(rest, stage.smoothing, stage.smoothing / 10))

    def terms(self, model: Model, stage: Stage, constraints: Rows) -> Rows:
        penalty, r = ExactL1(stage.smoothing), 1 / stage.parameter
        return jnp.where(
            model.is_ineq, penalty.term(constraints, r), penalty.equality_term(constraints, r)
        )

    def accuracy(self, stage: Stage) -> Scalar:
        return stage.smoothing

    def negligible(self, stage: Stage, value: Scalar, tol: Scalar) -> Scalar:
        return 0.1 * stage_tolerance(self.inner, self.stage_tol) * stage.smoothing
