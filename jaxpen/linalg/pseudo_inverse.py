"""The least-squares solution of least norm, for a KKT matrix that may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..control_flow import when, while_loop
from .saddle_point import Joined, SaddlePoint
from .vectors import dot, irregular, largest, positive_or

# The norm is Euclid's among unknowns whose regularisation is within this factor of the largest.
# It bounds the condition number of the projection, and so its steps.
_SPREAD, _MOST_PROJECTIONS = 1e4, 100
# An entry or a part of a null vector counts if it is above this share of the whole.
_SIGNIFICANT = 1e-2


class Rank(NamedTuple):
    isolated: Bool[Array, ""]
    """No null vector moves the variables."""
    independent: Bool[Array, ""]
    """None moves the multipliers."""


class PseudoInverse:
    """Factorises once, for any right side. Where that fails, every solution is zero."""

    def __init__(self, matrix: SaddlePoint):
        self._matrix, self._factor = matrix, matrix.factor()
        weights, n = matrix.regularised.regularisation, matrix.n
        self.signs = np.repeat([1, -1], [n, len(weights) - n]).astype(weights.dtype)
        # A generic right side has a part along each null vector.
        probe = matrix.null_part(self._factor, jnp.sqrt(weights) * irregular(weights, 2))
        squares = weights * probe**2
        self._usable = self._factor.positive & jnp.isfinite(jnp.sum(squares))
        self._singular = self._usable & (jnp.sum(squares) > 0)

        least = _SIGNIFICANT**2 * jnp.sum(squares)
        self.rank = Rank(
            self._usable & (jnp.sum(squares[:n]) <= least), ~(jnp.sum(squares[n:]) > least)
        )
        moved = jnp.where(squares > matrix.accuracy.goal * largest(squares), weights, 0)
        tops = [jnp.full_like(part, largest(part)) for part in (moved[:n], moved[n:])]
        self._root = jnp.sqrt(jnp.clip(jnp.concatenate(tops), weights, _SPREAD * weights))

    def solve(self, right: Joined) -> Joined:
        """Project on the range, solve, and project again. A regular matrix needs only the solve."""
        root = self._root

        def turn(carry: tuple[Joined, Array]) -> tuple[Joined, Array]:
            vector, count = carry
            vector = self._projected(vector)
            vector = when(
                count == 0, lambda: root * self._matrix.solve(self._factor, root * vector), vector
            )
            return vector, count + 1

        start = jnp.where(self._matrix.present, right / root, 0), jnp.zeros((), jnp.int32)
        found, _ = while_loop(
            lambda carry: carry[1] < jnp.where(self._singular, 2, 1), turn, start, root
        )
        return jnp.where(self._usable & self._matrix.present, found / root, 0)

    def _projected(self, vector: Joined) -> Joined:
        """Less its part in the scaled null space, by projected conjugate gradients (Gould, Hribar
        and Nocedal 2001). A regular matrix takes no step.
        """
        root, size = self._root, positive_or(largest(jnp.abs(vector)), 1)
        weights = self._matrix.regularised.regularisation
        rounding = (10 * float(jnp.finfo(vector.dtype).eps)) ** 2

        def step(carry: tuple) -> tuple:
            vector, direction, last, count, _ = carry
            null = self._matrix.null_part(self._factor, root * vector)
            plain, scaled = (self.signs * factor * null for factor in (weights / root, root))
            # The overlap equals this square, until the null vector's error outweighs what is left.
            # Then plain steps remove the rest, which the solve would magnify.
            overlap, square = dot(scaled, vector), dot(weights * null, null)
            trusted = (overlap > square / 2) & (overlap < 2 * square)
            direction = (
                scaled + jnp.where(trusted & (overlap < last), overlap / last, 0) * direction
            )
            length = jnp.clip(dot(direction, vector) / dot(direction, direction), 0, 1)
            removed = jnp.where(trusted, length * direction, plain)
            going = dot(removed, removed) > rounding
            return vector - removed, direction, jnp.where(trusted, overlap, 0), count + 1, going

        zero, count = jnp.zeros_like(vector), jnp.zeros((), jnp.int32)
        start = vector / size, zero, jnp.zeros_like(size), count, self._singular
        end = while_loop(lambda carry: carry[4] & (carry[3] < _MOST_PROJECTIONS), step, start, root)
        return size * end[0]
