"""Identify the active set at a solution.

A barrier method leaves every slack and multiplier a little above zero, so this is an estimate. It
must not depend on units, nor on whether a limit is a constraint or a slack variable's bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..control_flow import when
from ..linalg.saddle_point import Face
from ..linalg.vectors import Rows
from ..modelling.model import Duals, Sides
from ..results.units import constraint_sizes, term_shares
from .system import Linearised

# Further from its limit than this share of its size, a constraint is plainly inactive.
_CLEAR = 0.05
# A constraint is weakly active if neither its multiplier nor its slack keeps this share.
_DECIDED = 0.98


class Active(NamedTuple):
    constraints: Bool[Array, " m"]
    bounds: Bool[Array, "2 n"]


def _joined(constraints: Rows, bounds: Sides) -> Array:
    return jnp.concatenate([constraints, bounds.ravel()])


class _Measures(NamedTuple):
    """For each inequality, then each bound, as shares."""

    slack: Array
    of_gradient: Array
    """The multiplier's share of the terms in the Lagrangian's gradient, for its own variables."""
    of_objective: Array
    """Its share of the whole Lagrangian's change, which is the smaller."""


def _measure(local: Linearised, duals: Duals) -> _Measures:
    model, point = local.model, local.point
    sizes = constraint_sizes(point, local.lengths)
    lengths, gradient_terms = (
        jnp.stack([part] * 2) for part in (local.lengths, local.gradient_terms)
    )
    slack = jnp.where(model.is_ineq, jnp.maximum(point.constraints, 0) / sizes, jnp.inf)
    slacks = jnp.where(model.bounded, model.bound_slacks(point.x) / lengths, jnp.inf)
    shares_per_multiplier = point.jacobian.magnitudes().times(1 / local.gradient_terms)
    return _Measures(
        _joined(slack, slacks),
        _joined(duals.constraints * shares_per_multiplier, duals.bounds / gradient_terms),
        _joined(duals.constraints * sizes, duals.bounds * lengths) / local.objective_size,
    )


def _influence(local: Linearised) -> Array:
    """By what share a move to each bound changes a constraint's terms, or the variable's own."""
    model, point = local.model, local.point
    rate = term_shares(point)
    rate += local.hessian.magnitudes().times(local.lengths) / (local.gradient_terms * local.lengths)
    return _joined(
        jnp.zeros_like(point.constraints),
        jnp.where(model.bounded, model.bound_slacks(point.x) * rate[None], 0),
    )


def _tapia_indicator(local: Linearised, duals: Duals) -> Array:
    """The share of each multiplier that is left after a Newton step to a zero barrier.

    This is Tapia's indicator. It tends to 1 for an active constraint and to 0 for an inactive one.
    """
    model, point, (y, z) = local.model, local.point, duals
    paired = model.is_ineq & (y > 0)
    slack = jnp.where(paired, jnp.maximum(point.constraints, 0), 0)
    slacks = jnp.maximum(model.bound_slacks(point.x), model.eps * local.lengths[None])
    of_bounds = jnp.where(model.bounded, z / slacks, 0)
    dual_diagonal = jnp.where(paired, slack / y, 0)
    face = Face(model.fixed, paired | ~model.is_ineq)
    matrix = local.kkt_matrix(face, jnp.sum(of_bounds, 0), dual_diagonal)
    dx, dy = jnp.split(matrix.solve(matrix.factor(), jnp.append(z[1] - z[0], slack)), [model.n])
    return _joined(1 + dy / y, -model.inward * jnp.stack([dx, dx]) / slacks)


def _stronger_side(duals: Duals) -> Bool[Array, "2 n"]:
    """Of the two bounds of each variable, the one with the larger multiplier."""
    lower, upper = duals.bounds
    return jnp.stack([lower >= upper, lower < upper])


def find_active(local: Linearised, duals: Duals, smoothed: bool) -> Active:
    """The equalities, and the limits whose scaled multiplier is above their scaled slack.

    For a `smoothed` derivative every constraint counts.
    """
    model = local.model
    fixed = _stronger_side(duals) & model.fixed[None]
    if smoothed:
        return Active(model.present(local.point.constraints), fixed)
    slack, of_gradient, of_objective = _measure(local, duals)
    # A tiny variable may still matter: to a constraint with tiny terms, or through its own
    # curvature.
    clear = (of_objective > 10 * slack) & (_influence(local) < _CLEAR)
    sure = clear | ((slack == 0) & (of_gradient > 0))
    doubtful = ~sure & (jnp.maximum(of_gradient, of_objective) > slack / 10) & (slack < _CLEAR)
    active = when(
        jnp.any(doubtful), lambda: sure | (doubtful & (_tapia_indicator(local, duals) > 0.5)), sure
    )
    of_bounds = active[model.m :].reshape(2, -1) & _stronger_side(duals)
    return Active(active[: model.m] | ~model.is_ineq, of_bounds | fixed)


def any_weak(local: Linearised, duals: Duals) -> Bool[Array, ""]:
    """Whether strict complementarity fails: a slack and its multiplier are both nearly zero."""
    slack, of_gradient, _ = _measure(local, duals)
    indicator, tiny = _tapia_indicator(local, duals), local.model.eps**0.4
    # Where every term vanishes, as for `x**2` with `x >= 0`, no scale shows the slack to be small.
    undecided = (jnp.abs(indicator - 0.5) < _DECIDED - 0.5) & (of_gradient > 0)
    # After polishing, both are then only the rounding of numbers that were small already.
    model, point = local.model, local.point
    sizes = _joined(point.constraints, model.bound_slacks(point.x)), _joined(*duals)
    vanished = (jnp.maximum(*map(jnp.abs, sizes)) < model.eps**1.2) & (slack < jnp.inf)
    return jnp.any(undecided | vanished | (jnp.maximum(slack, of_gradient) < tiny))
