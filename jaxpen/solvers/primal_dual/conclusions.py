"""Whether a trial point is accepted, and whether it ends the solve."""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.vectors import Scalar, dot, largest
from ...modelling.model import Model
from ...results.optimality import has_diverged
from .acceptance import judge
from .direction import Step
from .iterate import Local, Phase
from .state import Flag, State

# Restoration is stuck when its step would remove less than this share of the violation.
_STUCK = 1e-3
# A row is flat if moving every variable by its own size mends less than this share of it.
_FLAT = 0.2


class Outcome(NamedTuple):
    accept: Flag
    cut: Scalar
    """The share of a refused trial's step to try next."""
    solved: Flag
    infeasible: Flag
    """Whether it is a minimum of the violation, and that is not zero."""
    diverged: Flag


def conclude(
    model: Model, state: State, phase: Phase, local: Local, step: Step, exact: bool, tol: Scalar
) -> Outcome:
    merit, barrier = state.search.merit, state.report.parameter
    good, cut = judge(
        model, merit, state.anchor, local, phase, barrier, state.fraction, state.record.wary
    )
    lost = _fell_off(model, state, local) & ~phase.restoring
    solved, infeasible = _is_minimum(model, state, phase, local, step, exact, tol)
    accept = local.finite & ((good & ~lost) | solved | infeasible | state.fresh | state.forced)
    diverged = has_diverged(model, phase.units, phase.first_objective, local.point)
    diverged &= accept & ~phase.restoring
    return Outcome(
        accept, jnp.where(lost, 0.5, cut), accept & solved, accept & infeasible, diverged
    )


def _fell_off(model: Model, state: State, local: Local) -> Flag:
    """Whether the trial is far more infeasible than the anchor, in a row too flat to lead back."""
    violation = model.violation(local.point.rows)
    flat = local.point.jacobian.magnitudes().times(local.lengths) < _FLAT * violation
    return jnp.any(flat & (violation > 2 * model.violation(state.report.rows)))


def _is_minimum(
    model: Model, state: State, phase: Phase, local: Local, step: Step, exact: bool, tol: Scalar
) -> tuple[Flag, Flag]:
    """Solved, and infeasible. Only an `exact` Hessian can show a saddle."""
    kkt = local.kkt
    # A fresh phase has no multipliers yet, so its Hessian says nothing.
    informed = ~state.fresh
    if state.warm is not None:
        informed |= state.warm & (state.report.evaluations == 0)
    minimum = informed & ~step.escaping & ~(step.curved_down & exact)
    # A tiny gradient can still be far from the minimum along a flat direction.
    decrement = jnp.abs(dot(local.imbalance, step.change.x))
    spent = (decrement <= tol * local.sizes.value) | (state.trouble > 0)
    solved = minimum & ~phase.restoring & (kkt.error <= tol) & spent

    stuck = largest(jnp.abs(step.row_change) * phase.row_scale) <= _STUCK * local.violation
    stuck &= phase.outweighs(step.barrier, local)
    error = jnp.maximum(kkt.stationarity, kkt.complementarity)
    stationary = error <= jnp.maximum(tol, 100 * model.eps)
    return solved, minimum & phase.restoring & (kkt.feasibility > tol) & stuck & stationary
