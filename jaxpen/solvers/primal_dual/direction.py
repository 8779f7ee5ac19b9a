"""The Newton step on the regularised optimality conditions.

With slacks `s` and a small `delta` per row, the step solves

    (W + shift) dx - J^T dy - dz_lower + dz_upper = -(g - J^T y - z_lower + z_upper)
    J dx - ds + delta dy = -(c - s)
    (s + ds)(y + dy) = mu, and the same for each bound's gap and multiplier

by elimination down to one n-by-n positive definite matrix. `delta` keeps that matrix
finite and the step defined when constraints are dependent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...linalg import Factor, Shifting, condense, pinned, precision_of, saddle_push, with_shift
from ...linalg.vectors import Rows, Scalar, Vector, largest
from ...modelling.model import Model
from .iterate import Iterate, Local, Phase, inverse

# One dominant variable must not set the shift for all the others, so a variable's share of
# the shift is at most so many times its own forces.
_OWN_FORCES = 1e3
# The share of its distance to a boundary that a step may cover while far from the solution.
_TO_BOUNDARY = 0.99
# The longest step in variable sizes. A shifted matrix says little about how far to go.
_REACH, _SHIFTED_REACH = 1e3, 3


class Step(NamedTuple):
    change: Iterate
    """The step, already cut to stay inside the boundaries."""
    y: Rows
    """The multipliers that the whole step would reach."""
    row_change: Rows
    """The first-order change in the residuals over the whole step."""
    share: Scalar
    """The share of the whole primal step that `change` takes."""
    room: Scalar
    """The share that the boundaries allow."""
    barrier: Scalar
    shift: Scalar
    curved_down: Bool[Array, ""]
    escaping: Bool[Array, ""]
    """Whether the step was nudged off a saddle."""


def newton_step(
    model: Model,
    local: Local,
    phase: Phase,
    barrier: Scalar,
    softness: Scalar | float,
    damping: Scalar,
    last_shift: Scalar,
    may_escape: Array | bool,
    doubtful: Array,
    wanted: Array,
    tol: Scalar,
) -> Step:
    """The step towards the central path's point for `barrier`.

    `damping` is the least shift to use. At a
    `doubtful` stationary point, even zero curvature is reason to step aside.
    """
    limits, kkt = precision_of(model.dtype), local.kkt
    system = _eliminate(model, local, phase, barrier, softness)
    per_length = 1 / local.lengths
    metric = per_length * jnp.minimum(
        local.sizes.objective * per_length, _OWN_FORCES * local.sizes.force
    )
    stationary = kkt.stationarity < jnp.sqrt(tol)
    may_escape &= stationary & (kkt.complementarity < jnp.sqrt(tol))

    def solve(factor: Factor, shift: Scalar) -> tuple[Vector, Array]:
        softest = jnp.min(factor.pivots / metric)
        curved_down = shift > limits.flat + damping
        escaping = may_escape & (curved_down | (doubtful & (softest < limits.flat)))
        push = saddle_push(
            escaping, jnp.where(curved_down, shift, softest) * metric * local.lengths
        )
        return jnp.where(model.fixed, 0, factor.solve(system.right + push)), escaping

    if local.secant is None:
        matrix = condense(local.hessian, local.point.jacobian, system.weights)
        extra = jnp.zeros_like(metric)
    else:
        matrix, extra = local.secant.condensed(local.hessian, local.iterate.y, system.weights)
    (dx, escaping), shift = with_shift(
        matrix,
        pinned(model.fixed, system.diagonal + extra),
        Shifting(metric, damping, last_shift, stationary, wanted),
        solve,
        (metric, stationary),
    )
    curved_down = shift > limits.flat + damping
    whole, row_change = _recover(model, local, system, barrier, dx)
    change, share, room = _keep_inside(model, local, whole, shift)
    y = local.iterate.y + whole.y
    return Step(change, y, row_change, share, room, barrier, shift, curved_down, escaping)


class _System(NamedTuple):
    """`(W + J^T weights J + diagonal) dx = right`, and then `dy = weights (target - J dx)`."""

    weights: Rows
    diagonal: Vector
    right: Vector
    target: Rows


def _eliminate(
    model: Model, local: Local, phase: Phase, barrier: Scalar, softness: Scalar | float
) -> _System:
    _, slack, y, z = local.iterate
    per_y, per_gap = inverse(y, local.has_slack), inverse(local.gaps, model.bounded)
    delta = softness * local.row_sizes**2 * (1 / local.sizes.objective)
    give = phase.give(local, barrier)
    delta = give + jnp.where(phase.restoring, 0, delta)
    weights = inverse(slack * per_y + delta, model.present(local.point.rows))
    target = barrier * per_y - local.residual - slack - give * y
    pull = barrier * per_gap
    right = local.point.jacobian.transpose_times(y + weights * target) - local.point.gradient
    return _System(weights, jnp.sum(z * per_gap, 0), right + pull[0] - pull[1], target)


def _recover(
    model: Model, local: Local, system: _System, barrier: Scalar, dx: Vector
) -> tuple[Iterate, Rows]:
    """The whole step that goes with `dx`, and the change that it makes in the residuals."""
    _, slack, y, z = local.iterate
    per_gap, moved_rows = inverse(local.gaps, model.bounded), local.point.jacobian.times(dx)
    dy = system.weights * (system.target - moved_rows)
    ds = (barrier - slack * dy) * inverse(y, local.has_slack) - slack
    dz = barrier * per_gap - z + z * (-model.inward * dx[None] * per_gap)
    return Iterate(dx, ds, dy, dz), moved_rows - ds


def _keep_inside(
    model: Model, local: Local, whole: Iterate, shift: Scalar
) -> tuple[Iterate, Scalar, Scalar]:
    """The step cut short of the boundaries, the primal share taken, and the share they allow."""
    (_, slack, y, z), (dx, ds, dy, dz), limits = local.iterate, whole, precision_of(model.dtype)
    closing = -model.inward * dx[None] * inverse(local.gaps, model.bounded)
    primal = jnp.maximum(largest(-ds * inverse(slack, local.has_slack)), largest(closing))
    dual = jnp.maximum(
        largest(-dy * inverse(y, local.has_slack)), largest(-dz * inverse(z, model.bounded))
    )
    keep = jnp.clip(1 - local.kkt.error, _TO_BOUNDARY, 1 - limits.margin)
    room, dual_share = keep / jnp.maximum(primal, keep), keep / jnp.maximum(dual, keep)
    reach = jnp.where(shift > limits.least_shift, _SHIFTED_REACH, _REACH).astype(model.dtype)
    share = jnp.minimum(room, reach / largest(jnp.abs(dx) * (1 / local.lengths)))
    of_rows = jnp.where(model.is_ineq, dual_share, share)
    return Iterate(share * dx, share * ds, of_rows * dy, dual_share * dz), share, room
