"""A line search for the strong Wolfe conditions, on a path that is projected onto the bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..control_flow import select, while_loop
from ..linalg.vectors import Scalar, Vector, dot, largest, positive_or
from ..modelling.model import Point
from .base import Sample, StageFunction

_TRIALS = 40
# The share of its predicted fall that a step must make.
_ARMIJO = 1e-4
# A step below this share of the direction, for a negligible fall, is no progress.
_TINY_STEP = 1e-4
# The furthest that one search goes, in the variables' own sizes.
_REACH = 10.0
# The second-order correction is cut to this share of the direction.
_MOST_CORRECTION = 0.5


class _End(NamedTuple):
    step: Scalar
    value: Scalar
    slope: Scalar


class _Bracket(NamedTuple):
    low: _End
    high: _End
    best: Sample
    reached: Scalar
    """The step that gave `best`."""
    step: Scalar
    trials: Int[Array, ""]
    done: Bool[Array, ""]


class Found(NamedTuple):
    sample: Sample
    step: Scalar
    """Zero if nothing lower was found."""
    fall: Scalar
    stuck: Bool[Array, ""]
    """Whether the search got nowhere."""
    evaluations: Int[Array, ""]


def armijo_limit(share: float, step: Scalar, slope: Scalar) -> Scalar:
    """Armijo's test: a step must change the function by no more than this, which is negative."""
    return share * step * jnp.minimum(slope, 0)


def line_search(
    function: StageFunction,
    point: Point,
    gradient: Vector,
    direction: Vector,
    flatness: float,
    first: Scalar | float = 1.0,
    correction: Vector | float = 0.0,
) -> Found:
    """A lower point whose slope is at most `flatness` times the slope at the start.

    The path is `step * direction + step**2 * correction`. Near a minimum of an ill-conditioned
    function, values differ by less than their rounding error. Slopes stay accurate, so a value may
    rise by that error.
    """
    model = function.model
    start = _End(
        jnp.zeros((), model.dtype), function.value(point), jnp.minimum(dot(gradient, direction), 0)
    )
    terms = jnp.abs(start.value) + dot(jnp.abs(point.gradient), function.lengths) * jnp.abs(
        function.slopes(point).weight
    )
    noise = 30 * model.eps * terms
    length = largest(jnp.abs(direction) / function.lengths)
    longest = _REACH / length
    curve = positive_or(largest(jnp.abs(correction) / function.lengths), 1)
    correction = correction * jnp.minimum(1, _MOST_CORRECTION * length / curve)

    def value(x: Vector) -> tuple[Scalar, Sample]:
        sample = function.sample(x)
        return function.value(sample), sample

    def narrow(bracket: _Bracket) -> _Bracket:
        low, high, best, reached, step, trials, _ = bracket
        target = point.x + step * (direction + step * correction)
        x = model.clip(target)
        heading = jnp.where(x == target, direction + 2 * step * correction, 0)
        height, slope, sample = jax.jvp(value, (x,), (heading,), has_aux=True)
        trial, usable = _End(step, height, slope), jnp.isfinite(height + slope)
        limit = start.value + armijo_limit(_ARMIJO, step, start.slope)
        lower = usable & (height <= jnp.minimum(low.value, limit) + noise)
        flat = lower & (jnp.abs(trial.slope) <= -flatness * start.slope)
        # A lower point is kept even past the minimum, in case the search runs out.
        best, reached = select(lower, (sample, step), (best, reached))
        falling = lower & (trial.slope < 0)
        low = select(falling | flat, trial, low)
        high = select(falling, high, trial._replace(value=jnp.where(usable, height, jnp.inf)))
        tight = high.step - low.step <= 1e-3 * flatness * low.step
        # At a kink, or where the function becomes infinite, the slope never flattens. So the search
        # also ends when the bracket can gain no more than a parabola could from a flat point.
        left = -low.slope * (high.step - low.step)
        tight |= (low.step > 0) & (left < flatness**2 * (start.value - low.value))
        done = flat | tight | (falling & (step >= longest)) | (high.step * length < model.eps)
        step = jnp.where(jnp.isinf(high.step), jnp.minimum(4 * step, longest), _between(low, high))
        return _Bracket(low, high, best, reached, step, trials + 1, done | (trials + 1 >= _TRIALS))

    far = _End(*jnp.full(3, jnp.inf, model.dtype))
    here = Sample(point.x, point.objective, point.constraints)
    nowhere = ~((length > 0) & (length < jnp.inf))
    bracket = _Bracket(
        start, far, here, start.step, jnp.minimum(first, longest), jnp.zeros((), jnp.int32), nowhere
    )
    bracket = while_loop(lambda bracket: ~bracket.done, narrow, bracket)
    moved = largest(jnp.abs(bracket.best.x - point.x) / function.lengths)
    step, fall = (
        jnp.where(moved > 0, jnp.minimum(moved / length, bracket.reached), 0),
        start.value - function.value(bracket.best),
    )
    # There a negligible fall is always possible, while the slope stays steep.
    steep = bracket.low.slope < flatness * start.slope
    tiny = (step < _TINY_STEP) & (fall <= jnp.maximum(function.negligible(start.value), noise))
    return Found(bracket.best, step, fall, (step == 0) | (tiny & steep), bracket.trials)


def _between(low: _End, high: _End) -> Scalar:
    """The minimum of the cubic through both ends, kept away from them."""
    width = high.step - low.step
    mean = low.slope + high.slope - 3 * (high.value - low.value) / width
    root = jnp.sqrt(mean**2 - low.slope * high.slope)
    share = 1 - (high.slope + root - mean) / (high.slope - low.slope + 2 * root)
    fallback = jnp.where(low.step > 0, 0.5, 0.2)
    return low.step + width * jnp.where(jnp.isfinite(share), jnp.clip(share, 0.05, 0.9), fallback)
