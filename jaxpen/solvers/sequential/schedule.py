"""How the penalty parameter starts and falls."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.vectors import positive_or
from ...penalties.base import Number, require_positive


class Balanced(eqx.Module):
    """Rao's first parameter, `share * abs(f) / sum(phi)` at the start."""

    share: Number = 0.5

    def __call__(self, objective: Array, penalty: Array) -> Array:
        return self.share * jnp.abs(objective) / penalty


class Cancelling(eqx.Module):
    """Al-Bayati and Al-Khayat's first parameter, `-f / sum(phi)`, which makes `F` zero."""

    def __call__(self, objective: Array, penalty: Array) -> Array:
        return -objective / penalty


class Schedule(eqx.Module):
    """`r` starts at `first`, and is divided by `ratio` after each stage.

    By default a stage is off by about a tenth at first, and 30 times less at each stage
    after, whatever the penalty's order.

    Args:
        first: a number, or a rule such as `Balanced`. Where a rule gives no positive value,
            the default stands in.
        ratio: a number above 1.
    """

    first: Number | Balanced | Cancelling | None = None
    ratio: Number | None = None

    def __check_init__(self) -> None:
        require_positive(self, "first")
        if isinstance(self.ratio, int | float) and not self.ratio > 1:
            raise ValueError(f"`ratio` divides r, so it must exceed 1, not be {self.ratio}.")

    def start(self, objective: Array, penalty: Array, order: Number) -> Array:
        default = 0.1**order
        if callable(self.first):
            return positive_or(self.first(objective, penalty), default)
        return jnp.asarray(default if self.first is None else self.first, objective.dtype)

    def after(self, r: Array, order: Number) -> Array:
        return r / jnp.asarray(30.0**order if self.ratio is None else self.ratio, r.dtype)
