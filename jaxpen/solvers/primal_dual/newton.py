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

from ...linalg import condense, factor_with_shift, pinned, precision_of, saddle_push
from ...model import Model, Rows, Scalar, Vector, dot, largest
from ...optimality import positive_or
from .iterate import Iterate, Local, Phase, inverse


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


def next_barrier(
    model: Model, local: Local, restoring: Array, warm: Array | None, tol: Scalar
) -> Scalar:
    """The barrier parameter, which falls as fast as the iterate stays centred."""
    _, slack, y, z = local.iterate
    paired = jnp.concatenate([local.has_slack, model.bounded.ravel()])
    products = jnp.concatenate([slack * y, (local.gaps * z).ravel()])
    average = jnp.sum(products) / jnp.maximum(jnp.sum(paired.astype(model.dtype)), 1)
    # The rule of Vanderbei and Shanno's LOQO.
    spread = positive_or(average / jnp.min(jnp.where(paired, products, jnp.inf)), 1) - 1
    cut = 0.1 * jnp.minimum(0.05 * spread, 2) ** 3
    if warm is not None:  # A warm start is badly centred, yet near the solution.
        cut = jnp.where(warm, jnp.minimum(cut, local.kkt.error), cut)
    # Outrunning the other residuals jams the iterates against the boundary, and going far
    # below the tolerance only costs precision.
    force = local.point.gradient - local.point.jacobian.transpose_times(y) - z[0] + z[1]
    error = (
        largest(jnp.where(model.fixed, 0, jnp.abs(force) * local.lengths)) / local.sizes.objective
    )
    error = jnp.maximum(
        error, jnp.where(restoring, 0, largest(jnp.abs(local.residual) * (1 / local.row_sizes)))
    )
    cut = jnp.clip(1e-2 * tol / local.kkt.complementarity, cut, 1)
    return jnp.minimum(jnp.maximum(cut * average, 1e-2 * local.sizes.objective * error**2), average)


def newton_step(
    model: Model,
    local: Local,
    phase: Phase,
    barrier: Scalar,
    extra: Vector,
    damping: Scalar,
    last_shift: Scalar,
    may_escape: Array | bool,
    doubtful: Array,
    wanted: Array,
    tol: Scalar,
) -> Step:
    """The step towards the central path's point for `barrier`.

    `extra` is added to the Hessian's diagonal; `damping` is the least shift to use. At a
    `doubtful` stationary point, even zero curvature is reason to step aside.
    """
    (_, slack, y, z), jacobian, kkt = local.iterate, local.point.jacobian, local.kkt
    limits, scale = precision_of(model.dtype), local.sizes.objective
    per_y, per_gap = inverse(y, local.has_slack), inverse(local.gaps, model.bounded)
    delta = jnp.where(
        phase.restoring, 1 / phase.row_weights, limits.delta * local.row_sizes**2 * (1 / scale)
    )
    weights = inverse(slack * per_y + delta, model.present(local.point.rows))

    per_length = 1 / local.lengths
    # One dominant variable must not set the shift for all the others.
    metric = jnp.minimum(scale * per_length, 1e3 * local.sizes.force) * per_length
    stationary = kkt.stationarity < jnp.sqrt(tol)
    factor, shift = factor_with_shift(
        condense(local.hessian, jacobian, weights),
        pinned(model.fixed, jnp.sum(z * per_gap, 0) + extra),
        metric,
        damping,
        last_shift,
        stationary,
        wanted,
    )
    curved_down = shift > limits.flat + damping
    softest = jnp.min(factor.pivots / metric)
    suspect = curved_down | (doubtful & (softest < limits.flat))
    escaping = may_escape & suspect & stationary & (kkt.complementarity < jnp.sqrt(tol))
    push = saddle_push(escaping, jnp.where(curved_down, shift, softest) * metric * local.lengths)

    wanted_change = (
        barrier * per_y - local.residual - slack - jnp.where(phase.restoring, delta * y, 0)
    )
    pull = barrier * per_gap
    right = jacobian.transpose_times(y + weights * wanted_change) - local.point.gradient
    dx = jnp.where(model.fixed, 0, factor.solve(right + pull[0] - pull[1] + push))
    moved_rows = jacobian.times(dx)
    dy = weights * (wanted_change - moved_rows)
    ds = (barrier - slack * dy) * per_y - slack
    closing = -model.inward * dx * per_gap
    dz = pull - z + z * closing

    keep = jnp.clip(1 - kkt.error, 0.99, 1 - limits.margin)
    primal = jnp.maximum(largest(-ds * inverse(slack, local.has_slack)), largest(closing))
    dual = jnp.maximum(largest(-dy * per_y), largest(-dz * inverse(z, model.bounded)))
    room, dual_share = keep / jnp.maximum(primal, keep), keep / jnp.maximum(dual, keep)
    # A shifted matrix says little about how far to go.
    reach = jnp.where(shift > limits.least_shift, 3, 1e3).astype(model.dtype)
    share = jnp.minimum(room, reach / largest(jnp.abs(dx) * per_length))
    change = Iterate(
        share * dx, share * ds, jnp.where(model.is_ineq, dual_share, share) * dy, dual_share * dz
    )
    return Step(change, y + dy, moved_rows - ds, share, room, barrier, shift, curved_down, escaping)


def predicted_gain(local: Local, step: Step) -> Scalar:
    """The Newton decrement: about twice what the objective can still gain."""
    _, _, y, z = local.iterate
    force = local.point.gradient - local.point.jacobian.transpose_times(y) - z[0] + z[1]
    return jnp.abs(dot(force, step.change.x))
