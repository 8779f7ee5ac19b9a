"""How the model's kinks are rounded at one point of a solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.vectors import Scalar, Vector, positive_or
from ...modelling.kinks import Rounding
from ...modelling.model import Model

# The finest level, in units of the tolerance and of the precision. Below the second, the slope
# across a kink would be noise.
_LAST, _FINEST = 0.1, 300


class Kinks(NamedTuple):
    level: Scalar
    """The widths' share of their switches' sizes. At zero the model is exact."""
    widths: Array
    switches: Array
    """At the last accepted point."""
    duals: Array
    """The estimates of their slopes there, which take Newton steps of their own."""
    last_level: Scalar
    last_x: Vector
    """The solution at the level before, if that is not zero."""

    @classmethod
    def sharp(cls, model: Model, x: Vector) -> "Kinks | None":
        zeros, zero = jnp.zeros(model.form.kinks, model.dtype), jnp.zeros((), model.dtype)
        return cls(zero, zeros, zeros, zeros, zero, x) if zeros.size else None

    def slopes(self, switches: Array) -> tuple[Array, Array]:
        """Those of the rounded `abs`, and the reciprocal of its value."""
        per_root = positive_or(jax.lax.rsqrt(switches**2 + self.widths**2), 0)
        return jnp.where(per_root > 0, switches * per_root, 0), per_root

    def rounding(self, fraction: Scalar) -> Rounding:
        """For the trial at this fraction of the step."""
        slopes, per_root = self.slopes(self.switches)
        give = jnp.where(fraction > 0, 1 - self.duals * slopes, 0)
        offsets = self.duals + fraction * (slopes - self.duals) - give * slopes
        return Rounding(self.widths, offsets, give * per_root)


def finest_level(model: Model, tol: Scalar) -> Scalar:
    return jnp.maximum(_LAST * tol, _FINEST * model.eps)


def softness(model: Model, kinks: Kinks | None, usual: Scalar) -> Scalar:
    """The rows' regularisation, which must leave them stiffer than any kink."""
    if kinks is None:
        return usual
    return jnp.where(kinks.level > 0, jnp.clip(1e-3 * kinks.level, 30 * model.eps, usual), usual)


def bluntness(model: Model, kinks: Kinks | None, tol: Scalar) -> Scalar | float:
    """The level, while the rounded model still differs from the user's; else zero."""
    return (
        0.0 if kinks is None else jnp.where(kinks.level > finest_level(model, tol), kinks.level, 0)
    )
