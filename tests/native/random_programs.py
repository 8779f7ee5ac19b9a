"""Seeded random JAX programs, to check native code against XLA and patterns against derivatives.

    python -m tests.native.random_programs MINUTES [FIRST_SEED]

Floats are kept to multiples of 1/16, so that rounding cannot flip a comparison.
"""

import collections
import functools
import itertools
import multiprocessing
import sys
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.harness.processes import compile_quickly
from jaxpen.jaxprs import equations
from jaxpen.lanes import Policy, Tuning, choose, lanes_p, over_lanes
from jaxpen.native.dependence import dependences
from jaxpen.native.expansion import scans

N, LONG, LANES = 4, 40, 9
INTEGERS = [np.int8, np.int16, np.int32, np.int64, np.uint8, np.uint16, np.uint32]
FOREIGN = [np.uint64, np.float16, np.complex64]
TUNINGS = [Tuning(1, False), Tuning(4, False), Tuning(2, True), Tuning(16, False), Tuning()]


def some(random, dtype, shape):
    """Small values, and for integers the extreme ones too."""
    kind = np.dtype(dtype).kind
    if kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        pool = np.array([0, 1, 2, 3, 5, max(low, -1), max(low, -3), low, high, high // 3], dtype)
        return random.choice(pool, shape)
    values = random.integers(-40, 40, shape) / 16
    return (values > 0 if kind == "b" else values * (1 + 1j if kind == "c" else 1)).astype(dtype)


class Program:
    """Each operation reads earlier vectors, and adds one. `smooth` keeps their derivatives."""

    def __init__(self, seed, values, smooth, wide, depth=0):
        self.random, self.values = np.random.default_rng(seed), list(values)
        self.smooth, self.wide, self.depth = smooth, wide, depth
        self.n = len(values[0])

    def choice(self, *options):
        return options[self.random.integers(len(options))]

    def pick(self, kinds, dtype):
        """A value of one of these kinds if there is one, or else any value converted."""
        found = [v for v in self.values if v.dtype.kind in kinds]
        if self.random.random() < 0.1:
            return jnp.asarray(some(self.random, dtype, self.n))
        return (
            self.choice(*found[-5:]) if found else self.converted(self.choice(*self.values), dtype)
        )

    def converted(self, value, dtype):
        value = jnp.real(value) + jnp.imag(value) if value.dtype.kind == "c" else value
        if value.dtype.kind in "iu" and np.dtype(dtype).kind == "f":
            return lax.rem(value, np.array(7, value.dtype)).astype(dtype)
        return value.astype(dtype)

    def real(self):
        dtype = self.choice(np.float32, np.float64 if self.wide else np.float32)
        return self.pick("f", dtype).astype(dtype)

    def whole(self):
        return self.pick("iu", self.choice(*INTEGERS))

    def flag(self):
        return self.pick("b", bool)

    def any(self):
        return self.choice(self.real, self.real, self.whole, self.flag)()

    def like(self, value):
        return self.converted(self.pick(value.dtype.kind, value.dtype), value.dtype)

    def index(self):
        """From a little below zero to a little past the end."""
        value = self.whole()
        return lax.rem(value, np.array(7, value.dtype)).astype(self.choice(np.int32, np.int64)) - 1

    def tidied(self, value):
        if value.dtype.kind != "f":
            return value
        value = jnp.clip(value, -16, 16) if not self.smooth else 4 * jnp.tanh(value / 4)
        return value if self.smooth else jnp.round(value * 16) / 16

    def run(self, length):
        kinds = [self.arithmetic, self.integers, self.comparison, self.conversion, self.masked]
        kinds += [self.reading, self.writing, self.along_axis, self.ordering, self.opaque]
        for _ in range(length):
            operation = self.choice(*kinds, *[self.control] * 2 * (self.depth < 2))
            self.values.append(self.tidied(operation()))
        return self.values[-length:]

    def arithmetic(self):
        b = self.like(a := self.real())
        return self.choice(
            lambda: a + b,
            lambda: -a - b,
            lambda: a * b,
            lambda: a / 4 - b**2,
            lambda: jnp.maximum(a, b) - jnp.abs(a),
            lambda: jnp.floor(a) * jnp.sign(b),
            lambda: jnp.exp(-jnp.abs(a)) + jnp.sin(b),
            lambda: lax.clamp(-jnp.abs(a), b, jnp.abs(a)),
            lambda: jnp.outer(a, b[::-1]) @ self.like(a),
            lambda: jnp.convolve(a, b[:2], "same"),
        )()

    def integers(self):
        b = self.like(a := self.whole())
        count = np.array(self.random.integers(8 * a.dtype.itemsize), a.dtype)
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        binary = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, jnp.floor_divide
        return self.choice(
            lambda: self.choice(*binary, jnp.bitwise_and, jnp.bitwise_or, jnp.bitwise_xor)(a, b),
            lambda: self.choice(*binary)(a, b),
            lambda: self.choice(*shifts)(a, count),
            lambda: self.choice(jnp.negative, jnp.abs, jnp.invert, jnp.sign, jnp.square)(a),
            lambda: jnp.outer(a, b) @ a,
        )()

    def comparison(self):
        b = self.like(a := self.any())
        test = self.choice(jnp.less, jnp.less_equal, jnp.equal, jnp.not_equal, jnp.greater)(a, b)
        return self.choice(lambda t, _: t, jnp.logical_and, jnp.logical_xor)(test, self.flag())

    def conversion(self):
        value, dtype = self.choice(*self.values), self.choice(*INTEGERS, bool, np.float32)
        if value.dtype.kind == "f" and value.dtype.itemsize > 2 and np.dtype(dtype).kind in "iu":
            return (value * self.choice(1, 64, 2**30)).astype(dtype)  # It may saturate.
        if value.dtype.kind in "iu" and dtype == np.float32:
            return value.astype(dtype) * self.choice(1, 2.0**-29, 2.0**-61)
        return self.converted(value, dtype)

    def masked(self):
        a, kinds = self.any(), self.whole()
        return self.choice(
            lambda: jnp.where(self.flag(), a, self.like(a)),
            lambda: jnp.where(self.random.random(self.n) < self.choice(0.1, 0.5), a, 0 * a[0]),
            lambda: jnp.where(kinds == 0, a, jnp.where(kinds == 1, jnp.roll(a, 1), a[::-1])),
            lambda: lax.select_n(
                jnp.clip(self.index(), 0, 2).astype(np.int32), a, a[::-1], self.like(a)
            ),
        )()

    def reading(self):
        a, i = self.any(), self.index()
        return self.choice(
            lambda: a[i],
            lambda: a.at[i].get(mode="fill", fill_value=1),
            lambda: jnp.tile(jnp.append(a, self.like(a)), 3)[4 * i],
            lambda: jnp.stack([a, self.like(a)])[i[0], i],
            lambda: jnp.tile(lax.dynamic_slice(a, (i[1],), (2,)), self.n // 2),
            lambda: a[self.random.integers(self.n, size=self.n)],
            lambda: jnp.concatenate([a[1::2], self.like(a)[: self.n // 2]]),
            lambda: lax.pad(a, a[0], [(-1, 2, 1)])[::2],
        )()

    def writing(self):
        b, i = self.like(a := self.choice(self.real, self.whole)()), self.index()
        mode = self.choice("drop", "clip")
        return self.choice(
            lambda: a.at[i].add(b, mode=mode),
            lambda: a.at[self.random.integers(self.n, size=self.n) // self.choice(1, 8)].add(b),
            lambda: a.at[i[0]].set(b[0], mode=mode),
            lambda: self.choice(a.at[i].max, a.at[i].min)(b, mode=mode),
            lambda: a.at[i[0]].multiply(b[0], mode=mode, unique_indices=True),
            lambda: lax.dynamic_update_slice(a, b[:2], (i[2],)),
            lambda: a + lax.stop_gradient(b).at[1].apply(self.choice(lambda v: v, jnp.ones_like)),
        )()

    def along_axis(self):
        a = self.choice(self.real, self.whole)()
        square = jnp.tile(jnp.stack([a, self.like(a), a[::-1], self.like(a)]), (self.n // 4, 1))
        axis, reverse = self.choice(0, 1), self.choice(False, True)
        return self.choice(
            lambda: self.choice(lax.cumsum, lax.cummax, lax.cummin)(a, reverse=reverse),
            lambda: self.choice(jnp.max, jnp.min, jnp.any, jnp.all)(square, axis),
            lambda: jnp.sum(square, axis, dtype=a.dtype),
            lambda: jnp.sum(square > 0, axis),
            lambda: (
                a - self.choice(jnp.max, jnp.min, jnp.sum)(a[self.choice(0, 1) :]).astype(a.dtype)
            ),
            lambda: self.choice(jnp.argmax, jnp.argmin)(square, axis),
        )()

    def ordering(self):
        a = self.choice(self.real, self.whole)()
        special = np.array([-np.nan, -np.inf, -0.0, 0.0, np.inf, np.nan, 1], np.float32)
        odd = jnp.asarray(special)[self.index()]
        return self.choice(
            lambda: jnp.sort(a),
            lambda: jnp.argsort(self.choice(a, odd), descending=self.choice(False, True)),
            lambda: lax.sort((self.flag(), a), num_keys=2)[1],
            lambda: lax.top_k(jnp.append(a, self.like(a)), self.n)[0],
            lambda: lax.top_k(self.choice(a, odd), self.n)[1],
            lambda: jnp.searchsorted(jnp.sort(a), self.like(a)),
            lambda: jnp.argmax(jnp.stack([odd, odd[::-1]]), 0),
        )()

    def opaque(self):
        """What has no scalar form. Most programs must do without, or none would run natively."""
        if not self.smooth and self.random.random() < 0.9:
            return self.arithmetic()
        a, key = self.real(), jax.random.key(self.random.integers(9))
        return self.choice(
            lambda: jax.random.randint(key, (self.n,), 0, 3),
            lambda: jax.random.bernoulli(key, shape=(self.n,)),
            lambda: (jnp.asarray(some(self.random, np.uint64, self.n)) % 3).astype(np.int32),
            lambda: jnp.fft.fft(a).real,
            lambda: a.astype(np.float16).astype(a.dtype),
        )()

    def control(self):
        def inner(seed, carry, *more):
            program = Program(
                seed, [*self.values, *more, carry], self.smooth, self.wide, self.depth + 1
            )
            return self.converted(program.run(3)[-1], carry.dtype)

        first, second = (functools.partial(inner, self.random.integers(2**32)) for _ in range(2))
        a, i, length = self.any(), self.index(), self.choice(2, 6)

        def scanned():
            def body(carry, k):
                return (carry := first(carry, jnp.full(self.n, k))), carry[0]

            last, firsts = lax.scan(body, a, jnp.arange(length, dtype=np.int32), reverse=length > 2)
            return last.at[:2].set(firsts[-2:])

        def repeated(count):
            step = lambda carry: (carry[0] + 1, first(carry[1]))  # noqa: E731
            return lax.while_loop(lambda carry: carry[0] < count, step, (0 * count, a))[1]

        return self.choice(
            lambda: lax.cond(self.flag()[0], first, second, a),
            lambda: lax.switch(i[0], [first, second, jnp.flip], a),
            lambda: repeated(i[0]),
            lambda: jnp.diagonal(jax.vmap(repeated)(i)),
            lambda: jax.jit(first)(a),
            lambda: jax.checkpoint(first)(a),
            scanned,
        )()


def check_values(seed, rolled=False):
    """Native code gives what XLA gives. Returns the path that it took."""
    random = np.random.default_rng([seed, 0])
    wide = bool(random.integers(2))
    dtypes = [np.float64, np.int64, np.uint32] if wide else [np.float32, np.int32]
    dtypes += [bool, *([random.choice(FOREIGN + INTEGERS)] if random.random() < 0.15 else [])]
    inputs = [some(random, dtype, (LANES, LONG if rolled else N)) for dtype in dtypes]

    def program(inputs):
        results = Program(seed, inputs, False, wide).run(int(3 + seed % 8))
        # Buffers of one and two bytes are not native, and wider ones would hide narrow programs.
        to = {"f": np.float64 if wide else np.float32, "b": bool}
        return [a.astype(to.get(a.dtype.kind, np.int64 if wide else np.int32)) for a in results]

    def on_lanes(inputs):
        policy = Policy(
            tuning=Tuning(None, seed % 4 == 3, True) if rolled else TUNINGS[seed % len(TUNINGS)]
        )
        return over_lanes("test", program, inputs, [True] * len(inputs), LANES, policy)

    traced = jax.jit(on_lanes).trace(inputs)
    (eqn,) = (eqn for eqn in equations(traced.jaxpr) if eqn.primitive is lanes_p)
    with mock.patch.object(scans, "_FEW_TURNS", 5):
        route = choose(eqn.params["call"], [atom.aval for atom in eqn.invars])[0]
        actual = traced.lower().compile()(inputs)
    expected = jax.jit(lambda inputs: lax.map(program, inputs))(inputs)
    if not all(map(np.array_equal, actual, expected)):
        # XLA's fusion can itself be wrong, as for an update that overlaps its source.
        with jax.disable_jit():
            expected = lax.map(program, list(map(jnp.asarray, inputs)))
    for k, pair in enumerate(zip(actual, expected, strict=True)):
        np.testing.assert_array_equal(*pair, err_msg=f"seed {seed}, result {k}", strict=True)
    return route.path


def check_pattern(seed):
    """The pattern holds each entry that is not zero in a dense Jacobian, at random points.

    Returns how many there are.
    """
    random = np.random.default_rng([seed, 1])
    dtypes = [np.float64, random.choice(INTEGERS + FOREIGN), bool]
    args = [some(random, dtype, (LANES, N)) for dtype in dtypes]

    def function(x, args):
        results = Program(seed, [*args, *x.reshape(2, N)], True, True).run(int(3 + seed % 6))
        return jnp.concatenate([x[:0], *(a.astype(float) for a in results if a.dtype.kind == "f")])

    def product(args, x, direction):
        return jax.jvp(lambda x: function(x, args), (x,), (direction,))[1]

    points = random.normal(size=(LANES, 2 * N))
    found = dependences(jax.make_jaxpr(product)([a[0] for a in args], *points[:2]), 10**6)
    dense = jax.jit(lambda *a: lax.map(lambda a: jax.jacfwd(function)(*a), a))(points, args)
    missed = np.any(np.abs(dense) > 0, 0)
    entries = missed.sum()
    missed[found] = False
    assert not missed.any(), f"seed {seed}: {np.argwhere(missed).tolist()}"
    return entries


def outcomes(seed):
    compile_quickly()
    jax.config.update("jax_enable_x64", True)
    if seed % 50 == 0:
        jax.clear_caches()
    path = check_values(seed, rolled=seed % 2)
    check_pattern(seed)
    return path


def main(minutes, first=0):
    """Each seed runs in a worker, since a few programs crash XLA's compiler."""
    end, counts, worker = time.time() + 60 * minutes, collections.Counter(), None
    for seed in itertools.takewhile(lambda _: time.time() < end, itertools.count(first)):
        worker = worker or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            counts[worker.submit(outcomes, seed).result()] += 1
        except Exception as error:
            worker = None if isinstance(error, BrokenExecutor) else worker
            counts["failed" if worker else "crashed"] += 1
            print(seed, " ".join(repr(error).split())[:300], flush=True)
    print(dict(counts))
    return int(counts["failed"] + counts["crashed"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
