"""Names for the shapes that solvers pass around, and a few operations on them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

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
