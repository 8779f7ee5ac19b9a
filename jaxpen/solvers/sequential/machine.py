"""The state machine shared by every method that minimises a sequence of functions."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...control_flow import select, when
from ...inner.base import Position, Progress, Sample, StageFunction
from ...linalg.matrices import AbstractMatrix
from ...linalg.vectors import Flag, Rows, Scalar, largest, positive_or
from ...modelling.derivatives import linearise_by_differences
from ...modelling.kinks import KinkSmoothing
from ...modelling.model import Duals, Model, Point
from ...modelling.trees import flatten
from ...results import optimality
from ...results.failures import has_diverged, is_finite
from ...results.optimality import KKT
from ...results.status import RUNNING, Status, first_status
from ...results.units import Units, first_units
from ..base import Start
from ..report import Report
from ..starting_point import inside_bounds, step_off
from . import estimates
from .infeasibility import (
    is_feasible,
    relative_violation,
    seems_infeasible,
    with_evidence,
)
from .restarts import Restarts, check_second_order
from .scaling import outgrew, rescale
from .second_order import Finding
from .stages import AbstractStages, Outcome, Scales, nears_violation_limit
from .state import Local, State

# A function may have no derivative on a bound, so the start moves this share of its size inside.
# Under a barrier it moves as far as the default solver's does.
_PUSH, _BARRIER_PUSH = 1e-3, 0.1
# So many stages in a row that do not move the point are a stall.
_MOST_IDLE = 20
# Once `r` stays fixed, each stage is minimised this much more finely than the last.
_REFINEMENT = 1e-2
# Penalties lose their digits long before `has_diverged` holds. A solve that fails after a fall of
# this many times the objective's scale is taken to be unbounded.
_DIVERGENCE = 1e8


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
            stage_start=Sample(x, one, ones),
            first_objective=one,
            gradient=x,
            idle=report.stages,
            warm=warm,
            start=x,
            began=jnp.array(False),
            spent=report.stages,
            restarts=Restarts.none(Sample(x, one, ones)),
            diverging=jnp.array(False),
            diverging_below=jnp.zeros((), model.dtype),
        )

    def step(self, model: Model, state: State, tol: Scalar) -> State:
        report, first = state.report, state.first

        local = self._evaluate(model, state, tol)
        stage, scales = self._stage(model, state, local, tol)
        stage_start = select(state.ended, local.sample, state.stage_start)
        function = self.function(model, stage, scales, stage_start, tol)
        progress = self.inner.step(function, _position(state, local, tol), state.memory)
        duals, kkt = self._test(function, state, local, progress, tol)
        idle = _count_idle(model, state, scales)
        first_objective = jnp.where(first, local.point.objective, state.first_objective)
        status = self._status(model, state, local, progress, kkt, idle, first_objective, tol)
        finding = self._second_order(function, local, duals, progress, status, tol)
        restarts = state.restarts.with_point(local.sample, is_feasible(model, local), first)
        restarts, status, progress = restarts.after_checks(
            finding, status, progress, self.uses_derivatives()
        )
        status = with_evidence(model, local, status)
        if self.inner.is_second_order():
            restarts, progress = restarts.after_iteration(
                self.accuracy(stage), state.ended, progress
            )
        retry, nearby = step_off(model, state.start, local.point, local.finite, report)

        ended = progress.ended | self.interrupts(
            model, stage, progress.sample.constraints * scales.constraints
        )
        if self.scaling and self.uses_derivatives():
            ended |= nears_violation_limit(model, scales, stage_start, progress.sample)
        # A start that is far from feasibility shows that the solution is larger than its scale.
        violation = relative_violation(model, local)
        scale, near = local.units.objective * jnp.maximum(violation, 1), violation < optimality.NEAR
        diverging_below = jnp.where(
            first, first_objective - _DIVERGENCE * scale, state.diverging_below
        )
        outgrown = outgrew(local.units, stage_start, progress.sample) & self.scaling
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
            ended=ended | retry | outgrown,
            stage_start=stage_start,
            first_objective=first_objective,
            gradient=local.point.gradient,
            idle=idle,
            warm=state.warm,
            start=state.start,
            began=state.at_stage_end,
            spent=jnp.where(retry, 0, progress.evaluations),
            restarts=restarts,
            diverging=state.diverging | (near & (local.point.objective < diverging_below)),
            diverging_below=diverging_below,
        )

    def concluded(self, model: Model, state: State) -> Report:
        report = state.report
        failed = (report.status == int(Status.max_steps)) | (report.status == int(Status.stalled))
        status = jnp.where(failed & state.diverging, int(Status.unbounded), report.status)
        report = report._replace(status=status)
        if self.uses_derivatives() or not model.form.kinks:
            return report
        # These solvers end on kinks without knowing it, and the derivative must know.
        x, zeros = state.report.x, jnp.zeros(model.form.kinks, model.dtype)
        exact = model.smoothed(KinkSmoothing.plain(zeros))
        sizes, distances = exact.switch_sizes(x, state.units.lengths(x)), jnp.abs(exact.switches(x))
        widths = jnp.maximum(distances, model.eps**0.5 * sizes)
        return report._replace(widths=jnp.where(distances < model.eps**0.33 * sizes, widths, 0))

    def _evaluate(self, model: Model, state: State, tol: Scalar) -> Local:
        """The derivatives and a rough test, with the multipliers of the last iteration's stage."""
        report, first = state.report, state.first
        last = self.function(model, state.stage, state.scales, state.stage_start, tol)
        slopes = last.slopes(state.sample)
        y = jnp.where(first, report.duals.constraints, slopes.y / positive_or(slopes.weight, 1))
        steady, z = y, None
        if last.bounds is not None:
            # After a step off a curved equality, `h / r` is far from the multiplier.
            steady = jnp.where(model.is_ineq | jnp.isnan(state.memory.y), y, state.memory.y)
            z = last.bounds.derivatives(state.sample.x)[0]
        weight = jnp.where(first, 1, slopes.weight)
        point, hessian, count = self._derivatives(
            model, state, steady * positive_or(weight, 1), weight
        )
        units = when(first, lambda: first_units(model, point, hessian), state.units)
        curvature = estimates.curvature(
            model, units, point, hessian, weight, report.x, state.gradient, tol
        )
        _, kkt = estimates.tested(
            model, units, point, y, z, curvature, tol, self.uses_derivatives()
        )
        finite = is_finite(model, point, units.lengths(point.x))
        if hessian is not None:
            finite &= ~first | jnp.isfinite(jnp.sum(curvature))
        return Local(
            point, hessian, finite, y, z, slopes.penalty_curvature, units, curvature, kkt, count
        )

    def _derivatives(
        self, model: Model, state: State, y: Rows, weight: Scalar
    ) -> tuple[Point, AbstractMatrix | None, Int[Array, ""]]:
        """Without derivatives, differences at the ends of stages give scales and multipliers."""
        first, x = state.first, state.sample.x
        if self.uses_derivatives():
            return *self.inner.evaluate(model, x, y, weight), jnp.ones((), jnp.int32)
        _, objective, constraints = when(
            first, lambda: Sample(x, model.objective(x), model.constraints(x)), state.sample
        )
        flat = estimates.without_slopes(model, x, objective, constraints)
        point = when(
            state.ended, lambda: linearise_by_differences(model, x, objective, constraints), flat
        )
        return point, None, first.astype(jnp.int32) + model.n * state.ended.astype(jnp.int32)

    def _stage(self, model: Model, state: State, local: Local, tol: Scalar) -> tuple[Any, Scales]:
        """The stage of this iteration: the next one, if the last has ended."""
        stage, scales = when(
            state.ended & (state.restarts.penalty_reset | ~state.restarts.moved),
            lambda: self._advance(model, state, local, tol),
            (state.stage, state.scales),
        )
        if not self.inner.is_second_order():  # The others keep a memory of the function.
            return stage, scales
        stage = self.refit(model, stage, scales.applied(model, local.point.constraints))
        return stage, scales._replace(lengths=local.units.lengths(local.point.x))

    def _advance(self, model: Model, state: State, local: Local, tol: Scalar) -> tuple[Any, Scales]:
        point, one = local.point, jnp.ones((), model.dtype)
        weights = jnp.ones(model.m, model.dtype)
        weights *= one if self.weights is None else flatten(self.weights, model.dtype)
        scale, of_constraints = one, weights
        if self.scaling:
            accuracy = self.accuracy(state.stage) if self.is_interior(model) else None
            scale, of_constraints = rescale(model, state, local, weights, accuracy)
        accurate = jnp.maximum(local.kkt.feasibility, local.kkt.complementarity) <= tol / 2
        fixed = accurate & ~state.first & self.uses_derivatives()
        refinement = jnp.where(fixed, _REFINEMENT * state.scales.refinement, 1)
        lengths = local.units.lengths(point.x)
        scales = Scales(scale, of_constraints, lengths, refinement, lengths)
        constraints, conversion = scales.applied(model, point.constraints), scale * of_constraints
        again = state.restarts.from_start
        y = jnp.where(again, 0, local.y / conversion)
        outcome = Outcome(
            point.objective / scale, constraints, y, scale, conversion, accurate, tol, again
        )
        stage = select(
            state.first | state.restarts.penalty_reset,
            self.first_stage(model, outcome, state.warm | state.restarts.penalty_reset),
            self.next_stage(model, state.stage, outcome),
        )
        return self.refit(model, stage, constraints), scales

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
        """The penalty's slopes lose digits as `r` falls, so the multipliers are fitted."""
        if progress.y is not None:
            return progress.y
        if not self.stores_matrices():
            return local.y
        if self.uses_derivatives():
            return estimates.fitted(function, local.point, local.y, local.penalty_curvature)
        return when(
            state.ended,
            lambda: estimates.fitted_to_active(function, local.point),
            state.report.duals.constraints,
        )

    def _second_order(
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
            lambda: check_second_order(
                function, local.point, duals.constraints, local.units, convex, tol
            ),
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
        solved: Flag = state.at_stage_end & (kkt.feasibility <= tol) & (accuracy <= tol)
        if self.uses_derivatives():
            solved = (kkt.error <= tol) & ~jnp.asarray(progress.saddle)
            solved &= ~state.first | state.warm
        violation = relative_violation(model, local)
        diverged = has_diverged(model, units, first_objective, state.report.objective, point)
        infeasible = seems_infeasible(model, point, local.y, lengths, units)
        # While variables still grow, the solution may only be far away.
        infeasible &= ~outgrew(units, state.stage_start, local.sample, 2)
        stop = self.stops(model, state.stage, state.stage_start, local.sample, state.scales)
        return first_status(
            (~local.finite, Status.nonfinite),
            (diverged & (violation < optimality.NEAR), Status.unbounded),
            (solved, Status.success),
            (state.at_stage_end & (local.kkt.feasibility > tol) & infeasible, Status.infeasible),
            (state.at_stage_end & stop, Status.stopped),
            (
                state.at_stage_end & ((accuracy < 10 * model.eps) | (idle > _MOST_IDLE)),
                Status.stalled,
            ),
        )


def _position(state: State, local: Local, tol: Scalar) -> Position:
    stationary = local.kkt.stationarity < jnp.sqrt(tol)
    stationary |= ~state.first & (state.report.kkt.stationarity < jnp.sqrt(tol))
    penalty_curvature = jnp.where(state.first, 0, local.penalty_curvature)
    return Position(local.point, local.hessian, state.ended, penalty_curvature, stationary)


def _count_idle(model: Model, state: State, scales: Scales) -> Int[Array, ""]:
    moved = largest(jnp.abs(state.sample.x - state.stage_start.x) / scales.lengths) > 10 * model.eps
    return jnp.where(
        state.ended & ~state.restarts.moved, jnp.where(moved, 0, state.idle + 1), state.idle
    )
