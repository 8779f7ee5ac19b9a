"""Powell's conjugate directions, with golden-section line searches."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..control_flow import select, while_loop
from ..linalg.vectors import Scalar, Vector, largest, positive_or
from ..modelling.model import Model
from .base import AbstractMinimiser, Position, Progress, Sample, StageFunction

_GOLDEN = (1 + 5**0.5) / 2
_FIRST_STEP = 0.1
_LONGEST = 100.0
# Twice what a search needs. XLA may round one comparison in two ways, which jams the bracket.
_PROBES = 160


class _Line(NamedTuple):
    """The best step so far, and the steps on either side of it (infinite until found)."""

    best: Sample
    value: Scalar
    middle: Scalar
    left: Scalar
    right: Scalar
    evaluations: Int[Array, ""]


def golden_section(
    function: StageFunction, start: Sample, value: Scalar, direction: Vector
) -> _Line:
    """Bracket a minimum along `direction`, whose length is 1, and narrow the bracket."""
    model = function.model

    def probe(line: _Line) -> _Line:
        _, _, middle, left, right, count = line
        # Open sides come first, with growing steps. Then the wider side is cut.
        rightward = right - middle >= middle - left
        wide = jnp.where(rightward, right - middle, middle - left)
        narrow = jnp.minimum(right - middle, middle - left)
        outward = jnp.where(middle == 0, _FIRST_STEP, _GOLDEN * narrow)
        step = middle + jnp.where(rightward, 1, -1) * jnp.where(
            jnp.isinf(wide), outward, wide / _GOLDEN**2
        )
        sample = function.sample(model.clip(start.x + step * direction))
        height = function.value(sample)
        better = _Line(
            sample,
            height,
            step,
            jnp.where(rightward, middle, left),
            jnp.where(rightward, right, middle),
            count,
        )
        worse = line._replace(
            left=jnp.where(rightward, left, step), right=jnp.where(rightward, step, right)
        )
        return select(height < line.value, better, worse)._replace(evaluations=count + 1)

    def going(line: _Line) -> Bool[Array, ""]:
        wide = line.right - line.left > model.eps**0.7 * (1 + jnp.abs(line.middle))
        return wide & (jnp.abs(line.middle) < _LONGEST) & (line.evaluations < _PROBES)

    zero = jnp.zeros((), model.dtype)
    return while_loop(
        going,
        probe,
        _Line(start, value, zero, zero - jnp.inf, zero + jnp.inf, jnp.zeros((), jnp.int32)),
    )


class _Memory(NamedTuple):
    directions: Float[Array, "n n"]
    """In units of the variables' sizes."""
    idle: Bool[Array, ""]
    """Whether the last cycle gained nothing."""


class Powell(AbstractMinimiser):
    """Minimise along each of n directions, then along the net move, without derivatives.

    The net move replaces the direction that gained most. The directions can collapse into
    a subspace, so a stage ends only when the coordinate directions gain nothing either.
    """

    def uses_derivatives(self) -> bool:
        return False

    def default_max_steps(self) -> int:
        return 2000

    def init(self, model: Model, key: Array) -> _Memory:
        return _Memory(jnp.eye(model.n, dtype=model.dtype), jnp.array(False))

    def step(self, function: StageFunction, at: Position, memory: _Memory) -> Progress:
        n, start = function.model.n, Sample(at.point.x, at.point.objective, at.point.constraints)
        first = function.value(start)
        checking = memory.idle & ~at.fresh
        directions = jnp.where(checking, jnp.eye(n, dtype=first.dtype), memory.directions)

        def search(carry: tuple) -> tuple:
            k, sample, value, gains, count = carry
            direction = jnp.where(k < n, directions[jnp.minimum(k, n - 1)], net_move(sample))
            line = golden_section(function, sample, value, direction * function.lengths)
            return (
                k + 1,
                line.best,
                line.value,
                gains.at[k].set(value - line.value),
                count + line.evaluations,
            )

        def net_move(sample: Sample) -> Vector:
            move = (sample.x - start.x) / function.lengths
            return move / positive_or(largest(jnp.abs(move)), 1)

        none = jnp.zeros((), jnp.int32)
        carry = none, start, first, jnp.zeros(n + 1, first.dtype), none
        _, sample, value, gains, count = while_loop(lambda carry: carry[0] <= n, search, carry)
        # Rounding error in a large penalty can look like a gain, so the point must move too.
        moved = largest(jnp.abs(sample.x - start.x) / function.lengths) > function.model.eps**0.7
        idle = ~(moved & (first - value > function.negligible(value)))
        directions = directions.at[jnp.argmax(gains[:n])].set(net_move(sample))
        memory = _Memory(jnp.where(idle, memory.directions, directions), idle)
        return Progress(sample, memory, idle & checking, count)
