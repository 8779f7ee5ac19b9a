"""What SUMT asks of a penalty function."""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Number = Any
"""A Python number or, to vary it without recompiling, a scalar array."""


class AbstractPenalty(eqx.Module):
    """A function `phi` for `F = f + r sum(phi(c)) + sum(h**2) / r`.

    A new penalty needs only `__call__`. Override the rest where the defaults are wrong.
    """

    @abc.abstractmethod
    def __call__(self, c: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """`phi` at each entry of `c`."""

    def needs_interior(self) -> bool:
        """Whether `phi` is infinite or undefined for `c <= 0`."""
        return False

    def is_smooth(self) -> bool:
        """Whether `phi` has a continuous first derivative."""
        return True

    def accuracy_order(self) -> Number:
        """The `p` for which a stage's minimiser is off by about `r ** (1 / p)`."""
        return 1

    def term(self, c: Array, r: Array) -> Array:
        """What each inequality adds to `F`."""
        return r * self(c)

    def equality_term(self, h: Array, r: Array) -> Array:
        """What each equality adds to `F`."""
        return h**2 / r

    def offset(self, r: Array) -> Array | float:
        """What is added to `F` once."""
        return 0.0

    def at_stage(self, fall: Array) -> Self:
        """The penalty for the stage whose `r` is `fall` times the first."""
        return self

    def fitted(self, c: Array) -> Self:
        """The penalty with whatever depends on all the constraints fixed at `c`."""
        return self

    def rows_to_fit(self, now: Array, earlier: Array) -> Array:
        """What `fitted` gets at the values `now`, if it got `earlier` at the last iteration."""
        return now

    def admits(self, c: Array) -> Array:
        """Where a search may go."""
        return c > 0 if self.needs_interior() else jnp.ones_like(c, bool)


def barrier(c: ArrayLike, order: Number) -> Array:
    """`-log c` for order 1, else `c ** (1 - order) / (order - 1)`."""
    c = jnp.asarray(c) * 1.0
    return -jnp.log(c) if order == 1 else c ** (1 - order) / (order - 1)


def require_positive(owner: Any, *names: str) -> None:
    """Raise if one of these settings is a number that is not positive."""
    for name in names:
        value = getattr(owner, name)
        if isinstance(value, int | float) and not value > 0:
            raise ValueError(f"`{name}` of {type(owner).__name__} must be positive, not {value}.")
