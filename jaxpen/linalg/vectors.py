"""Names for the shapes that solvers pass around, and a few operations on them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Rows = Float[Array, " m"]


def largest(values: Array) -> Scalar:
    """The largest entry, and 0 if there is none or all are negative."""
    return jnp.max(values, initial=0)


def dot(a: Array, b: Array) -> Scalar:
    return jnp.sum(a * b)


def positive_or(value: Array, fallback: Array | float) -> Array:
    return jnp.where((value > 0) & (value < jnp.inf), value, fallback)


def irregular(like: Vector, number: Array | int) -> Vector:
    """Entries of size 0.5 to 1 that break any symmetry: all positive for `number` 0, all
    negative for 1, and then of mixed signs.
    """
    phases = (np.arange(1, len(like) + 1) ** 2 * (5**0.5 - 1) / 2 % 1).astype(like.dtype)
    turn = phases * (7 * jnp.asarray(number, like.dtype) + 1)
    turn -= jnp.floor(turn)
    negative = (number == 1) | ((number > 1) & (64 * turn - jnp.floor(64 * turn) < 0.5))
    return jnp.where(negative, -1 - turn, 1 + turn) / 2
