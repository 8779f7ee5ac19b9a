"""The state machine shared by every method that minimises a sequence of functions."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...inner.base import Position, Progress, Sample, StageFunction
from ...linalg.matrices import AbstractMatrix
from ...linalg.vectors import Rows, Scalar, largest, positive_or
from ...modelling.derivatives import linearise_by_differences
from ...modelling.kinks import Rounding
from ...modelling.model import Duals, Model, Point
from ...modelling.trees import flatten
from ...native.loops import select, when
from ...results import optimality
from ...results.optimality import KKT, Units
from ...results.status import RUNNING, Status
from ..base import Report, Start, inside_bounds, step_off, verdict
from . import estimates
from .appeals import Appeals, look_lower
from .audit import Finding
from .scaling import outgrew, rescale
from .stages import AbstractStages, Outcome, Scales, nears_ceiling
from .state import Flag, Local, State

# A function may have no derivative on a bound, so the start moves this share of its size inside.
# Under a barrier it moves as far as the default solver's does.
_PUSH, _BARRIER_PUSH = 1e-3, 0.1
# So many stages in a row that do not move the point are a stall.
_MOST_IDLE = 20
# Once the penalty rests, each stage is minimised this much more finely than the last.
_REFINEMENT = 1e-2
# Penalties lose their digits long before `has_diverged` holds. A solve that fails after a fall of
# this many times the objective's scale is taken to be unbounded.
_RUNAWAY = 1e8


class AbstractSequential(AbstractStages):
    """Each step tests the point, begins a stage if one has ended, and makes one iteration."""

    def init(self, model: Model, start: Start) -> State:
        warm = jnp.array(False) if start.warm is None else start.warm
        push = _BARRIER_PUSH if self.is_interior(model) else _PUSH
        x = inside_bounds(model, start.x, jnp.where(warm, 0, push))
        report, one = Report.blank(model, x), jnp.ones((), model.dtype)
        if start.duals is not None:
            report = report._replace(duals=select(warm, start.duals, report.duals))
        ones = jnp.ones(model.m, model.dtype)
        return State(
            report=report,
            sample=Sample(x, one, ones),
            stage=self.first_stage(model, Outcome(one, ones, ones, one, ones, warm, one), warm),
            scales=Scales(one, ones, jnp.ones_like(x), one, jnp.ones_like(x)),
            units=Units(jnp.ones_like(x), one),
            memory=self.inner.init(model, start.key),
            ended=jnp.array(True),
            opening=Sample(x, one, ones),
            first_objective=one,
            gradient=x,
            idle=report.stages,
            warm=warm,
            start=x,
            began=jnp.array(False),
            spent=report.stages,
            appeals=Appeals.none(Sample(x, one, ones)),
            runaway=jnp.array(False),
            runaway_below=jnp.zeros((), model.dtype),
        )

    def step(self, model: Model, state: State, tol: Scalar) -> State:
        report, first = state.report, state.first

        local = self._evaluate(model, state, tol)
        stage, scales = self._stage(model, state, local, tol)
        opening = select(state.ended, local.sample, state.opening)
        function = self.function(model, stage, scales, opening, tol)
        progress = self.inner.step(function, _position(state, local, tol), state.memory)
        duals, kkt = self._test(function, state, local, progress, tol)
        idle = _count_idle(model, state, scales)
        first_objective = jnp.where(first, local.point.objective, state.first_objective)
        status = self._status(model, state, local, progress, kkt, idle, first_objective, tol)
        finding = self._audit(function, local, duals, progress, status, tol)
        appeals = state.appeals.passing(local.sample, _is_feasible(model, local), first)
        appeals, status, progress = appeals.heard(
            finding, status, progress, self.uses_derivatives()
        )
        status = _with_evidence(model, local, status)
        if self.inner.is_second_order():
            appeals, progress = appeals.timed(self.accuracy(stage), state.ended, progress)
        retry, nearby = step_off(model, state.start, local.point, local.finite, report)

        ended = progress.ended | self.interrupts(model, stage, progress.sample.rows * scales.rows)
        if self.scaling and self.uses_derivatives():
            ended |= nears_ceiling(model, scales, opening, progress.sample)
        # A start that is far from feasibility shows that the solution is larger than its scale.
        violation = _relative_violation(model, local)
        scale, near = local.units.objective * jnp.maximum(violation, 1), violation < optimality.NEAR
        runaway_below = jnp.where(first, first_objective - _RUNAWAY * scale, state.runaway_below)
        return State(
            report=Report(
                *local.sample,
                duals,
                kkt,
                jnp.where(retry, RUNNING, status),
                iterations=report.iterations + (~first).astype(jnp.int32),
                stages=report.stages + ((first | state.began) & ~retry).astype(jnp.int32),
                evaluations=report.evaluations
                + local.evaluations
                + state.spent
                + finding.evaluations,
                parameter=jnp.where(first, stage.parameter, state.stage.parameter),
            ),
            sample=progress.sample._replace(x=jnp.where(retry, nearby, progress.sample.x)),
            stage=stage,
            scales=scales,
            units=local.units,
            memory=select(retry, state.memory, progress.memory),
            ended=ended | retry | (outgrew(local.units, opening, progress.sample) & self.scaling),
            opening=opening,
            first_objective=first_objective,
            gradient=local.point.gradient,
            idle=idle,
            warm=state.warm,
            start=state.start,
            began=state.closing,
            spent=jnp.where(retry, 0, progress.evaluations),
            appeals=appeals,
            runaway=state.runaway | (near & (local.point.objective < runaway_below)),
            runaway_below=runaway_below,
        )

    def concluded(self, model: Model, state: State) -> Report:
        report = state.report
        failed = (report.status == int(Status.max_steps)) | (report.status == int(Status.stalled))
        status = jnp.where(failed & state.runaway, int(Status.unbounded), report.status)
        report = report._replace(status=status)
        if self.uses_derivatives() or not model.form.kinks:
            return report
        # These solvers end on kinks without knowing it, and the derivative must know.
        x, zeros = state.report.x, jnp.zeros(model.form.kinks, model.dtype)
        sharp = model.rounded(Rounding.plain(zeros))
        sizes, distances = sharp.switch_sizes(x, state.units.lengths(x)), jnp.abs(sharp.switches(x))
        widths = jnp.maximum(distances, model.eps**0.5 * sizes)
        return report._replace(widths=jnp.where(distances < model.eps**0.33 * sizes, widths, 0))

    def _evaluate(self, model: Model, state: State, tol: Scalar) -> Local:
        """The derivatives and a rough test, with the multipliers of the last iteration's stage."""
        report, first = state.report, state.first
        last = self.function(model, state.stage, state.scales, state.opening, tol)
        slopes = last.slopes(state.sample)
        y = jnp.where(first, report.duals.rows, slopes.y / positive_or(slopes.weight, 1))
        steady, z = y, None
        if last.bounds is not None:
            # After a curved step, a stiff equality's slope is far from its multiplier.
            steady = jnp.where(model.is_ineq | jnp.isnan(state.memory.y), y, state.memory.y)
            z = last.bounds.derivatives(state.sample.x)[0]
        weight = jnp.where(first, 1, slopes.weight)
        point, hessian, count = self._derivatives(
            model, state, steady * positive_or(weight, 1), weight
        )
        units = when(first, lambda: optimality.first_units(model, point, hessian), state.units)
        curvature = estimates.curvature(
            model, units, point, hessian, weight, report.x, state.gradient, tol
        )
        _, kkt = estimates.tested(
            model, units, point, y, z, curvature, tol, self.uses_derivatives()
        )
        finite = optimality.is_finite(model, point, units.lengths(point.x))
        if hessian is not None:
            finite &= ~first | jnp.isfinite(jnp.sum(curvature))
        return Local(point, hessian, finite, y, z, slopes.stiffness, units, curvature, kkt, count)

    def _derivatives(
        self, model: Model, state: State, y: Rows, weight: Scalar
    ) -> tuple[Point, AbstractMatrix | None, Int[Array, ""]]:
        """Without derivatives, differences at the ends of stages give scales and multipliers."""
        first, x = state.first, state.sample.x
        if self.uses_derivatives():
            return *self.inner.evaluate(model, x, y, weight), jnp.ones((), jnp.int32)
        _, objective, rows = when(
            first, lambda: Sample(x, model.objective(x), model.rows(x)), state.sample
        )
        flat = estimates.without_slopes(model, x, objective, rows)
        point = when(state.ended, lambda: linearise_by_differences(model, x, objective, rows), flat)
        return point, None, first.astype(jnp.int32) + model.n * state.ended.astype(jnp.int32)

    def _stage(self, model: Model, state: State, local: Local, tol: Scalar) -> tuple[Any, Scales]:
        """The stage of this iteration: the next one, if the last has ended."""
        stage, scales = when(
            state.ended & (state.appeals.reopened | ~state.appeals.moved),
            lambda: self._advance(model, state, local, tol),
            (state.stage, state.scales),
        )
        if not self.inner.is_second_order():  # The others remember the function.
            return stage, scales
        stage = self.refit(model, stage, scales.applied(model, local.point.rows))
        return stage, scales._replace(lengths=local.units.lengths(local.point.x))

    def _advance(self, model: Model, state: State, local: Local, tol: Scalar) -> tuple[Any, Scales]:
        point, one = local.point, jnp.ones((), model.dtype)
        weights = jnp.ones(model.m, model.dtype)
        weights *= one if self.weights is None else flatten(self.weights, model.dtype)
        scale, of_rows = one, weights
        if self.scaling:
            accuracy = self.accuracy(state.stage) if self.is_interior(model) else None
            scale, of_rows = rescale(model, state, local, weights, accuracy)
        accurate = jnp.maximum(local.kkt.feasibility, local.kkt.complementarity) <= tol / 2
        resting = accurate & ~state.first & self.uses_derivatives()
        patience = jnp.where(resting, _REFINEMENT * state.scales.patience, 1)
        lengths = local.units.lengths(point.x)
        scales = Scales(scale, of_rows, lengths, patience, lengths)
        rows, conversion = scales.applied(model, point.rows), scale * of_rows
        again = state.appeals.restarted
        y = jnp.where(again, 0, local.y / conversion)
        outcome = Outcome(point.objective / scale, rows, y, scale, conversion, accurate, tol, again)
        stage = select(
            state.first | state.appeals.reopened,
            self.first_stage(model, outcome, state.warm | state.appeals.reopened),
            self.next_stage(model, state.stage, outcome),
        )
        return self.refit(model, stage, rows), scales

    def _test(
        self, function: StageFunction, state: State, local: Local, progress: Progress, tol: Scalar
    ) -> tuple[Duals, KKT]:
        """The optimality test, with the best multipliers to be had."""
        y = self._multipliers(function, state, local, progress)
        y = jnp.where(state.first & (local.kkt.error <= tol), local.y, y)
        exact = self.uses_derivatives()
        tested = estimates.tested(
            function.model, local.units, local.point, y, local.z, local.curvature, tol, exact
        )
        # Within a stage there are no differences, so the residuals are those of its start.
        return select(exact | state.ended, tested, (state.report.duals, state.report.kkt))

    def _multipliers(
        self, function: StageFunction, state: State, local: Local, progress: Progress
    ) -> Rows:
        """The penalty's own estimates lose digits as it stiffens, so they are fitted."""
        if progress.y is not None:
            return progress.y
        if not self.stores_matrices():
            return local.y
        if self.uses_derivatives():
            return estimates.fitted(function, local.point, local.y, local.stiffness)
        return when(
            state.ended,
            lambda: estimates.fitted_to_active(function, local.point),
            state.report.duals.rows,
        )

    def _audit(
        self,
        function: StageFunction,
        local: Local,
        duals: Duals,
        progress: Progress,
        status: Int[Array, ""],
        tol: Scalar,
    ) -> Finding:
        convex = progress.convex if self.uses_derivatives() else None
        return when(
            status == int(Status.success),
            lambda: look_lower(function, local.point, duals.rows, local.units, convex, tol),
            Finding.nothing(local.sample),
        )

    def _status(
        self,
        model: Model,
        state: State,
        local: Local,
        progress: Progress,
        kkt: KKT,
        idle: Int[Array, ""],
        first_objective: Scalar,
        tol: Scalar,
    ) -> Int[Array, ""]:
        point, units, accuracy = local.point, local.units, self.accuracy(state.stage)
        lengths = units.lengths(point.x)
        solved: Flag = state.closing & (kkt.feasibility <= tol) & (accuracy <= tol)
        if self.uses_derivatives():
            solved = (kkt.error <= tol) & ~jnp.asarray(progress.saddle)
            solved &= ~state.first | state.warm
        violation = _relative_violation(model, local)
        diverged = optimality.has_diverged(
            model, units, first_objective, state.report.objective, point
        )
        infeasible = estimates.seems_infeasible(model, point, local.y, lengths, units)
        # While variables still grow, the solution may only be far away.
        infeasible &= ~outgrew(units, state.opening, local.sample, 2)
        stop = self.stops(model, state.stage, state.opening, local.sample, state.scales)
        return verdict(
            (~local.finite, Status.nonfinite),
            (diverged & (violation < optimality.NEAR), Status.unbounded),
            (solved, Status.success),
            (state.closing & (local.kkt.feasibility > tol) & infeasible, Status.infeasible),
            (state.closing & stop, Status.stopped),
            (state.closing & ((accuracy < 10 * model.eps) | (idle > _MOST_IDLE)), Status.stalled),
        )


def _position(state: State, local: Local, tol: Scalar) -> Position:
    stationary = local.kkt.stationarity < jnp.sqrt(tol)
    stationary |= ~state.first & (state.report.kkt.stationarity < jnp.sqrt(tol))
    stiffness = jnp.where(state.first, 0, local.stiffness)
    return Position(local.point, local.hessian, state.ended, stiffness, stationary)


def _is_feasible(model: Model, local: Local) -> Flag:
    return (largest(model.violation(local.point.rows)) == 0) & local.finite


def _relative_violation(model: Model, local: Local) -> Scalar:
    sizes = optimality.row_sizes(local.point, local.units.lengths(local.point.x))
    return largest(model.violation(local.point.rows) / sizes)


def _with_evidence(model: Model, local: Local, status: Int[Array, ""]) -> Int[Array, ""]:
    lengths = local.units.lengths(local.point.x)
    proven = when(
        status == int(Status.infeasible),
        lambda: estimates.gradients_cancel(model, local.point, local.y, local.curvature, lengths),
        jnp.array(True),
    )
    return jnp.where(proven, status, int(Status.stalled))


def _count_idle(model: Model, state: State, scales: Scales) -> Int[Array, ""]:
    moved = largest(jnp.abs(state.sample.x - state.opening.x) / scales.lengths) > 10 * model.eps
    return jnp.where(
        state.ended & ~state.appeals.moved, jnp.where(moved, 0, state.idle + 1), state.idle
    )
