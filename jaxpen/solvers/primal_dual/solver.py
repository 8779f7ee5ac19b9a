"""The state machine. Each step evaluates one trial point, and accepts it or backs off."""

import jax.numpy as jnp

from ...hessians import AbstractHessian, Exact
from ...hessians.secant import blank_secant
from ...linalg import precision_of
from ...linalg.vectors import Scalar
from ...modelling.model import Model
from ...modelling.sparsity import Curvature
from ...native.loops import select
from ...results.optimality import KKT, Units
from ...results.status import RUNNING
from ..base import AbstractSolver, Report, Start, inside_bounds
from .acceptance import Merit, Record
from .advance import advance
from .barrier import next_barrier
from .conclusions import conclude
from .continuation import sharpen
from .direction import Step, newton_step
from .iterate import Iterate, Local, Phase
from .kinks import Kinks, bluntness, softness
from .recovery import recover
from .start import PUSH
from .state import Haven, Search, State
from .trial import evaluate

# For so many iterations, a warm start's barrier may fall faster than its centring allows.
_WARM_ITERATIONS = 5
# If only stationarity is wanting for so many steps, the barrier's own pull may be the cause, so
# it then falls to this share of where it would rest.
_LINGER, _DEEPER = 5, 1e-6


class PrimalDual(AbstractSolver):
    """The default solver: Newton's method on the primal-dual barrier conditions.

    It adapts to the user's units, leaves saddles, and falls back on minimising the
    violation when it cannot reach feasibility.

    Args:
        hessian: a model from `jaxpen.hessians`. Only with `Exact` does success also
            mean that the second-order conditions hold.
    """

    hessian: AbstractHessian = Exact()

    def sparsity(self) -> Curvature | None:
        return self.hessian.sparsity()

    def rounds_kinks(self) -> bool:
        return True

    def init(self, model: Model, start: Start) -> State:
        push = PUSH if start.warm is None else jnp.where(start.warm, model.eps, PUSH)
        x = inside_bounds(model, start.x, push)
        kinks, report = Kinks.sharp(model, x), Report.blank(model, x)
        still = Iterate(jnp.zeros_like(x), report.duals.rows, *report.duals)
        if start.duals is not None:
            report = report._replace(duals=select(start.warm, start.duals, report.duals))
        rows, zero, no = still.slack, jnp.zeros((), model.dtype), jnp.array(False)
        merit, secant = Merit(rows, rows, rows, *jnp.zeros((2, 2), model.dtype)), None
        if not self.hessian.has_constraint_curvature:
            stepped = model if kinks is None else model.rounded(kinks.rounding(zero))
            secant = blank_secant(stepped, self.hessian.curvature)
        return State(
            report=report._replace(widths=kinks and kinks.widths),
            phase=Phase(no, no, no, Units(still.x, zero), zero, rows, rows, zero),
            search=Search(rows, still, merit, zero, zero, secant),
            fraction=zero,
            damping=zero,
            softness=zero + precision_of(model.dtype).delta,
            trouble=report.iterations,
            fresh=~no,
            forced=no,
            warm=start.warm,
            haven=Haven(x, no),
            record=Record.none(model.dtype),
            kinks=kinks,
        )

    def step(self, model: Model, state: State, tol: Scalar) -> State:
        if state.kinks is not None:
            model = model.rounded(state.kinks.rounding(state.fraction))
        phase, local = evaluate(model, self.hessian, state, tol)
        local = local._replace(kkt=self._test(model, local, phase))
        barrier = self._barrier(model, state, local, phase, tol)
        step = self._direction(model, state, local, phase, barrier, tol)
        outcome = conclude(
            model, state, phase, local, step, self.hessian.has_constraint_curvature, tol
        )
        course = recover(model, state, phase, local, step, outcome, tol)
        course = sharpen(model, state, phase, local, step, outcome, course, tol)
        return advance(model, state, phase, local, step, outcome, course)

    def concluded(self, model: Model, state: State) -> Report:
        report = state.report
        if state.kinks is None:
            return report
        return report._replace(objective=model.objective(report.x), rows=model.rows(report.x))

    def _barrier(
        self, model: Model, state: State, local: Local, phase: Phase, tol: Scalar
    ) -> Scalar:
        early = state.report.iterations < _WARM_ITERATIONS
        warm = None if state.warm is None else state.warm & early
        level = bluntness(model, state.kinks, tol)
        aim = jnp.where(state.record.lingering > _LINGER, _DEEPER, 1) * tol
        return next_barrier(model, local, phase, warm, level, aim)

    def _test(self, model: Model, local: Local, phase: Phase) -> KKT:
        """The residuals that must vanish. `CentralPath` has others."""
        return local.kkt

    def _direction(
        self, model: Model, state: State, local: Local, phase: Phase, barrier: Scalar, tol: Scalar
    ) -> Step:
        report, search = state.report, state.search
        return newton_step(
            model,
            local,
            phase,
            barrier,
            softness(model, state.kinks, state.softness),
            state.damping,
            search.shift,
            may_escape=~state.fresh & self.hessian.has_constraint_curvature,
            # A start on a symmetry can be stationary and flat, yet a maximum of higher order.
            doubtful=(report.iterations < 2) & (state.warm is None),
            wanted=local.finite & (report.status == RUNNING),
            tol=tol,
        )
