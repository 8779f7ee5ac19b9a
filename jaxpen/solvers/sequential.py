"""The state machine shared by every method that minimises a sequence of functions."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .. import optimality
from ..hessians import linearise_by_differences
from ..inner.base import AbstractMinimiser, Position, Progress, Sample, StageFunction
from ..loops import when
from ..matrices import AbstractMatrix
from ..model import Duals, Form, Model, Point, Rows, Scalar, Vector, largest
from ..optimality import KKT, Units
from ..status import Status
from ..trees import flatten, select
from . import estimates
from .base import AbstractSolver, Report, Start, verdict


class Scales(NamedTuple):
    """What the objective is divided by, and the rows multiplied by, during one stage."""

    objective: Scalar
    rows: Rows
    lengths: Vector
    patience: Scalar
    """Below 1 once the penalty rests, so that a stage then goes on to greater accuracy."""


class Outcome(NamedTuple):
    """The end of a stage, or the start of the solve, in the next stage's scaled units."""

    objective: Scalar
    rows: Rows
    y: Rows
    """The multiplier estimates."""
    scale: Scalar
    """The objective's scale."""
    conversion: Rows
    """What turns `y` into the user's units."""
    accurate: Bool[Array, ""]
    """Whether feasibility and complementarity already pass, so that the penalty may rest."""
    tol: Scalar


class State(NamedTuple):
    report: Report
    sample: Sample
    stage: Any
    scales: Scales
    units: Units
    memory: Any
    ended: Bool[Array, ""]
    opening: Sample
    """Where the stage began."""
    first_objective: Scalar
    gradient: Vector
    """The objective's gradient at `report.x`."""
    idle: Array
    """Stages in a row that did not move the point."""
    warm: Bool[Array, ""]
    began: Bool[Array, ""]
    """Whether `sample` is the first point of a later stage. The report lags it by a step."""
    spent: Array
    """The evaluations that finding `sample` took."""


def stage_tolerance(inner: AbstractMinimiser, chosen: Any) -> Any:
    """The share of a stage's own error that may be left unminimised."""
    # Without derivatives the last gain understates what is left.
    return (0.1 if inner.uses_derivatives() else 1e-4) if chosen is None else chosen


class _Parts:
    """What a subclass defines, in the order and with the defaults that suit it."""

    inner: AbstractMinimiser
    scaling: bool
    weights: PyTree


class AbstractSequential(AbstractSolver, _Parts):
    """Subclasses say what a stage minimises, in scaled units, and how one follows another.

    With `scaling`, the objective and each row are divided by how much they change over the
    variables' own size, afresh at each stage. `weights` multiply the rows further.
    """

    @abc.abstractmethod
    def first_stage(self, model: Model, start: Outcome, warm: Bool[Array, ""]) -> Any:
        """A pytree of arrays, with a field `parameter` for reports."""

    @abc.abstractmethod
    def next_stage(self, model: Model, stage: Any, end: Outcome) -> Any: ...

    @abc.abstractmethod
    def terms(self, model: Model, stage: Any, rows: Rows) -> Rows:
        """What each row adds to the stage's function."""

    @abc.abstractmethod
    def accuracy(self, stage: Any) -> Scalar:
        """About how far the stage's minimiser is from the solution."""

    @abc.abstractmethod
    def negligible(self, stage: Any, value: Scalar, tol: Scalar) -> Scalar:
        """A fall from `value` that is too small to keep the stage going."""

    def outer(self, stage: Any, objective: Scalar) -> Scalar:
        return objective

    def admits(self, model: Model, stage: Any, rows: Rows) -> Bool[Array, ""]:
        return jnp.array(True)

    def refit(self, model: Model, stage: Any, rows: Rows) -> Any:
        """The stage, adjusted before an iteration."""
        return stage

    def interrupts(self, model: Model, stage: Any, rows: Rows) -> Bool[Array, ""]:
        """Whether the stage ends at `rows` though its function is not minimised."""
        return jnp.array(False)

    def stops(
        self, model: Model, stage: Any, opening: Sample, end: Sample, scales: Scales
    ) -> Array:
        """Whether a stopping rule of the user's fires at the end of a stage."""
        return jnp.array(False)

    def uses_derivatives(self) -> bool:
        return self.inner.uses_derivatives()

    def stores_matrices(self) -> bool:
        return self.inner.stores_matrices()

    def default_max_steps(self) -> int:
        return self.inner.default_max_steps()

    def default_tol(self, dtype: np.dtype) -> float:
        if dtype != np.float64:
            return 2e-4
        return 1e-7 if self.inner.is_second_order() and self.stores_matrices() else 1e-6

    def check(self, form: Form) -> None:
        given, rows = flatten(self.weights, form.dtype).size, form.ineq.size + form.eq.size
        if self.weights is not None and given not in (1, rows):
            raise ValueError(
                f"`weights` has {given} entries for {rows} constraints. Give one for each "
                "inequality, then one for each equality."
            )

    def init(self, model: Model, start: Start) -> State:
        warm = jnp.array(False) if start.warm is None else start.warm
        # A function may have no derivative on a bound.
        x = model.clip(start.x)
        push = jnp.where(
            warm,
            0,
            1e-3 * jnp.minimum(optimality.positive_or(jnp.abs(x), 1), model.upper - model.lower),
        )
        x = model.clip(jnp.clip(x, model.lower + push, model.upper - push))
        report, one = Report.blank(model, x), jnp.ones((), model.dtype)
        if start.duals is not None:
            report = report._replace(duals=select(warm, start.duals, report.duals))
        sample = Sample(x, one, jnp.ones(model.m, model.dtype))
        stage = self.first_stage(
            model, Outcome(one, sample.rows, sample.rows, one, sample.rows, warm, one), warm
        )
        scales, units = (
            Scales(one, sample.rows, jnp.ones_like(x), one),
            Units(jnp.ones_like(x), one),
        )
        memory = self.inner.init(model, start.key)
        return State(
            report,
            sample,
            stage,
            scales,
            units,
            memory,
            jnp.array(True),
            sample,
            one,
            x,
            report.stages,
            warm,
            jnp.array(False),
            report.stages,
        )

    def function(
        self, model: Model, stage: Any, scales: Scales, opening: Sample, tol: Scalar
    ) -> StageFunction:
        """The stage's function, in the user's units."""
        scale = scales.objective
        # A weak penalty on a falling objective would otherwise let the iterates escape.
        ceiling = 10 * jnp.maximum(largest(model.violation(opening.rows) * scales.rows), 1)

        def scaled(rows: Rows) -> Rows:
            return jnp.where(model.present(rows), rows, 1 / scales.rows) * scales.rows

        def admits(rows: Rows) -> Bool[Array, ""]:
            near = (largest(model.violation(rows) * scales.rows) <= ceiling) | (not self.scaling)
            return near & self.admits(model, stage, scaled(rows))

        return StageFunction(
            model,
            outer=lambda objective: scale * self.outer(stage, objective / scale),
            terms=lambda rows: jnp.where(
                model.present(rows), scale * self.terms(model, stage, scaled(rows)), 0
            ),
            admits=admits,
            negligible=lambda value: (
                scales.patience * scale * self.negligible(stage, value / scale, tol)
            ),
            scale=scale,
            lengths=scales.lengths,
        )

    def step(self, model: Model, state: State, tol: Scalar) -> State:
        report, first, fresh = state.report, state.report.evaluations == 0, state.ended
        last = self.function(model, state.stage, state.scales, state.opening, tol)
        slopes = last.slopes(state.sample)
        y = jnp.where(first, report.duals.rows, slopes.y / optimality.positive_or(slopes.weight, 1))
        weight = jnp.where(first, 1, slopes.weight)
        point, hessian, evaluations = self._evaluate(
            model, state, y * optimality.positive_or(weight, 1), weight
        )
        sample = Sample(point.x, point.objective, point.rows)
        units = when(first, lambda: estimates.first_units(model, point, hessian), state.units)
        curvature = estimates.curvature(
            model, units, point, hessian, weight, report.x, state.gradient, tol
        )

        def test(y: Rows) -> tuple[Duals, KKT]:
            return estimates.tested(model, units, point, y, curvature, tol, self.uses_derivatives())

        rough = test(y)[1]
        accurate = jnp.maximum(rough.feasibility, rough.complementarity) <= tol / 2
        stage, scales = when(
            fresh,
            lambda: self._advance(model, state, units, point, y, accurate, tol),
            (state.stage, state.scales),
        )
        if self.inner.is_second_order():
            stage = self.refit(
                model, stage, jnp.where(model.present(point.rows), point.rows * scales.rows, 1)
            )
            scales = scales._replace(lengths=units.lengths(point.x))
        opening = select(fresh, sample, state.opening)
        function = self.function(model, stage, scales, opening, tol)
        stationary = ~first & (report.kkt.stationarity < jnp.sqrt(tol)) | (
            rough.stationarity < jnp.sqrt(tol)
        )
        position = Position(
            point, hessian, fresh, jnp.where(first, 0, slopes.stiffness), stationary
        )
        progress = self.inner.step(function, position, state.memory)
        refined = self._multipliers(function, point, progress, y, slopes.stiffness, fresh, report)
        duals, kkt = test(jnp.where(first & (rough.error <= tol), y, refined))

        moved = largest(jnp.abs(point.x - state.opening.x) / scales.lengths) > 10 * model.eps
        idle = jnp.where(fresh, jnp.where(moved, 0, state.idle + 1), state.idle)
        first_objective = jnp.where(first, point.objective, state.first_objective)
        closing = fresh & ~first
        if self.uses_derivatives():
            solved = (kkt.error <= tol) & ~jnp.asarray(progress.saddle) & (~first | state.warm)
        else:
            # Within a stage there are no differences, so the residuals are those of its start.
            duals, kkt = select(fresh, (duals, kkt), (report.duals, report.kkt))
            solved = closing & (kkt.feasibility <= tol) & (self.accuracy(state.stage) <= tol)
        diverged = optimality.has_diverged(model, units, first_objective, point)
        hopeless = closing & ((self.accuracy(state.stage) < 10 * model.eps) | (idle > 20))
        status = verdict(
            (~optimality.is_finite(model, point, scales.lengths), Status.nonfinite),
            (solved, Status.success),
            (
                diverged
                & (
                    largest(
                        model.violation(point.rows) / optimality.row_sizes(point, scales.lengths)
                    )
                    < 1e-3
                ),
                Status.unbounded,
            ),
            (
                closing
                & (rough.feasibility > tol)
                & estimates.proves_infeasible(model, point, y, scales.lengths, units),
                Status.infeasible,
            ),
            (
                closing & self.stops(model, state.stage, state.opening, sample, state.scales),
                Status.stopped,
            ),
            (hopeless, Status.stalled),
        )
        produced_by = select(first, stage, state.stage)
        report = Report(
            *sample,
            duals,
            kkt,
            status,
            iterations=report.iterations + (~first).astype(jnp.int32),
            stages=report.stages + (first | state.began).astype(jnp.int32),
            evaluations=report.evaluations + evaluations + state.spent,
            parameter=produced_by.parameter,
        )
        ended = progress.ended | self.interrupts(model, stage, progress.sample.rows * scales.rows)
        return State(
            report,
            progress.sample,
            stage,
            scales,
            units,
            progress.memory,
            ended,
            opening,
            first_objective,
            point.gradient,
            idle,
            state.warm,
            closing,
            progress.evaluations,
        )

    def _evaluate(
        self, model: Model, state: State, y: Rows, weight: Scalar
    ) -> tuple[Point, AbstractMatrix | None, Array]:
        """The derivatives; without them, differences at the ends of stages, for scales and multipliers."""
        first, x = state.report.evaluations == 0, state.sample.x
        if self.uses_derivatives():
            return *self.inner.evaluate(model, x, y, weight), jnp.ones((), jnp.int32)
        _, objective, rows = when(
            first, lambda: Sample(x, model.objective(x), model.rows(x)), state.sample
        )
        flat = estimates.flat_point(model, x, objective, rows)
        point = when(state.ended, lambda: linearise_by_differences(model, x, objective, rows), flat)
        return point, None, first.astype(jnp.int32) + model.n * state.ended.astype(jnp.int32)

    def _multipliers(
        self,
        function: StageFunction,
        point: Point,
        progress: Progress,
        y: Rows,
        stiffness: Rows,
        fresh: Array,
        report: Report,
    ) -> Rows:
        """The penalty's own estimates lose digits as it stiffens, so they are fitted to the gradient."""
        if progress.y is not None:
            return progress.y
        if not self.stores_matrices():
            return y
        if self.uses_derivatives():
            return estimates.fitted(function, point, y, stiffness)
        return when(fresh, lambda: estimates.fitted_to_active(function, point), report.duals.rows)

    def _advance(
        self,
        model: Model,
        state: State,
        units: Units,
        point: Point,
        y: Rows,
        accurate: Array,
        tol: Scalar,
    ) -> tuple[Any, Scales]:
        first, lengths = state.report.evaluations == 0, units.lengths(point.x)
        weights = 1 if self.weights is None else flatten(self.weights, model.dtype)
        sizes = [jnp.ones((), model.dtype), weights * jnp.ones(model.m, model.dtype)]
        if self.scaling:
            pull = largest(jnp.where(model.fixed, 0, jnp.abs(point.gradient) * lengths))
            least = jnp.where(first, 1e-2, 1e-5) * units.objective
            new = jnp.maximum(pull, least), weights / optimality.row_sizes(point, lengths)
            # Scales may not swing faster than the penalty tightens.
            sizes = [
                jnp.where(first, a, jnp.clip(a, b / 5, b * 5))
                for a, b in zip(new, state.scales[:2], strict=True)
            ]
        patience = jnp.where(
            accurate & ~first & self.uses_derivatives(), 1e-2 * state.scales.patience, 1
        )
        scales = Scales(sizes[0], sizes[1], lengths, patience)
        rows = jnp.where(model.present(point.rows), point.rows * scales.rows, 1)
        conversion = scales.objective * scales.rows
        outcome = Outcome(
            point.objective / scales.objective,
            rows,
            y / conversion,
            scales.objective,
            conversion,
            accurate,
            tol,
        )
        stage = select(
            first,
            self.first_stage(model, outcome, state.warm),
            self.next_stage(model, state.stage, outcome),
        )
        return self.refit(model, stage, rows), scales
