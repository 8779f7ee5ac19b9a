"""Whether a trial point is a minimum, or a minimum of the violation that is infeasible."""

import jax.numpy as jnp

from ...linalg.vectors import Scalar, dot, largest
from ...modelling.model import Model
from .direction import Step
from .iterate import Local, Phase
from .state import Flag, State

# Restoration is stuck when its step would remove less than this share of the violation.
_STUCK = 1e-3


def conclude(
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
    error = jnp.maximum(kkt.stationarity, kkt.complementarity)
    stationary = error <= jnp.maximum(tol, 100 * model.eps)
    return solved, minimum & phase.restoring & (kkt.feasibility > tol) & stuck & stationary
