"""Penalties that are zero on the feasible set, and are divided by `r`."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .base import AbstractPenalty, Number


class Exterior(AbstractPenalty):
    """`max(0, -c) ** power`; equalities cost `abs(h) ** power`."""

    power: float = eqx.field(default=2, static=True)

    def __check_init__(self) -> None:
        if self.power < 1:
            raise ValueError(f"`power` of Exterior must be at least 1, not {self.power}.")

    def __call__(self, c: ArrayLike) -> Array:
        c = jnp.asarray(c)
        violated = c < 0
        return jnp.where(violated, jnp.where(violated, -c, 1.0) ** self.power, 0)

    def is_smooth(self) -> bool:
        return self.power > 1

    def accuracy_order(self) -> float:
        return self.power - 1 or 1

    def term(self, c: Array, r: Array) -> Array:
        return self(c) / r

    def equality_term(self, h: Array, r: Array) -> Array:
        return (h**2 if self.power == 2 else self(h) + self(-h)) / r


class ExactL1(AbstractPenalty):
    """`max(0, -c)`, with its kink smoothed over a width `smoothing`."""

    smoothing: Number = 0.0

    def __call__(self, c: ArrayLike) -> Array:
        c = jnp.asarray(c) * 1.0
        if not self.is_smooth():
            return jnp.maximum(-c, 0)
        root = jnp.sqrt(c**2 + self.smoothing**2)
        # The first form avoids cancellation.
        return jnp.where(c > 0, self.smoothing**2 / (root + jnp.abs(c)), root - c) / 2

    def is_smooth(self) -> bool:
        return not (isinstance(self.smoothing, int | float) and self.smoothing == 0)

    def term(self, c: Array, r: Array) -> Array:
        return self(c) / r

    def equality_term(self, h: Array, r: Array) -> Array:
        return (self(h) + self(-h)) / r
