"""Which constraints hold a solution in place.

A barrier method leaves every slack and multiplier a little above zero, so this takes a
judgement. It must not depend on units, nor on whether a limit is a row or a slack's bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..linalg.saddle_point import Face
from ..linalg.vectors import Rows
from ..modelling.model import Duals, Sides
from ..native.loops import when
from ..results import optimality
from .system import Linearised

# Further from its limit than this share of its size, a constraint is plainly inactive.
_CLEAR = 0.05
# A constraint is weakly active if neither its multiplier nor its slack keeps this share.
_DECIDED = 0.98


class Active(NamedTuple):
    rows: Bool[Array, " m"]
    bounds: Bool[Array, "2 n"]


def _joined(rows: Rows, bounds: Sides) -> Array:
    return jnp.concatenate([rows, bounds.ravel()])


class _Measures(NamedTuple):
    """For each inequality, then each bound, as shares."""

    slack: Array
    of_forces: Array
    """The multiplier's share of the forces on the variables that it touches."""
    of_energy: Array
    """Its share of the whole problem's, which is the smaller."""


def _measure(local: Linearised, duals: Duals) -> _Measures:
    model, point = local.model, local.point
    sizes = optimality.row_sizes(point, local.lengths)
    lengths, force = (jnp.stack([part] * 2) for part in (local.lengths, local.force))
    slack = jnp.where(model.is_ineq, jnp.maximum(point.rows, 0) / sizes, jnp.inf)
    gaps = jnp.where(model.bounded, model.gaps(point.x) / lengths, jnp.inf)
    leverage = point.jacobian.magnitudes().times(1 / local.force)
    return _Measures(
        _joined(slack, gaps),
        _joined(duals.rows * leverage, duals.bounds / force),
        _joined(duals.rows * sizes, duals.bounds * lengths) / local.energy,
    )


def _influence(local: Linearised) -> Array:
    """By what share a move to each bound would change a row's terms, or the variable's own."""
    model, point = local.model, local.point
    rate = optimality.term_shares(point)
    rate += local.hessian.magnitudes().times(local.lengths) / (local.force * local.lengths)
    return _joined(
        jnp.zeros_like(point.rows), jnp.where(model.bounded, model.gaps(point.x) * rate[None], 0)
    )


def _survival(local: Linearised, duals: Duals) -> Array:
    """The share of each multiplier that is left after a Newton step to a zero barrier.

    This is Tapia's indicator, which tends to 1 or 0 in any units and any spelling.
    """
    model, point, (y, z) = local.model, local.point, duals
    soft = model.is_ineq & (y > 0)
    slack = jnp.where(soft, jnp.maximum(point.rows, 0), 0)
    gaps = jnp.maximum(model.gaps(point.x), model.eps * local.lengths[None])
    stiffness = jnp.where(model.bounded, z / gaps, 0)
    compliance = jnp.where(soft, slack / y, 0)
    face = Face(model.fixed, soft | ~model.is_ineq)
    matrix = local.kkt_matrix(face, jnp.sum(stiffness, 0), compliance)
    dx, dy = jnp.split(matrix.solve(matrix.factor(), jnp.append(z[1] - z[0], slack)), [model.n])
    return _joined(1 + dy / y, -model.inward * jnp.stack([dx, dx]) / gaps)


def _pressing(duals: Duals) -> Bool[Array, "2 n"]:
    """A fixed variable follows whichever of its bounds presses on it."""
    lower, upper = duals.bounds
    return jnp.stack([lower >= upper, lower < upper])


def find_active(local: Linearised, duals: Duals, smoothed: bool) -> Active:
    """The equalities, and what presses harder than it is slack. A barrier holds every row."""
    model = local.model
    fixed = _pressing(duals) & model.fixed[None]
    if smoothed:
        return Active(model.present(local.point.rows), fixed)
    slack, of_forces, of_energy = _measure(local, duals)
    # A tiny variable may still matter: to a row with tiny terms, or through its own curvature.
    clear = (of_energy > 10 * slack) & (_influence(local) < _CLEAR)
    sure = clear | ((slack == 0) & (of_forces > 0))
    doubtful = ~sure & (jnp.maximum(of_forces, of_energy) > slack / 10) & (slack < _CLEAR)
    active = when(
        jnp.any(doubtful), lambda: sure | (doubtful & (_survival(local, duals) > 0.5)), sure
    )
    of_bounds = active[model.m :].reshape(2, -1) & _pressing(duals)
    return Active(active[: model.m] | ~model.is_ineq, of_bounds | fixed)


def any_weak(local: Linearised, duals: Duals) -> Bool[Array, ""]:
    """Whether some constraint has next to no slack and next to no multiplier."""
    slack, of_forces, _ = _measure(local, duals)
    survival, tiny = _survival(local, duals), local.model.eps**0.4
    # Where every term vanishes, as for `x**2` with `x >= 0`, no scale shows the slack to be small.
    undecided = (jnp.abs(survival - 0.5) < _DECIDED - 0.5) & (of_forces > 0)
    # After polishing, both are then only the rounding of numbers that were small already.
    model, point = local.model, local.point
    sizes = _joined(point.rows, model.gaps(point.x)), _joined(*duals)
    vanished = (jnp.maximum(*map(jnp.abs, sizes)) < model.eps**1.2) & (slack < jnp.inf)
    return jnp.any(undecided | vanished | (jnp.maximum(slack, of_forces) < tiny))
