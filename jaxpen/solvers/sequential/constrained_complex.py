"""Method A of Mazeed, Sunaga and Kondo: the complex method on feasible points alone."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ...inner import Complex
from ...linalg.vectors import Rows, Scalar
from ...modelling.model import Form, Model
from ...penalties.base import Number
from .machine import AbstractSequential
from .stages import Outcome


class Stage(NamedTuple):
    parameter: Scalar
    """The restarts left."""
    seeking: Bool[Array, ""]
    """Whether a feasible point is still to be found."""


class ConstrainedComplex(AbstractSequential):
    """Keep every vertex feasible. From an infeasible start, first minimise the violation.

    Args:
        restarts: how many times to scatter a new cloud around the best point, since a
            cloud tends to flatten against a curved constraint and stop short.
        stage_tol: a run ends when the cloud's values differ by less than this.
    """

    inner: Complex = Complex()
    restarts: Number = 8
    stage_tol: Number = 1e-8
    scaling: bool = eqx.field(default=True, static=True)
    weights: PyTree = eqx.field(default=None, init=False)

    def check(self, form: Form) -> None:
        if form.eq.size:
            raise ValueError(
                "The complex method keeps its points strictly feasible, so it cannot take `eq`. "
                'Use `solver="morrison"` or `solver="powell"`, or eliminate the equalities.'
            )

    def first_stage(self, model: Model, start: Outcome, warm: Array) -> Stage:
        return Stage(jnp.asarray(self.restarts, model.dtype), jnp.any(start.constraints < 0))

    def next_stage(self, model: Model, stage: Stage, end: Outcome) -> Stage:
        seeking = jnp.any(end.constraints < 0)
        return Stage(
            jnp.where(stage.seeking & ~seeking, self.restarts, stage.parameter - 1), seeking
        )

    def outer(self, stage: Stage, objective: Scalar) -> Scalar:
        return jnp.where(stage.seeking, 0, 1) * objective

    def terms(self, model: Model, stage: Stage, constraints: Rows) -> Rows:
        return jnp.where(constraints < 0, -constraints, 0)

    def admits(self, model: Model, stage: Stage, constraints: Rows) -> Bool[Array, ""]:
        return stage.seeking | jnp.all(constraints >= 0)

    def interrupts(self, model: Model, stage: Stage, constraints: Rows) -> Bool[Array, ""]:
        return stage.seeking & jnp.all(constraints >= 0)

    def accuracy(self, stage: Stage) -> Scalar:
        spent = stage.parameter <= jnp.where(stage.seeking, -10, 0)
        return jnp.where(spent, 0, 1).astype(stage.parameter.dtype)

    def negligible(self, stage: Stage, value: Scalar, tol: Scalar) -> Scalar:
        return self.stage_tol + 10 * jnp.finfo(value.dtype).eps * jnp.abs(value)
