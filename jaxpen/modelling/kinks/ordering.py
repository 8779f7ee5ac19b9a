"""Smooth the sums of the largest entries that a model takes from `sort` or `top_k`.

The sum of the `k` largest is `min over t of k t + sum(max(v - t, 0))` (Rockafellar and Uryasev
2000). With each `max` smoothed it stays convex. A cut is a `k` at which the model treats the
entries on either side differently, and only there does a tie make a kink.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...control_flow import while_loop
from .formulas import Kink, curvature, magnitude

# Bisection alone reaches the last bit in fewer.
_MOST_STEPS = 100


def with_smooth_sums(
    kink: Kink,
    widths: Float[Array, "*batch cuts n"],
    values: Float[Array, "*batch n"],
    falling: Float[Array, "*batch kept"],
    cuts: np.ndarray,
) -> Float[Array, "*batch kept"]:
    """`falling`, the largest `values` in order, amended so that the sum up to a cut is smooth."""
    counts = np.broadcast_to(cuts.astype(values.dtype), widths.shape[:-1])
    values, frozen = values[..., None, :], jax.lax.stop_gradient(values)
    threshold = _threshold(frozen, widths, cuts)[..., None]
    switch = frozen[..., None, :] - threshold
    _, dual = kink(switch)
    # The best threshold follows each value in proportion to the curvature at it.
    slope_changes = curvature(switch, widths, dual)
    total = jnp.sum(slope_changes, -1, keepdims=True)
    moves = slope_changes * (values - frozen[..., None, :]) / jnp.where(total > 0, total, 1)
    threshold += jnp.sum(moves, -1, keepdims=True)

    u = values - threshold
    near, smoothed = magnitude(u, widths, dual)
    excess = jnp.where(near, (u + smoothed) / 2, jnp.where(u > 0, u, 0))
    smooth = counts * threshold[..., 0] + jnp.sum(excess, -1)
    places = np.arange(falling.shape[-1])[:, None]
    exact = falling @ (places < cuts).astype(falling.dtype)
    amends = jnp.where(jnp.any(near, -1), smooth - exact, 0)
    return falling + amends @ (1.0 * (places == cuts - 1) - (places == cuts)).T.astype(
        falling.dtype
    )


def _threshold(values: Array, widths: Array, cuts: np.ndarray) -> Float[Array, "*batch cuts"]:
    """Where the smoothed count of larger values is `k`, by Newton's method within a bracket."""
    n, eps = values.shape[-1], float(jnp.finfo(values.dtype).eps)
    rising, reach = jnp.sort(values), n**0.5 * jnp.max(widths, -1)
    below, above = rising[..., n - 1 - cuts], rising[..., n - cuts]
    wanted = np.broadcast_to((2 * cuts - n).astype(values.dtype), below.shape)

    def step(carry: tuple) -> tuple:
        t, low, high, _, count = carry
        u = values[..., None, :] - t[..., None]
        per_root = jnp.where(widths > 0, jax.lax.rsqrt(u**2 + widths**2), 0)
        surplus = jnp.sum(u * per_root, -1) - wanted
        low, high = jnp.where(surplus > 0, t, low), jnp.where(surplus > 0, high, t)
        newton = t + surplus / jnp.sum((widths * per_root) ** 2 * per_root, -1)
        onward = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        going = (reach > 0) & (jnp.abs(surplus) > n * eps)
        going &= jnp.abs(onward - t) > eps * jnp.abs(t)
        return jnp.where(going, onward, t), low, high, jnp.any(going), count + 1

    start = (below + above) / 2, below - reach, above + reach, jnp.any(reach > 0), np.int32(0)
    return while_loop(lambda carry: carry[3] & (carry[4] < _MOST_STEPS), step, start)[0]
