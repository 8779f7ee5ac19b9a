"""Uniform random vectors in plain arithmetic, which native code can run and `jax.random` is not.

This is Wichmann and Hill's scheme: the sum of three small congruential generators. Products stay
below 2**24, so float32 holds them exactly.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ..linalg.vectors import Vector

_PRIMES = np.array([[4093], [4091], [4079]])
# Primitive roots of those, so each generator visits every value but zero.
_MULTIPLIERS = np.array([[1563], [2532], [1127]])

Stream = Float[Array, "3 n"]


def seeded(key: UInt32[Array, " 2"], n: int, dtype: np.dtype) -> Stream:
    """A generator for each of `n` entries."""
    base, stride = np.random.default_rng(0).integers(1, _PRIMES - 1, (2, 3, n)).astype(dtype)
    words = jnp.stack([key[0], key[1], key[0] // 4096]) % jnp.uint32(4093)
    return 1 + (base + stride * words.astype(dtype)[:, None]) % (_PRIMES - 1).astype(dtype)


def draw(stream: Stream) -> tuple[Stream, Vector]:
    """The next state, and entries between -0.5 and 0.5."""
    primes = _PRIMES.astype(stream.dtype)
    stream = stream * _MULTIPLIERS.astype(stream.dtype) % primes
    return stream, jnp.sum(stream / primes, 0) % 1 - 0.5
