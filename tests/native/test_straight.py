"""Straight-line code gives the interpreter's bits, on any values and with few registers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpen.lanes import Policy, Tuning, over_lanes
from jaxpen.native.codegen import x86

SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.5, np.inf, -np.inf, np.nan, 1e30, -1e-30]


def _counts(a, b, c):
    i, j = (jnp.where(v < 1, 7, -(2**30)).astype(jnp.int32) for v in (a, b))
    mixed = jnp.where(i < j, (i + j) << 2, (i - j) ^ j) | (i & j)
    return jnp.where((mixed < 0) | (i == j), c, a)


def _conversions(a, b, c):
    """These are left to the interpreter, or need 64-bit words."""
    i = jnp.clip(jnp.nan_to_num(100 * a), -1e4, 1e4).astype(jnp.int32)
    return (jax.lax.shift_right_logical(i, jnp.int32(3)) * i).astype(b.dtype) + b


OPERATIONS = [
    lambda a, b, c: a * b + c,
    lambda a, b, c: a * b - c,
    lambda a, b, c: c - a * b,
    lambda a, b, c: a * a + a,
    lambda a, b, c: (a - b) / c,
    lambda a, b, c: jnp.maximum(a, b) - jnp.minimum(b, c),
    lambda a, b, c: 1 / jnp.maximum(a, 0) + 1 / jnp.minimum(b, 0),
    lambda a, b, c: jnp.clip(a, -2, 3),
    lambda a, b, c: jnp.where((a < b) & ~(b <= c), -a, jnp.abs(c)),
    lambda a, b, c: jnp.where(a == b, 0, c) + jnp.where((a != c) ^ (b < 0), b, 0),
    lambda a, b, c: jnp.floor(a) + jnp.ceil(b) * jnp.round(c),
    lambda a, b, c: jnp.sqrt(jnp.abs(a)).astype(jnp.float32).astype(a.dtype),
    lambda a, b, c: jnp.sin(a) * b + jnp.tanh(c) + jnp.log(jnp.abs(b)),
    lambda a, b, c: jnp.arctan2(a * c, b + c),
    _counts,
]


def tangle(values, operations=OPERATIONS):
    """Operations on earlier results, of which more are alive than there are registers."""
    random, inputs = np.random.default_rng(0), list(values)
    results = []
    for operation in operations * 4:
        pool = inputs + results
        results.append(operation(*(pool[k] for k in random.integers(len(pool), size=3))))
    return jnp.stack(results)


def draws(shape, dtype):
    random = np.random.default_rng(1)
    special = random.random(shape) < 0.15
    return np.where(special, random.choice(SPECIAL, shape), random.normal(0, 3, shape)).astype(
        dtype
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [{}, {"width": 1}, {"rolled": True}], ids=str)
@pytest.mark.parametrize("kind", ["direct", "mixed", "by LLVM"])
def test_it_gives_the_interpreters_bits(form, dtype, kind, monkeypatch):
    if kind == "by LLVM":  # As on other processors. It compiles only the runs that are hot.
        monkeypatch.setattr(x86, "suits", lambda shape: False)
    operations = OPERATIONS + [_conversions] * (kind != "direct")

    def work(values):
        def turn(carry):
            return carry[0] + 1, tangle(carry[1], operations)[-len(values) :]

        return jax.lax.while_loop(lambda carry: carry[0] < 1, turn, (jnp.int32(0), values))[1]

    values = draws((9, 40, 21) if form.get("rolled") else (200, 40), dtype)

    def run(straight):
        policy = Policy(insist=True, tuning=Tuning(straight=straight, **form))
        return np.array(over_lanes("test", work, values, [True], len(values), policy))

    with jax.enable_x64(dtype == np.float64):
        found, expected = run(True), run(False)
    assert np.isfinite(expected).mean() > 0.5
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(*(np.signbit(a[a == 0]) for a in (found, expected)))
