"""Limited-memory BFGS. Optax's version cannot keep bounds, nor search on slopes alone."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.vectors import Rows, Scalar, Vector, dot, positive_or
from ..modelling.derivatives import linearise, products
from ..modelling.model import Model, Point
from .base import AbstractMinimiser, Position, Progress, StageFunction
from .line_search import line_search


class _Memory(NamedTuple):
    x: Vector
    gradient: Vector
    moves: Float[Array, "pairs n"]
    changes: Float[Array, "pairs n"]
    """Newest first."""


class LBFGS(AbstractMinimiser):
    """Quasi-Newton directions from the last few steps.

    Args:
        pairs: how many steps to remember.
        matrix_free: whether to do without the Jacobian, which otherwise sharpens the
            multipliers. For large problems, with `solvers.AugmentedLagrangian`.
    """

    pairs: int = eqx.field(default=10, static=True)
    matrix_free: bool = eqx.field(default=False, static=True)

    def stores_matrices(self) -> bool:
        return not self.matrix_free

    def evaluate(self, model: Model, x: Vector, y: Rows, weight: Scalar) -> tuple[Point, None]:
        return (products(model, x, y, weight)[0] if self.matrix_free else linearise(model, x)), None

    def init(self, model: Model, key: Array) -> _Memory:
        empty = jnp.zeros((self.pairs, model.n), model.dtype)
        return _Memory(empty[0], empty[0], empty, empty)

    def step(self, function: StageFunction, at: Position, memory: _Memory) -> Progress:
        point, lengths = at.point, function.lengths
        gradient = function.gradient(point, function.slopes(point))
        moves, changes = (
            jnp.where(at.fresh, 0, jnp.concatenate([new[None], old[:-1]]))
            for new, old in (
                (point.x - memory.x, memory.moves),
                (gradient - memory.gradient, memory.changes),
            )
        )
        free = ~function.blocked(point.x, -gradient)
        s, y, g = (jnp.where(free, part, 0) for part in (moves, changes, gradient))
        # A pair without positive curvature gets no weight.
        weights = positive_or(1 / jnp.sum(s * y, 1), 0)

        def strip(q: Vector, pair: tuple) -> tuple[Vector, Scalar]:
            share = pair[2] * dot(pair[0], q)
            return q - share * pair[1], share

        def restore(r: Vector, pair: tuple) -> tuple[Vector, None]:
            return r + (pair[3] - pair[2] * dot(pair[1], r)) * pair[0], None

        q, shares = jax.lax.scan(strip, g, (s, y, weights))
        size = positive_or(dot(s[0], y[0]) / jnp.sum((y[0] * lengths) ** 2), 0.1 / function.scale)
        direction = -jax.lax.scan(
            restore, size * lengths**2 * q, (s, y, weights, shares), reverse=True
        )[0]
        direction = jnp.where(function.blocked(point.x, direction), 0, direction)
        direction = jnp.where(dot(g, direction) < 0, direction, -size * lengths**2 * g)
        found = line_search(function, point, gradient, direction, flatness=0.2)
        ended = found.stuck | function.is_flat(point, g)
        return Progress(
            found.sample, _Memory(point.x, gradient, moves, changes), ended, found.evaluations
        )
