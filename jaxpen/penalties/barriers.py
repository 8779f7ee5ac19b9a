"""Pure barriers, which are infinite outside the feasible set."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .base import AbstractPenalty, Number, barrier


class _AbstractBarrier(AbstractPenalty):
    order: eqx.AbstractVar[int]

    def __call__(self, c: ArrayLike) -> Array:
        inside = jnp.asarray(c) > 0
        return jnp.where(inside, barrier(jnp.where(inside, c, 1), self.order), jnp.inf)

    def needs_interior(self) -> bool:
        return True

    def accuracy_order(self) -> int:
        return self.order


class LogBarrier(_AbstractBarrier):
    """`-log c`."""

    order: int = eqx.field(default=1, init=False, static=True)


class InverseBarrier(_AbstractBarrier):
    """`1 / c`."""

    order: int = eqx.field(default=2, init=False, static=True)


class ModifiedInterior(_AbstractBarrier):
    """Ejieji and Yohanna's function: a barrier, plus `alpha * r**2` once.

    The extra term does not depend on `x`. It changes `stops.PenaltyGap`, and no iterate.
    """

    alpha: Number = 0.01
    order: int = eqx.field(default=2, static=True)

    def offset(self, r: Array) -> Array:
        return self.alpha * r**2
