"""Box's complex method, as modified by Mazeed, Sunaga and Kondo."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..control_flow import select, when, while_loop
from ..linalg.vectors import Scalar, Vector
from ..modelling.model import Model
from ..penalties.base import Number
from . import uniform
from .base import AbstractMinimiser, Position, Progress, Sample, StageFunction

_HALVINGS = 12
# How many random offsets a vertex may try before it stays on the start.
_ATTEMPTS = 8


class _Memory(NamedTuple):
    vertices: Float[Array, "count n"]
    values: Float[Array, " count"]
    stream: uniform.Stream


class Complex(AbstractMinimiser):
    """Reflect the worst of a cloud of random points through the centre of the others.

    Args:
        vertices: the size of the cloud; by default twice the number of variables, and two more.
        reflection: how far past the centre a vertex goes, the paper's alpha.
        spread: the width of a new cloud, in the variables' own sizes.
    """

    vertices: int | None = eqx.field(default=None, static=True)
    reflection: Number = 1.3
    spread: Number = 1.0

    def uses_derivatives(self) -> bool:
        return False

    def default_max_steps(self) -> int:
        return 50_000

    def init(self, model: Model, key: Array) -> _Memory:
        count = 2 * model.n + 2 if self.vertices is None else self.vertices
        if count <= model.n:
            raise ValueError(f"`vertices` must exceed the number of variables, {model.n}.")
        cloud = jnp.zeros((count, model.n), model.dtype)
        return _Memory(cloud, cloud[:, 0], uniform.seeded(key, model.n, model.dtype))

    def step(self, function: StageFunction, at: Position, memory: _Memory) -> Progress:
        best = Sample(at.point.x, at.point.objective, at.point.constraints)
        none = jnp.zeros((), jnp.int32)
        (vertices, values, stream), best, spent = when(
            at.fresh, lambda: self._scatter(function, best, memory), (memory, best, none)
        )
        worst, highest = jnp.argmax(values), jnp.max(values)
        centre = function.model.clip((jnp.sum(vertices, 0) - vertices[worst]) / (len(values) - 1))
        pivot = jnp.where(function.value(function.sample(centre)) < highest, centre, best.x)
        sample, value, tries = _retreat(
            function, best, pivot, self.reflection * (pivot - vertices[worst]), highest
        )
        # If every reflection fails, the worst vertex joins the best.
        lowest = jnp.min(values)
        vertices = vertices.at[worst].set(jnp.where(value < highest, sample.x, best.x))
        values = values.at[worst].set(jnp.where(value < highest, value, lowest))
        ended = ~(jnp.max(values) - jnp.min(values) > function.negligible(jnp.max(values)))
        return Progress(
            select(value < lowest, sample, best),
            _Memory(vertices, values, stream),
            ended,
            spent + tries + 1,
        )

    def _scatter(
        self, function: StageFunction, start: Sample, memory: _Memory
    ) -> tuple[_Memory, Sample, Array]:
        """A new cloud around `start`, with each vertex drawn in until it is admitted."""
        model = function.model
        width = self.spread * jnp.minimum(function.lengths, model.upper - model.lower)
        first = function.value(start)

        def place(carry: tuple) -> tuple:
            k, attempt, (vertices, values, stream), best, spent = carry
            stream, shares = uniform.draw(stream)
            offset = width * shares
            # From a bound, only inward offsets keep the cloud from going flat.
            offset = jnp.where(model.clip(start.x + offset) == start.x, -offset, offset)
            sample, value, tries = _retreat(function, start, start.x, offset, jnp.inf)
            best = select(value < jnp.min(values), sample, best)
            usable = jnp.isfinite(value)
            vertices = vertices.at[k].set(jnp.where(usable, sample.x, start.x))
            values = values.at[k].set(jnp.where(usable, value, first))
            placed = usable | (attempt + 1 == _ATTEMPTS)
            return (
                k + placed.astype(k.dtype),
                jnp.where(placed, 0, attempt + 1),
                _Memory(vertices, values, stream),
                best,
                spent + tries,
            )

        none = jnp.zeros((), jnp.int32)
        cloud = _Memory(
            jnp.broadcast_to(start.x, memory.vertices.shape),
            jnp.full_like(memory.values, first),
            memory.stream,
        )
        carry = while_loop(
            lambda carry: carry[0] < len(memory.values),
            place,
            (none + 1, none, cloud, start, none),
        )
        return carry[2:]


def _retreat(
    function: StageFunction, like: Sample, origin: Vector, offset: Vector, bar: Scalar | float
) -> tuple[Sample, Scalar, Int[Array, ""]]:
    """Halve `offset` until the value at `origin + offset` is below `bar`."""

    def halve(carry: tuple) -> tuple:
        sample = function.sample(
            function.model.clip(origin + offset * 0.5 ** carry[2].astype(origin.dtype))
        )
        return sample, function.value(sample), carry[2] + 1

    start = like, jnp.full((), jnp.inf, origin.dtype), jnp.zeros((), jnp.int32)
    return while_loop(lambda carry: ~(carry[1] < bar) & (carry[2] < _HALVINGS), halve, start)
