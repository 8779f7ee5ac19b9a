"""The trial point: the one call of the user's functions in a step, and the optimality test."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...active_set import Iterate, Pairs
from ...control_flow import select, when
from ...hessians import AbstractHessian, Exact
from ...linalg.vectors import Scalar
from ...modelling.model import Duals, Model, Point
from ...modelling.squares import differentiate_squares
from ...results import optimality
from ...results.failures import is_finite
from ...results.sizes import curvature_reach, sizes_at
from ...results.units import constraint_sizes
from .initialisation import cold_iterate, warm_iterate
from .iterate import Evaluation, bound_slacks
from .scaling import Scaling, objective_change, rescaled
from .settings import Settings
from .state import State


def next_trial(model: Model, state: State) -> tuple[Iterate, Scalar]:
    """Where the next step evaluates the functions, and the objective's weight there."""
    fraction, whole = state.fraction, jnp.ones_like(state.fraction)
    # An inequality's multiplier takes its whole step, as in IPOPT. If it is far too small, so is
    # the Hessian, and every later step would be too long as well.
    shares = Iterate(fraction, fraction, jnp.where(model.is_ineq, whole, fraction), fraction)
    x, slack, y, z = jax.tree.map(
        lambda a, share, change: jnp.where(fraction > 0, a + share * change, a),
        state.iterate,
        shares,
        state.search.step,
    )
    # A phase finds its own multipliers, unless it has a warm start's.
    y = jnp.where(state.mode.first & state.mode.cold, 0, y)
    x = jnp.where(state.mode.first, state.origin, x)
    trial = Iterate(model.clip(x), slack, y, jnp.where(model.bounded, z, 0))
    return trial, (~state.mode.restoring).astype(model.dtype)


class Sampled(NamedTuple):
    """The user's functions at a trial point."""

    trial: Iterate
    weight: Scalar
    point: Point
    hessian: Any


def sample(model: Model, hessian_model: AbstractHessian, state: State) -> Sampled:
    trial, weight = next_trial(model, state)
    weights = trial.y
    if model.form.constant_objective:
        # The equalities' true multipliers are zero, so this is Newton's method on the equations.
        weights = jnp.where(model.is_ineq | state.mode.restoring, weights, 0)
    if state.near is not None and isinstance(hessian_model, Exact):
        point, hessian = differentiate_squares(
            model, trial.x, hessian_model.curvature, weights, weight, state.near
        )
    else:
        point, hessian = hessian_model(model, trial.x, weights, weight)
    return Sampled(trial, weight, point, hessian)


def evaluate(
    model: Model, settings: Settings, state: State, sampled: Sampled
) -> tuple[Scaling, Evaluation]:
    """Everything at the trial point, where a new phase also takes its scaling."""
    trial, weight, point, hessian = sampled

    def begin() -> tuple[Scaling, Iterate]:
        first, restoring, warm = state.report.stages == 0, state.mode.restoring, state.mode.warm
        scaling = rescaled(model, settings, state.scaling, point, hessian, first, warm, restoring)
        iterate = cold_iterate(model, settings, scaling, point, restoring)
        if warm is not None:
            barrier = jnp.where(first, model.eps**1.5 * scaling.objective, state.report.parameter)
            given = warm_iterate(model, scaling, point, Duals(trial.y, trial.z), barrier)
            iterate = select(warm, given, iterate)
        return scaling, iterate

    scaling, (x, slack, y, z) = when(state.mode.first, begin, (state.scaling, trial))

    present, units, tol = model.present(point.constraints), scaling.units, settings.tol
    has_slack = model.is_ineq & present
    # The slack reset: a constraint that holds with room to spare has no residual.
    reset = (point.constraints > settings.slack_reset * slack) & jnp.logical_not(
        state.mode.mehrotra
    )
    slack = jnp.where(reset, point.constraints, slack)
    slack, y = jnp.where(has_slack, slack, 0), jnp.where(present, y, 0)
    lengths = scaling.lengths(x)
    curvature = hessian.magnitudes().times(curvature_reach(model, units, x, tol))
    finite = is_finite(model, point, lengths) & jnp.isfinite(jnp.sum(curvature))
    point = point._replace(gradient=weight * point.gradient)
    sizes = sizes_at(model, units, point, y, curvature, tol)
    of_constraints = constraint_sizes(point, lengths)
    # Aiming a rounding error inside makes the answer feasible as computed.
    residual = point.constraints - slack - jnp.where(has_slack, model.eps * of_constraints, 0)
    # The multipliers may be huge, so they count only up to the objective's first size.
    objective_size = jnp.maximum(
        objective_change(model, point, lengths), jnp.minimum(units.objective, sizes.objective)
    )
    return scaling, Evaluation(
        iterate=Iterate(x, slack, y, z),
        point=point,
        hessian=hessian,
        secant=state.secant and state.secant.moved_to(point, y, lengths),
        finite=finite,
        paired=Pairs(has_slack, model.bounded),
        bound_slacks=bound_slacks(model, x),
        residual=jnp.where(present, residual, 0),
        lengths=lengths,
        constraint_sizes=of_constraints,
        objective_size=objective_size,
        sizes=sizes,
        kkt=optimality.measure(model, point, Duals(y, z), sizes),
    )
