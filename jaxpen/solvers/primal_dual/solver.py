"""The state machine. Each step evaluates one trial point, and accepts it or backs off."""

import jax.numpy as jnp

from ...hessians import AbstractHessian, Exact
from ...hessians.models import dropped_curvature
from ...linalg.matrices import Dense
from ...linalg.vectors import Scalar
from ...modelling.model import Duals, Model
from ...native.loops import select
from ...results import optimality
from ...results.optimality import KKT, Units
from ...results.status import RUNNING, Status
from ..base import AbstractSolver, Report, Start, inside_bounds, verdict
from .acceptance import Merit, judge, merit_for
from .barrier import next_barrier
from .conclusions import conclude
from .direction import Step, newton_step
from .iterate import Iterate, Local, Phase
from .recovery import back_off, change_phase, count_trouble
from .start import PUSH
from .state import Search, State
from .trial import evaluate

# A lane that has restarted so often is going round in circles.
_MOST_PHASES = 20
# For so many iterations, a warm start's barrier may fall faster than its centring allows.
_WARM_ITERATIONS = 5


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
        push = PUSH if start.warm is None else jnp.where(start.warm, model.eps, PUSH)
        x = inside_bounds(model, start.x, push)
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
        report, exact = state.report, self.hessian.has_constraint_curvature

        phase, local = evaluate(model, self.hessian, state, tol)
        local = local._replace(kkt=self._test(model, local, phase))
        good, cut = judge(
            model, state.search.merit, state.anchor, local, phase, report.parameter, state.fraction
        )
        barrier = self._barrier(model, state, local, phase, tol)
        step = self._direction(model, state, local, phase, barrier, tol)
        solved, infeasible = conclude(model, state, phase, local, step, exact, tol)
        accept = local.finite & (good | solved | infeasible | state.fresh | state.forced)
        diverged = accept & ~phase.restoring
        diverged &= optimality.has_diverged(model, phase.units, phase.first_objective, local.point)

        retreat = back_off(state, phase, step, accept, cut)
        trouble = count_trouble(state, local, step, accept, retreat.failed, tol)
        turn = change_phase(state, phase, local, accept, trouble, diverged, tol)
        status = verdict(
            (state.fresh & ~local.finite, Status.nonfinite),
            (accept & solved, Status.success),
            (accept & infeasible, Status.infeasible),
            (diverged & (local.relative(local.residual) < optimality.NEAR), Status.unbounded),
            (turn.restart & ~turn.restored & (report.stages >= _MOST_PHASES), Status.stalled),
        )

        report = select(accept | state.fresh, _reached(model, state, local, step), report)
        # Restoration's first Hessian lacked the multipliers, so the point is evaluated again.
        again = retreat.failed | (state.fresh & phase.restoring)
        return State(
            report._replace(
                status=status,
                stages=report.stages + state.fresh.astype(jnp.int32),
                evaluations=report.evaluations + 1,
            ),
            phase._replace(restoring=turn.restoring),
            select(accept, _search_along(model, state, local, phase, step), state.search),
            fraction=jnp.where(turn.restart | again, 0, jnp.where(accept, 1, retreat.fraction)),
            damping=jnp.where(turn.restart, 0, retreat.damping),
            trouble=jnp.where(turn.restart, 0, trouble),
            fresh=turn.restart,
            forced=again | (accept & step.escaping),
            warm=state.warm,
        )

    def _barrier(
        self, model: Model, state: State, local: Local, phase: Phase, tol: Scalar
    ) -> Scalar:
        early = state.report.iterations < _WARM_ITERATIONS
        warm = None if state.warm is None else state.warm & early
        return next_barrier(model, local, phase.restoring, warm, tol)

    def _test(self, model: Model, local: Local, phase: Phase) -> KKT:
        return local.kkt

    def _direction(
        self, model: Model, state: State, local: Local, phase: Phase, barrier: Scalar, tol: Scalar
    ) -> Step:
        report, search = state.report, state.search
        extra = jnp.zeros_like(report.x)
        if search.jacobian is not None:
            extra = dropped_curvature(
                report.x, search.jacobian, local.point, local.iterate.y, local.lengths
            )
        return newton_step(
            model,
            local,
            phase,
            barrier,
            extra,
            state.damping,
            search.shift,
            may_escape=~state.fresh & self.hessian.has_constraint_curvature,
            # A start on a symmetry can be stationary and flat, yet a maximum of higher order.
            doubtful=(report.iterations < 2) & (state.warm is None),
            wanted=local.finite & (report.status == RUNNING),
            tol=tol,
        )


def _reached(model: Model, state: State, local: Local, step: Step) -> Report:
    x, _, y, z = local.iterate
    return state.report._replace(
        x=x,
        objective=local.point.objective,
        rows=local.point.rows,
        duals=optimality.complete(model, local.point, Duals(y, z)),
        kkt=local.kkt,
        iterations=state.report.iterations + (~state.fresh).astype(jnp.int32),
        parameter=step.barrier,
    )


def _search_along(model: Model, state: State, local: Local, phase: Phase, step: Step) -> Search:
    weights = jnp.where(state.fresh, 0, state.search.merit.weights)
    merit = merit_for(model, local, phase, step, weights)
    jacobian = state.search.jacobian and local.point.jacobian
    return Search(local.iterate.slack, step.change, merit, step.room, step.shift, jacobian)
