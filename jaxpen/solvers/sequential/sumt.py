"""The sequential unconstrained minimisation technique of Fiacco and McCormick."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ...inner import AbstractMinimiser, Newton
from ...inner.base import Sample
from ...linalg.vectors import Rows, Scalar
from ...modelling.model import Model
from ...penalties import AbstractPenalty
from ...penalties.base import Number
from ...penalties.extended import AbstractExtended
from ..stops import AbstractStop, StageEnd
from .machine import AbstractSequential
from .schedule import Schedule
from .stages import Outcome, Scales, stage_tolerance

# Newton's method recovers from a rough stage in the next, and the test at the end is the same.
_SHORT_STAGE = 10.0


class Stage(NamedTuple):
    parameter: Scalar
    first: Scalar
    fitted_at: Rows
    """The constraints from which the penalty takes its shape."""
    outside: Bool[Array, " m"]
    """For a pure barrier, the inequalities that do not hold yet."""


class SUMT(AbstractSequential):
    """Minimise `f + r sum(phi(c)) + sum(h**2) / r` for falling `r`.

    A pure barrier that starts outside first lowers the violated constraints' shortfall,
    keeping the others satisfied.

    Args:
        penalty: the function `phi`, from `jaxpen.penalties` or your own.
        inner: the minimiser of each stage, from `jaxpen.inner`.
        schedule: how `r` starts and falls.
        stop: a rule from `jaxpen.solvers.stops`, which may end the solve early.
        stage_tol: a stage ends when it has less than this share of its own error to gain.
        scaling: whether to scale the problem. Without it, the function is literally the one
            above. With it, equalities are divided by `r ** (1 / p)` for a barrier of order
            `p`, so that their error keeps pace with the inequalities'.
        weights: a factor for each inequality, then each equality.
    """

    penalty: AbstractPenalty
    inner: AbstractMinimiser = Newton()
    schedule: Schedule = Schedule()
    stop: AbstractStop | None = None
    stage_tol: Number | None = None
    scaling: bool = eqx.field(default=True, static=True)
    weights: PyTree = None

    def __check_init__(self) -> None:
        if not isinstance(self.penalty, AbstractPenalty):
            raise TypeError(
                "`penalty` must be an instance of `penalties.AbstractPenalty`, not "
                f"{self.penalty!r}."
            )
        if self.inner.uses_derivatives() and not self.penalty.is_smooth():
            raise ValueError(
                f"{type(self.inner).__name__} needs derivatives, but this penalty has a kink. "
                "Use `solvers.ExactPenalty`, or a derivative-free minimiser."
            )

    def _outside(self, model: Model, constraints: Rows) -> Bool[Array, " m"]:
        return model.is_ineq & (constraints <= 0) & self.penalty.needs_interior()

    def first_stage(self, model: Model, start: Outcome, warm: Array) -> Stage:
        order = self.penalty.accuracy_order()
        total = jnp.sum(self.penalty(start.constraints[: model.form.ineq.size]))
        r = self.schedule.start(start.objective, total, order)
        return Stage(
            jnp.where(warm, r * 1e-2**order, r),
            r,
            start.constraints,
            self._outside(model, start.constraints),
        )

    def next_stage(self, model: Model, stage: Stage, end: Outcome) -> Stage:
        outside = self._outside(model, end.constraints)
        r = self.schedule.after(stage.parameter, self.penalty.accuracy_order())
        rest = (end.accurate & self.uses_derivatives() & ~jnp.any(outside)) | jnp.any(
            outside != stage.outside
        )
        r = jnp.where(rest, stage.parameter, r)
        entered = jnp.any(stage.outside) & ~jnp.any(outside)
        return Stage(jnp.where(entered, stage.first, r), stage.first, end.constraints, outside)

    def refit(self, model: Model, stage: Stage, constraints: Rows) -> Stage:
        return stage._replace(fitted_at=self.penalty.rows_to_fit(constraints, stage.fitted_at))

    def shaped(self, model: Model, stage: Stage) -> AbstractPenalty:
        """The penalty with the stage's cut-off and shape."""
        penalty = self.penalty.at_stage(stage.parameter / stage.first)
        return penalty.fitted(stage.fitted_at[: model.form.ineq.size])

    def terms(self, model: Model, stage: Stage, constraints: Rows) -> Rows:
        penalty, r, count = self.shaped(model, stage), stage.parameter, model.form.ineq.size
        c, outside, error = constraints[:count], stage.outside[:count], self.accuracy(stage)
        of_ineq = penalty.term(jnp.where(outside, 1, c), r)
        of_ineq = jnp.where(outside, jnp.minimum(c - error, 0) ** 2 / error, of_ineq)
        if self.scaling and type(penalty).equality_term is AbstractPenalty.equality_term:
            r = error
        return jnp.concatenate([of_ineq, penalty.equality_term(constraints[count:], r)]).astype(
            model.dtype
        )

    def outer(self, stage: Stage, objective: Scalar) -> Scalar:
        return jnp.where(jnp.any(stage.outside), 0, 1) * objective

    def admits(self, model: Model, stage: Stage, constraints: Rows) -> Bool[Array, ""]:
        count = model.form.ineq.size
        return jnp.all(
            self.shaped(model, stage).admits(constraints[:count]) | stage.outside[:count]
        )

    def interrupts(self, model: Model, stage: Stage, constraints: Rows) -> Bool[Array, ""]:
        return jnp.any(stage.outside & (constraints > 0))

    def barrier_order(self) -> float | None:
        is_barrier = self.penalty.needs_interior() or isinstance(self.penalty, AbstractExtended)
        return self.penalty.accuracy_order() if is_barrier else None

    def is_interior(self, model: Model) -> bool:
        # With bounds alone, projection finds the solution in one stage.
        usable = self.inner.is_primal_dual() and self.barrier_order() is not None and model.m > 0
        return usable and self._only_the_end()

    def _only_the_end(self) -> bool:
        """A stopping rule and the papers' unscaled runs look at each stage's minimiser."""
        return self.scaling and self.stop is None

    def accuracy(self, stage: Stage) -> Scalar:
        return stage.parameter ** (1 / self.penalty.accuracy_order())

    def negligible(self, stage: Stage, value: Scalar, tol: Scalar) -> Scalar:
        share = stage_tolerance(self.inner, self.stage_tol)
        if self.stage_tol is None and self._only_the_end() and self.inner.is_second_order():
            share = _SHORT_STAGE
        return share * self.accuracy(stage)

    def stops(
        self, model: Model, stage: Stage, stage_start: Sample, end: Sample, scales: Scales
    ) -> Any:
        if self.stop is None:
            return jnp.array(False)
        present = model.present(end.constraints)
        terms = self.terms(model, stage, scales.applied(model, end.constraints))
        penalty = jnp.sum(jnp.where(present, terms, 0)) + self.penalty.offset(stage.parameter)
        return self.stop(StageEnd(stage_start, end, scales.objective * penalty)) & ~jnp.any(
            stage.outside
        )
