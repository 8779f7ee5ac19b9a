"""The state machine shared by every method that minimises a sequence of functions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import optimality
from ..hessians import linearise_by_differences
from ..inner.base import Position, Progress, Sample, StageFunction
from ..loops import when
from ..matrices import AbstractMatrix
from ..model import Duals, Model, Point, Rows, Scalar, Vector, largest
from ..optimality import KKT, Units
from ..status import Status
from ..trees import flatten, select
from . import estimates
from .base import Report, Start, verdict
from .stages import AbstractStages, Outcome, Scales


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


class AbstractSequential(AbstractStages):
    """Each step tests the point, begins a stage if one has ended, and makes one iteration."""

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
        scales = Scales(one, sample.rows, jnp.ones_like(x), one)
        units = Units(jnp.ones_like(x), one)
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
        ended |= self._outgrew(units, opening, progress.sample)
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

    def _outgrew(self, units: Units, opening: Sample, now: Sample) -> Bool[Array, ""]:
        """Whether the variables have grown so much that the stage's scales mean nothing."""
        return jnp.any(units.lengths(now.x) > 100 * units.lengths(opening.x)) & self.scaling

    def _evaluate(
        self, model: Model, state: State, y: Rows, weight: Scalar
    ) -> tuple[Point, AbstractMatrix | None, Array]:
        """The derivatives; without them, differences at the ends of stages, for scales
        and multipliers.
        """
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
        """The penalty's own estimates lose digits as it stiffens, so they are fitted to
        the gradient.
        """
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
            # Where a row happens to be flat, its gradient would make the penalty a wall.
            change = optimality.row_sizes(point, lengths)
            value = optimality.positive_or(jnp.abs(point.rows), 0)
            new = (
                jnp.maximum(pull, least),
                weights / jnp.where(change < 1e-4 * value, value, change),
            )
            # Scales may not swing faster than the penalty tightens.
            anew = first | self._outgrew(units, state.opening, state.sample)
            sizes = [
                jnp.where(anew, a, jnp.clip(a, b / 5, b * 5))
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
