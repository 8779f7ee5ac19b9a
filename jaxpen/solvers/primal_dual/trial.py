"""The trial point: the one call of the user's functions in a step, and the optimality test."""

import jax
import jax.numpy as jnp

from ...hessians import AbstractHessian
from ...linalg.vectors import Scalar
from ...modelling.model import Duals, Model
from ...native.loops import when
from ...results import optimality
from .iterate import Iterate, Local, Phase, barrier_gaps
from .start import begin_phase
from .state import State


def next_trial(model: Model, state: State) -> tuple[Iterate, Scalar]:
    """Where the next step evaluates the functions, and the objective's weight there."""
    x, slack, y, z = jax.tree.map(
        lambda a, change: jnp.where(state.fraction > 0, a + state.fraction * change, a),
        state.anchor,
        state.search.change,
    )
    # A later phase finds its own multipliers; the first may have a warm start's.
    y = jnp.where(state.fresh & (state.report.stages > 0), 0, y)
    trial = Iterate(model.clip(x), slack, y, jnp.where(model.bounded, z, 0))
    return trial, (~state.phase.restoring).astype(model.dtype)


def evaluate(
    model: Model, hessian_model: AbstractHessian, state: State, tol: Scalar
) -> tuple[Phase, Local]:
    """Everything at the line search's next point, where a fresh phase also takes its scales."""
    trial, weight = next_trial(model, state)
    point, hessian = hessian_model(model, trial.x, trial.y, weight)
    warm = False if state.warm is None else state.warm
    phase, (x, slack, y, z) = when(
        state.fresh,
        lambda: begin_phase(model, state.phase, point, hessian, trial, state.report.stages, warm),
        (state.phase, trial),
    )

    present = model.present(point.rows)
    has_slack = model.is_ineq & present
    # Raising a slack to its row lowers both the barrier and the residual.
    slack = jnp.where(has_slack, jnp.maximum(slack, point.rows), 0)
    y = jnp.where(present, y, 0)
    lengths = phase.units.lengths(x)
    curvature = hessian.magnitudes().times(optimality.curvature_reach(model, phase.units, x, tol))
    finite = optimality.is_finite(model, point, lengths) & jnp.isfinite(jnp.sum(curvature))
    point = point._replace(gradient=weight * point.gradient)
    sizes = optimality.sizes_at(model, phase.units, point, y, curvature, tol)
    row_sizes = optimality.row_sizes(point, lengths)
    # Aiming a rounding error inside makes the answer feasible as computed.
    residual = point.rows - slack - jnp.where(has_slack, model.eps * row_sizes, 0)
    return phase, Local(
        iterate=Iterate(x, slack, y, z),
        point=point,
        hessian=hessian,
        finite=finite,
        has_slack=has_slack,
        residual=jnp.where(present, residual, 0),
        gaps=barrier_gaps(model, x),
        lengths=lengths,
        row_sizes=row_sizes,
        violation=phase.violation(model, point.rows),
        sizes=sizes,
        kkt=optimality.measure(model, point, Duals(y, z), sizes),
        secant=state.search.secant and state.search.secant.moved_to(point, y, lengths),
    )
