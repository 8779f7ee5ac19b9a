"""The evidence that each status needs."""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg import precision_of
from ...linalg.vectors import Flag, dot, largest
from ...modelling.model import Model
from ...results.failures import has_diverged
from ...results.sizes import AS_WRITTEN
from .direction import Direction
from .iterate import Evaluation
from .scaling import Scaling
from .settings import Settings
from .state import State


class Evidence(NamedTuple):
    """About an accepted point."""

    solved: Flag
    feasible: Flag
    """Whether it solves a problem with a constant objective, and the multipliers lag behind."""
    infeasible: Flag
    """Whether it is a local minimum of the violation, and that is not zero."""
    diverged: Flag


def examine(
    model: Model,
    settings: Settings,
    scaling: Scaling,
    state: State,
    at: Evaluation,
    direction: Direction,
    exact: bool,
) -> Evidence:
    """Only an `exact` Hessian can show a saddle."""
    kkt, tol, restoring = at.kkt, settings.tol, state.mode.restoring
    least_shift = precision_of(model.dtype).least_shift
    # A new phase has no multipliers yet, so its Hessian says nothing.
    informed = ~state.mode.first
    if state.mode.warm is not None:
        informed |= state.mode.warm & (state.report.evaluations == 0)
    if state.near is not None and exact:
        informed &= state.near
    minimum = informed & at.finite & ~direction.escaping & ~(direction.negative_curvature & exact)

    # A tiny gradient can still be far from the minimum along a flat direction, which Newton's
    # decrement shows. And a large constraint may pass the test while it could be met more closely.
    # If either is only noise, the next point passes as well, and makes no progress.
    decrement = jnp.abs(dot(at.lagrangian_gradient, direction.step.x))
    met = largest(model.violation(at.point.constraints)) <= AS_WRITTEN * tol
    # Derivatives at a weakly active constraint are only as exact as its complementarity.
    convex = direction.shift <= least_shift
    met &= (kkt.complementarity <= settings.barrier_floor**0.5 * tol) | ~convex
    again = state.report.kkt.error <= tol
    # A large decrement is taken for noise only after several such points.
    value, share = at.sizes.value, tol
    if state.near is not None:
        # A sum of squares has no offset, so its own value is its size. Damping hides the decrement.
        value = jnp.where(state.damping < least_shift, jnp.minimum(value, at.point.objective), 0)
        share = tol**1.5  # A fit is for its parameters, whose error is the decrement's root.
    small = decrement <= jnp.sqrt(tol) * value
    noise = (small & (state.progress.idle > 0)) | (state.progress.idle >= settings.progress_memory)
    spent = (decrement <= share * value) | (again & noise)
    settled = spent & (met | again)
    solved = minimum & ~restoring & (kkt.error <= tol) & settled

    # With a constant objective, any feasible point is a solution. Newton's steps go on while they
    # gain, since a small residual can hide a large error.
    idle = (state.report.kkt.feasibility <= tol) & met & (state.progress.idle > 0)
    idle |= state.mode.first & (state.report.stages > 0)
    feasible = at.finite & (kkt.feasibility <= tol) & idle & model.form.constant_objective

    # Restoration's step would remove next to nothing, and the barrier is not what stops it.
    violation = largest(model.violation(at.point.constraints) * scaling.per_constraint)
    removed = largest(jnp.abs(direction.residual_change) * scaling.per_constraint)
    stuck = removed <= settings.slow_share * jnp.minimum(violation, 1)
    stuck &= direction.barrier < settings.slow_share * scaling.objective * violation**2
    stationary = jnp.maximum(kkt.stationarity, kkt.complementarity) <= jnp.maximum(
        tol, 100 * model.eps
    )
    infeasible = minimum & restoring & (kkt.feasibility > tol) & stuck & stationary

    objectives = scaling.first_objective, state.report.objective
    diverged = at.finite & ~restoring & has_diverged(model, scaling.units, *objectives, at.point)
    return Evidence(solved, feasible, infeasible, diverged)
