"""The state machine. Each step evaluates one trial point, and accepts it or backs off."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ... import optimality
from ...hessians import AbstractHessian, Exact, dropped_curvature
from ...loops import when
from ...matrices import AbstractMatrix, Dense
from ...model import Duals, Model, Rows, Scalar, largest
from ...optimality import KKT, Units
from ...status import RUNNING, Status
from ...trees import select
from ..base import AbstractSolver, Report, Start, verdict
from .iterate import Iterate, Local, Phase, barrier_gaps
from .merit import Merit, judge, merit_for
from .newton import Step, newton_step, next_barrier, predicted_gain
from .start import begin_phase, inside_bounds

# Trouble counts short or failed steps in a row. At these levels an infeasible lane turns
# to restoration, and any lane restarts from the central path.
RESTORE_AT, RESTART_AT = 4, 12
MAX_PHASES = 20


class Search(NamedTuple):
    """A line search from the last accepted point."""

    slack: Rows
    change: Iterate
    merit: Merit
    room: Scalar
    shift: Scalar
    jacobian: AbstractMatrix | None
    """Kept only to estimate the curvature that an approximate Hessian drops."""


class State(NamedTuple):
    report: Report
    phase: Phase
    search: Search
    fraction: Scalar
    """The share of `search.change` to try next."""
    damping: Scalar
    trouble: Int[Array, ""]
    fresh: Bool[Array, ""]
    """Whether the next step begins a phase."""
    forced: Bool[Array, ""]
    """Whether the next trial is accepted whatever its merit."""
    warm: Bool[Array, ""] | None


class PrimalDual(AbstractSolver):
    """The default solver: Newton's method on the primal-dual barrier conditions.

    It adapts to the user's units, leaves saddles, and falls back on minimising the
    violation when it cannot reach feasibility.

    Args:
        hessian: a model from `jaxpen.hessians`. Only with `Exact` does success also
            mean that the second-order conditions hold.
    """

    hessian: AbstractHessian = Exact()

    def init(self, model: Model, start: Start) -> State:
        x = inside_bounds(model, start.x, False if start.warm is None else start.warm)
        report = Report.blank(model, x)
        still = Iterate(jnp.zeros_like(x), report.duals.rows, *report.duals)
        if start.duals is not None:
            report = report._replace(duals=select(start.warm, start.duals, report.duals))
        rows, zero, no = still.slack, jnp.zeros((), model.dtype), jnp.array(False)
        merit = Merit(rows, rows, rows, *jnp.zeros((2, 2), model.dtype))
        exact = self.hessian.has_constraint_curvature
        jacobian = None if exact else Dense(jnp.zeros((model.m, model.n), model.dtype))
        phase = Phase(no, Units(still.x, zero), zero, rows, zero)
        search = Search(rows, still, merit, zero, zero, jacobian)
        return State(report, phase, search, zero, zero, report.iterations, ~no, no, start.warm)

    def step(self, model: Model, state: State, tol: Scalar) -> State:
        report, search = state.report, state.search
        anchor = Iterate(report.x, search.slack, report.duals.rows, report.duals.bounds)
        phase, local, finite = self._evaluate(model, state, anchor, tol)

        good, cut = judge(
            model, search.merit, anchor, local, phase, report.parameter, state.fraction
        )
        violation = phase.violation(model, local.point.rows)
        relative = largest(jnp.abs(local.residual) * (1 / local.row_sizes))
        # The ceiling means nothing for rows that have outgrown their first scale.
        outgrown = relative < jnp.clip(0.1 * violation, 1e-3, 0.1)
        good &= phase.restoring | (violation <= phase.ceiling) | outgrown

        extra = jnp.zeros_like(report.x)
        if search.jacobian is not None:
            extra = dropped_curvature(
                report.x, search.jacobian, local.point, local.iterate.y, local.lengths
            )
        step = newton_step(
            model,
            local,
            phase,
            self._barrier(model, state, local, phase, tol),
            extra,
            state.damping,
            search.shift,
            may_escape=~state.fresh & self.hessian.has_constraint_curvature,
            # A start on a symmetry can be stationary and flat, yet a maximum of higher order.
            doubtful=(report.iterations < 2) & (state.warm is None),
            wanted=finite & (report.status == RUNNING),
            tol=tol,
        )
        solved, infeasible = self._conclusions(model, state, phase, local, step, violation, tol)
        accept = finite & (good | solved | infeasible | state.fresh | state.forced)
        diverged = (
            accept
            & ~phase.restoring
            & optimality.has_diverged(model, phase.units, phase.first_objective, local.point)
        )

        # Back off. A search that gets nowhere is redone with a stiffer matrix.
        length = largest(jnp.abs(search.change.x) * (1 / phase.units.lengths(report.x)))
        fraction = jnp.minimum(cut * state.fraction, 1 / length)
        hopeless = (
            (fraction * jnp.maximum(length, 1) < 1e-3)
            | (length > 100)
            | (search.merit.slope[0] == 0)
        )
        failed = ~accept & (hopeless | jnp.isnan(fraction))
        eased = jnp.where(state.damping > 1e-6, 0.1 * state.damping, 0)
        damping = jnp.where(accept & (state.fraction == 1), eased, state.damping)
        wild = accept & (step.share < 0.1 * step.room)
        damping = jnp.where(wild, jnp.maximum(10 * step.shift, 1e-4), damping)
        damping = jnp.where(failed, jnp.maximum(100 * damping, 1e-3), damping)

        # Count trouble, and change phase.
        left = largest(jnp.abs(local.residual + step.row_change) * (1 / local.row_sizes))
        feasible = local.kkt.feasibility <= tol
        inconsistent = (left > 0.9 * relative) & ~feasible & ~phase.restoring
        slow = inconsistent | (~state.fresh & ~state.forced & (state.fraction * search.room < 0.02))
        trouble = jnp.where(accept & ~slow & ~state.forced, 0, state.trouble)
        trouble = jnp.where(failed, trouble + 3, trouble + (accept & slow).astype(trouble.dtype))
        far = jnp.where(accept, local.kkt.feasibility, report.kkt.feasibility) > tol
        enter = ~phase.restoring & far & ((trouble >= RESTORE_AT) | diverged)
        leave = (
            phase.restoring
            & accept
            & ~state.fresh
            & ((violation <= 0.1 * phase.ceiling) | feasible)
        )
        restart = enter | leave | (trouble >= RESTART_AT)

        status = verdict(
            (state.fresh & ~finite, Status.nonfinite),
            (accept & solved, Status.success),
            (accept & infeasible, Status.infeasible),
            (diverged & (relative < 1e-3), Status.unbounded),
            (restart & ~leave & (report.stages >= MAX_PHASES), Status.stalled),
        )
        x, slack, y, z = local.iterate
        reached = report._replace(
            x=x,
            objective=local.point.objective,
            rows=local.point.rows,
            duals=optimality.complete(model, local.point, Duals(y, z)),
            kkt=local.kkt,
            iterations=report.iterations + (~state.fresh).astype(jnp.int32),
            parameter=step.barrier,
        )
        weights = jnp.where(state.fresh, 0, search.merit.weights)
        jacobian = search.jacobian and local.point.jacobian
        onward = Search(
            slack,
            step.change,
            merit_for(model, local, phase, step, weights),
            step.room,
            step.shift,
            jacobian,
        )
        report = select(accept | state.fresh, reached, report)._replace(
            status=status,
            stages=report.stages + state.fresh.astype(jnp.int32),
            evaluations=report.evaluations + 1,
        )
        # Restoration's first Hessian lacked the multipliers, so the point is evaluated again.
        again = failed | (state.fresh & phase.restoring)
        return State(
            report,
            phase._replace(restoring=(phase.restoring | enter) & ~leave),
            select(accept, onward, search),
            fraction=jnp.where(restart | again, 0, jnp.where(accept, 1, fraction)),
            damping=jnp.where(restart, 0, damping),
            trouble=jnp.where(restart, 0, trouble),
            fresh=restart,
            forced=again | (accept & step.escaping),
            warm=state.warm,
        )

    def _evaluate(
        self, model: Model, state: State, anchor: Iterate, tol: Scalar
    ) -> tuple[Phase, Local, Bool[Array, ""]]:
        """The one call of the user's functions, and the optimality test."""
        phase, first = state.phase, state.report.evaluations == 0
        x, slack, y, z = jax.tree.map(
            lambda a, change: jnp.where(state.fraction > 0, a + state.fraction * change, a),
            anchor,
            state.search.change,
        )
        y = jnp.where(state.fresh & ~first, 0, y)
        trial = Iterate(model.clip(x), slack, y, jnp.where(model.bounded, z, 0))
        weight = (~phase.restoring).astype(model.dtype)
        point, hessian = self.hessian(model, trial.x, y, weight)
        warm = False if state.warm is None else state.warm
        phase, (x, slack, y, z) = when(
            state.fresh,
            lambda: begin_phase(model, phase, point, hessian, trial, state.report.stages, warm),
            (phase, trial),
        )

        present = model.present(point.rows)
        has_slack = model.is_ineq & present
        # Raising a slack to its row lowers both the barrier and the residual.
        slack = jnp.where(has_slack, jnp.maximum(slack, point.rows), 0)
        y = jnp.where(present, y, 0)
        lengths = phase.units.lengths(x)
        curvature = hessian.magnitudes().times(
            optimality.curvature_reach(model, phase.units, x, tol)
        )
        finite = optimality.is_finite(model, point, lengths) & jnp.isfinite(jnp.sum(curvature))
        point = point._replace(gradient=weight * point.gradient)
        sizes = optimality.sizes_at(model, phase.units, point, y, curvature, tol)
        row_sizes = optimality.row_sizes(point, lengths)
        # Aiming a rounding error inside makes the answer feasible as computed.
        residual = point.rows - slack - jnp.where(has_slack, model.eps * row_sizes, 0)
        local = Local(
            Iterate(x, slack, y, z),
            point,
            hessian,
            has_slack,
            jnp.where(present, residual, 0),
            barrier_gaps(model, x),
            lengths,
            row_sizes,
            sizes,
            optimality.measure(model, point, Duals(y, z), sizes),
        )
        return phase, local._replace(kkt=self._test(model, local, phase)), finite

    def _barrier(
        self, model: Model, state: State, local: Local, phase: Phase, tol: Scalar
    ) -> Scalar:
        warm = None if state.warm is None else state.warm & (state.report.iterations < 5)
        return next_barrier(model, local, phase.restoring, warm, tol)

    def _test(self, model: Model, local: Local, phase: Phase) -> KKT:
        return local.kkt

    def _conclusions(
        self,
        model: Model,
        state: State,
        phase: Phase,
        local: Local,
        step: Step,
        violation: Scalar,
        tol: Scalar,
    ) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether the trial is a minimum, or a minimum of the violation that is infeasible."""
        kkt = local.kkt
        # A fresh phase has no multipliers yet, so its Hessian says nothing.
        informed = (
            ~state.fresh
            if state.warm is None
            else ~state.fresh | (state.warm & (state.report.evaluations == 0))
        )
        minimum = (
            informed & ~step.escaping & ~(step.curved_down & self.hessian.has_constraint_curvature)
        )
        # A tiny gradient can still be far from the minimum along a flat direction.
        spent = (predicted_gain(local, step) <= tol * local.sizes.value) | (state.trouble > 0)
        solved = minimum & ~phase.restoring & (kkt.error <= tol) & spent
        stuck = largest(jnp.abs(step.row_change) * phase.row_scale) <= 1e-3 * violation
        stationary = jnp.maximum(kkt.stationarity, kkt.complementarity) <= jnp.maximum(
            tol, 100 * model.eps
        )
        return solved, minimum & phase.restoring & (kkt.feasibility > tol) & stuck & stationary
