"""The barrier update."""

import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.vectors import Scalar, largest, positive_or
from ...modelling.model import Model
from .iterate import Local, Phase

# Outrunning the other residuals jams the iterates against the boundary, so the barrier stays
# above this share of their square.
_LAG = 1e-2
# Going below this share of the tolerance only costs precision.
_OVERSHOOT = 1e-2
# A penalty that stiffens faster than this leaves the iterate far from its minimiser.
_RELAXED_CUT = 0.2


def _centring(spread: Scalar) -> Scalar:
    """The rule of Vanderbei and Shanno's LOQO: cut less as the products spread more."""
    return 0.1 * jnp.minimum(0.05 * spread, 2) ** 3


def next_barrier(
    model: Model,
    local: Local,
    phase: Phase,
    warm: Array | None,
    blunt: Scalar | float,
    tol: Scalar,
) -> Scalar:
    """The barrier parameter, which falls as fast as the iterate stays centred.

    It waits for kinks that are still rounded at the level `blunt`.
    """
    _, slack, y, z = local.iterate
    paired = jnp.concatenate([local.has_slack, model.bounded.ravel()])
    products = jnp.concatenate([slack * y, (local.gaps * z).ravel()])
    average = jnp.sum(products) / jnp.maximum(jnp.sum(paired.astype(model.dtype)), 1)
    cut = _centring(positive_or(average / jnp.min(jnp.where(paired, products, jnp.inf)), 1) - 1)
    if warm is not None:  # A warm start is badly centred, yet near the solution.
        cut = jnp.where(warm, jnp.minimum(cut, local.kkt.error), cut)
    cut = jnp.where(phase.relaxed, jnp.maximum(cut, _RELAXED_CUT), cut)
    lagging = jnp.maximum(
        local.kkt.complementarity, jnp.where(phase.relaxed, local.kkt.feasibility, 0)
    )
    lagging = jnp.where(phase.restoring & ~phase.outweighs(average, local), 1, lagging)
    cut = jnp.clip(_OVERSHOOT * tol / lagging, cut, 1)

    scale = local.sizes.objective
    error = largest(jnp.where(model.fixed, 0, jnp.abs(local.imbalance) * local.lengths)) / scale
    error = jnp.maximum(error, jnp.where(phase.soft, 0, local.relative(local.residual)))
    return jnp.minimum(jnp.maximum(cut * average, _LAG * scale * (error**2 + blunt)), average)
