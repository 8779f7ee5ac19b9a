"""Morrison's least-squares method, which climbs to the optimal value from below."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...inner import AbstractMinimiser, Complex
from ...linalg.vectors import Rows, Scalar
from ...modelling.model import Model
from ...penalties.base import Number, require_positive
from .machine import AbstractSequential
from .stages import Outcome


class Stage(NamedTuple):
    parameter: Scalar
    """The estimate of the optimal value, in the user's units."""
    scale: Scalar
    gap: Scalar
    """`sqrt(min F)` of the last stage, scaled; infinite if the estimate was just lowered."""
    drop: Scalar
    """How far to lower an estimate that proves too high."""


class Morrison(AbstractSequential):
    """Minimise `F = (f - estimate)**2 + weight * sum(violation**2)`; add `sqrt(F)` to the estimate.

    With the complex method inside, this is Method B of Mazeed, Sunaga and Kondo. An
    estimate above the optimal value gives `F = 0` at a point that is merely feasible. That
    is detected, and the estimate is lowered.

    Args:
        estimate: a first value below the optimal one; by default it is found.
        weight: the fixed weight of the violations.
        stage_tol: a stage ends when it has less than this share of `F` to gain.

    The other arguments are those of `SUMT`.
    """

    inner: AbstractMinimiser = Complex()
    estimate: Number | None = None
    weight: Number = 100.0
    stage_tol: Number = 1e-6
    scaling: bool = eqx.field(default=True, static=True)
    weights: PyTree = None

    def __check_init__(self) -> None:
        require_positive(self, "weight", "stage_tol")

    def first_stage(self, model: Model, start: Outcome, warm: Array) -> Stage:
        drop = jnp.where(warm, 0.1, 1) * jnp.where(self.scaling, 1, jnp.abs(start.objective) + 1)
        estimate = (
            (start.objective - drop) * start.scale if self.estimate is None else self.estimate
        )
        return Stage(
            jnp.asarray(estimate, model.dtype), start.scale, jnp.full_like(drop, jnp.inf), drop
        )

    def next_stage(self, model: Model, stage: Stage, end: Outcome) -> Stage:
        above = end.objective - stage.parameter / end.scale
        gap = jnp.sqrt(above**2 + self.weight * jnp.sum(model.violation(end.constraints) ** 2))
        # A gap that closes at once, from far, shows only that the estimate can be reached;
        # an objective below the estimate, that it is too high.
        reached = ((gap <= end.tol / 3) & (stage.gap > 100 * end.tol)) | (above < -end.tol)
        drop = jnp.where(jnp.isinf(stage.gap), 4 * stage.drop, 30 * end.tol)
        drop = jnp.maximum(drop, -above)
        estimate = stage.parameter + end.scale * jnp.where(
            reached, jnp.minimum(above, 0) - drop, gap
        )
        return Stage(
            estimate,
            end.scale,
            jnp.where(reached, jnp.inf, gap),
            jnp.where(reached, drop, stage.drop),
        )

    def outer_is_curved(self) -> bool:
        return True

    def outer(self, stage: Stage, objective: Scalar) -> Scalar:
        return (objective - stage.parameter / stage.scale) ** 2

    def terms(self, model: Model, stage: Stage, constraints: Rows) -> Rows:
        return self.weight * jnp.where(model.is_ineq & (constraints > 0), 0, constraints) ** 2

    def accuracy(self, stage: Stage) -> Scalar:
        return jnp.maximum(stage.gap / 100, 100 * jnp.finfo(stage.gap.dtype).eps)

    def negligible(self, stage: Stage, value: Scalar, tol: Scalar) -> Scalar:
        return self.stage_tol * value + (1e-2 * tol) ** 2
