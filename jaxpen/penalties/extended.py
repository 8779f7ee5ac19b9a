"""Barriers that a polynomial continues below a cut-off, so that any start will do."""

import abc
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .base import AbstractPenalty, Number, barrier, require_positive


class _Cutoff:
    """What a subclass defines, in the order and with the defaults that suit it."""

    c0: Number
    order: Number
    cutoff_exponent: Number | None


class AbstractExtended(AbstractPenalty, _Cutoff):
    """The barrier of order `p` above `c0`, and `b(c0) + c0**(1 - p) * tail(t)` below it.

    Here `t = c / c0 - 1`. In a solve `c0` is the first cut-off, and it then follows
    `r ** cutoff_exponent`, by default `r ** (1 / p)`.
    """

    def __check_init__(self) -> None:
        require_positive(self, "c0", "order", "cutoff_exponent")

    @abc.abstractmethod
    def tail(self, t: Array) -> Array: ...

    def depth(self, c: ArrayLike) -> Array:
        """`t` below the cut-off, and 0 above."""
        t = (jnp.asarray(c) - self.c0) * (1 / self.c0)
        return jnp.where(t < 0, t, 0)

    def __call__(self, c: ArrayLike) -> Array:
        c = jnp.asarray(c)
        t = self.depth(c)
        above = barrier(jnp.where(t < 0, self.c0, c), self.order)
        return above + self.c0 ** (1 - self.order) * self.fitted(c).tail(t)

    def accuracy_order(self) -> Number:
        return self.order

    def at_stage(self, fall: Array) -> Self:
        exponent = 1 / self.order if self.cutoff_exponent is None else self.cutoff_exponent
        return eqx.tree_at(lambda penalty: penalty.c0, self, self.c0 * fall**exponent)


class ExtendedInverse(AbstractExtended):
    """`1 / c`, continued by its Taylor polynomial of the given degree."""

    c0: Number = 0.05
    degree: int = eqx.field(default=2, static=True)
    cutoff_exponent: Number | None = None

    def __check_init__(self) -> None:
        require_positive(self, "degree")

    order = 2

    def tail(self, t: Array) -> Array:
        return sum(((-t) ** k for k in range(2, self.degree + 1)), -t)


def LinearExtended(c0: Number = 0.02) -> ExtendedInverse:
    """Kavlie and Moe's extension. Its slope at a violation is limited to `r / c0**2`."""
    # A cut-off that falls faster than sqrt(r) lets that limit outgrow any multiplier.
    return ExtendedInverse(c0, degree=1, cutoff_exponent=0.6)


def QuadraticExtended(c0: Number = 0.05) -> ExtendedInverse:
    """Haftka and Starnes's extension."""
    return ExtendedInverse(c0, degree=2)


class ModifiedLog(AbstractPenalty):
    """Polyak's `-log(1 + c)`, continued by a quadratic below `c = -1/2`.

    `solvers.ModifiedBarrier` weights it with multipliers.
    """

    def __call__(self, c: ArrayLike) -> Array:
        below = jnp.asarray(c) < -0.5
        t = jnp.where(below, 2 * c + 1, 0)
        return -jnp.log1p(jnp.where(below, -0.5, c)) - t + t**2 / 2

    def term(self, c: Array, r: Array) -> Array:
        return r * self(c / r)
