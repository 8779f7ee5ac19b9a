"""Prasad's variable penalty functions, and their generalisation to higher degrees."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .base import Number
from .extended import AbstractExtended
from .shapes import RATCHETED, SHAPE_RULES, ShapeRule, worst


class _Shape:
    """What a subclass defines."""

    shape: Any


class AbstractVariable(AbstractExtended, _Shape):
    """An extension by `A t**3 + p t**2 / 2 - t`, where A is `shape`.

    `shape` is a number, the name of one of `SHAPE_RULES`, or such a rule. A rule looks at
    all the entries of `c` together, and is held fixed under differentiation.
    """

    def __check_init__(self) -> None:
        if isinstance(self.shape, str) and self.shape not in SHAPE_RULES:
            raise ValueError(
                f"`shape` must be a number or one of {', '.join(SHAPE_RULES)}, not {self.shape!r}."
            )

    def tail(self, t: Array) -> Array:
        return ((self.shape * t + self.order / 2) * t - 1) * t

    def _rule(self) -> ShapeRule | None:
        rule = SHAPE_RULES[self.shape] if isinstance(self.shape, str) else self.shape
        return rule if callable(rule) else None

    def fitted(self, c: Array) -> Self:
        rule = self._rule()
        if rule is None:
            return self
        fixed: dict[str, Any] = {"shape": rule(jax.lax.stop_gradient(self.depth(c)), self.order)}
        return dataclasses.replace(self, **fixed)

    def rows_to_fit(self, now: Array, earlier: Array) -> Array:
        return jnp.minimum(now, earlier) if self._rule() in RATCHETED else now

    def error_term(self, c: Array) -> Array:
        """`c0**p * phi'(c)`: Prasad's delta-epsilon, which multiplies the dropped Hessian."""
        c = jnp.asarray(c) * 1.0
        return self.c0**self.order * jax.jvp(self, (c,), (jnp.ones_like(c),))[1]

    def admits(self, c: Array) -> Array:
        # Past its hump the cubic falls to minus infinity.
        t = self.depth(c)
        return jax.jvp(self.fitted(c).tail, (t,), (jnp.ones_like(t),))[1] <= 1e-3


class VariablePenalty(AbstractVariable):
    """Prasad's function for a barrier of any order."""

    c0: Number = 0.05
    shape: Any = "safeguarded"
    cutoff_exponent: Number | None = None
    order: float = eqx.field(default=2, static=True)


class IVPF(AbstractVariable):
    """The inverse variable penalty function: `1 / c` above the cut-off `c0`."""

    c0: Number = 0.05
    shape: Any = "safeguarded"
    cutoff_exponent: Number | None = None

    order = 2


class LVPF(AbstractVariable):
    """The logarithmic variable penalty function: `-log c` above the cut-off `c0`."""

    c0: Number = 0.05
    shape: Any = "safeguarded"
    cutoff_exponent: Number | None = None

    order = 1


class GLBV(AbstractVariable):
    """Al-Bayati and Al-Khayat's generalised log barrier: LVPF with terms up to `degree`.

    Degree 2 omits the cubic, and degree 3 is LVPF. With `late`, which a solve sets after
    its first stage, violated constraints get the paper's second set of coefficients.
    """

    c0: Number = 0.05
    shape: Any = "safeguarded"
    degree: int = eqx.field(default=4, static=True)
    cutoff_exponent: Number | None = None
    late: Any = False
    deepest: Number | None = None
    """The `t*` of the coefficients; None takes it from `c`."""

    def __check_init__(self) -> None:
        if not 2 <= self.degree <= 10:
            raise ValueError(f"`degree` of GLBV must be from 2 to 10, not {self.degree}.")

    order = 1

    def at_stage(self, fall: Array) -> Self:
        return dataclasses.replace(super().at_stage(fall), late=fall < 1)

    def fitted(self, c: Array) -> Self:
        if self.deepest is not None:
            return super().fitted(c)
        return dataclasses.replace(
            super().fitted(c), deepest=worst(jax.lax.stop_gradient(self.depth(c)))
        )

    def tail(self, t: Array) -> Array:
        if self.degree == 2:
            return t**2 / 2 - t
        total, size = super().tail(t), jnp.abs(jnp.asarray(self.deepest))
        # Both kinds of coefficient are kept as w_k b_k size**(k - 2), which cannot overflow.
        previous = self.shape * size
        for k in range(4, self.degree + 1):
            early = previous * size ** (2.0 - k) / k
            weight = jnp.where(self.late & (size > 1), 1 / (k * (k - 1)), early)
            total += weight * t**2 * (-t / size) ** (k - 2)
            previous = early * (2 if k % 2 == 0 else 1)
        return total
