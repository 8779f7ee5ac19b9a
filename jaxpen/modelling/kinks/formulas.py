"""Kinked functions, with `abs(u)` replaced by `sqrt(u**2 + width**2)`.

`u` is the kink's switch. Each function takes a `kink`, which hands out the widths and
records the switches. Far from a kink, and at width zero, the result is the exact one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Kink = Callable[[Array], tuple[Array, Array]]
"""From some switches to their widths and the estimates of their slopes."""

# Of a longer table, only so many knots around the argument are smoothed.
KNOTS = 32
# The two sides of a `where` meet if their gap is within this share of what their slopes explain.
_CONTINUOUS = 1e-2


def _near(switch: Array, width: Array) -> Array:
    """Whether the smoothing shows above the precision."""
    return jnp.abs(switch) < width * float(jnp.finfo(switch.dtype).eps) ** -0.5


def _root(square: Array, switch: Array, width: Array, dual: Array, near: Array) -> Array:
    """`sqrt(square + width**2)`, with more curvature where its slope exceeds the estimate `dual`.

    The true curvature is nil a few widths from the kink, so Newton's step would cross it.
    With this one it is the primal-dual step of Chan, Golub and Mulet, which lands on it.
    """
    root = jnp.sqrt(square + jnp.where(near, width, 1) ** 2)
    size, slope = jax.lax.stop_gradient((root, jnp.where(near, switch, 0) / root))
    change = (square - jax.lax.stop_gradient(square)) / size
    return root + _lag(slope, dual, near) * change**2 / (8 * size)


def _lag(slope: Array, dual: Array, near: Array) -> Array:
    lag = jnp.clip(1 - dual / slope, 0, 1)
    return jnp.where(near & ~jnp.isnan(lag), lag, 0)


def curvature(u: Array, width: Array, dual: Array) -> Array:
    """The second derivative of `magnitude`."""
    near, root = _near(u, width), jnp.sqrt(u**2 + width**2)
    slope = u / root
    return jnp.where(near, ((width / root) ** 2 + _lag(slope, dual, near) * slope**2) / root, 0)


def magnitude(u: Array, width: Array, dual: Array) -> tuple[Array, Array]:
    """Where `abs(u)` is smoothed, and its value there."""
    near = _near(u, width)
    return near, _root(jnp.where(near, u, 0) ** 2, u, width, dual, near)


def absolute(kink: Kink, u: Array) -> Array:
    near, smoothed = magnitude(u, *kink(u))
    return jnp.where(near, smoothed, jnp.abs(u))


def extreme(kink: Kink, a: Array, b: Array, sign: int) -> Array:
    """The maximum if `sign` is 1, and the minimum if it is -1."""
    near, smoothed = magnitude(a - b, *kink(a - b))
    exact = jnp.maximum(a, b) if sign > 0 else jnp.minimum(a, b)
    return jnp.where(near, (a + b + sign * smoothed) / 2, exact)


def reduced(kink: Kink, values: Array, axes: tuple[int, ...], sign: int) -> Array:
    """`extreme` over some axes, by a tournament."""
    values = jnp.moveaxis(values, axes, tuple(range(len(axes))))
    values = values.reshape(-1, *values.shape[len(axes) :])
    while (half := len(values) // 2) > 0:
        winners = extreme(kink, values[:half], values[half : 2 * half], sign)
        values = jnp.concatenate([winners, values[2 * half :]])
    return values[0]


def cone(kink: Kink, square: Array, exact: Callable[[Array], Array]) -> Array:
    """The root of a sum of squares. `exact` must give finite slopes where its argument holds."""
    switch = jnp.sqrt(jax.lax.stop_gradient(square))
    width, dual = kink(switch)
    near = _near(switch, width)
    return jnp.where(
        near, _root(jnp.where(near, square, 0), switch, width, dual, near), exact(near)
    )


def _bump(u: Array, above: Array, width: Array, dual: Array) -> Array:
    """What smoothing adds to `max(u, 0)`, on the branch that `above` chooses."""
    near, smoothed = magnitude(u, width, dual)
    return jnp.where(near, smoothed - jnp.where(above, u, -u), 0) / 2


def branched(
    kink: Kink, exact: Array, u: Array, above: Array, gap: Array, slope_change: Array
) -> Array:
    """A `where` on the sign of `u`, whose sides differ by `gap`, and in slope by `slope_change`."""
    width, dual = kink(u)
    meets = jnp.abs(gap - slope_change * u) < _CONTINUOUS * jnp.abs(slope_change) * (
        jnp.abs(u) + width
    )
    return exact + jnp.where(meets, slope_change, 0) * _bump(u, above, width, dual)


def table(kink: Kink, exact: Array, x: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp`, which is flat beyond its ends."""
    count, spans = len(knots), jnp.diff(knots)
    slopes = jnp.where(spans > 0, jnp.diff(values) / jnp.where(spans > 0, spans, 1), 0)
    near = np.arange(min(count, KNOTS)).reshape(*[1] * x.ndim, -1)
    if count > KNOTS:
        near = near + jnp.clip(jnp.searchsorted(knots, x) - KNOTS // 2, 0, count - KNOTS)[..., None]
    u, slope_changes = x[..., None] - knots[near], jnp.diff(jnp.pad(slopes, 1))[near]
    width, dual = kink(u)
    if count > KNOTS:  # A knot's effect must fade to nothing before it leaves the window.
        reach = jax.lax.stop_gradient(knots[KNOTS // 2 - 1 :] - knots[: 1 - KNOTS // 2])
        reach = jnp.minimum(
            *(
                jnp.pad(reach, ends, mode="edge")
                for ends in ((0, KNOTS // 2 - 1), (KNOTS // 2 - 1, 0))
            )
        )[near]
        width, slope_changes = (
            jnp.minimum(width, reach / 8),
            slope_changes * jnp.maximum(1 - (u / reach) ** 2, 0) ** 3,
        )
    above = jnp.where(near == count - 1, u > 0, u >= 0)
    return exact + jnp.sum(slope_changes * _bump(u, above, width, dual), -1)
