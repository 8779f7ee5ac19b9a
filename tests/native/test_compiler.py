"""The native back end against JAX itself, on every executor and vector width."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.scipy import special

from jaxpen.control_flow import seldom
from jaxpen.lanes import Machine, Policy, Tuning, over_lanes

TUNINGS = [Tuning(1, False), Tuning(2, True), Tuning(4, False), Tuning(8, True), Tuning(16, False)]
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, np.inf, -np.inf, np.nan]


def native(function, *inputs, tuning=Tuning()):  # noqa: B008
    def run(*inputs):
        flags, policy = [True] * len(inputs), Policy(insist=True, tuning=tuning)
        return over_lanes("test", lambda a: function(*a), inputs, flags, len(inputs[0]), policy)

    return jax.jit(run)(*inputs)


def agree(function, *inputs, tuning=Tuning(), tol=1e-11):  # noqa: B008
    actual = jax.tree.leaves(native(function, *inputs, tuning=tuning))
    expected = jax.tree.leaves(jax.jit(jax.vmap(function))(*inputs))
    for i, (a, b) in enumerate(zip(actual, expected, strict=True)):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, tol, tol, err_msg=f"result {i}")
    return actual, expected


def awkward(seed, shape, dtype=float):
    random = np.random.default_rng(seed)
    values = np.where(
        random.random(shape) < 0.2, random.choice(SPECIAL, shape), random.normal(size=shape)
    )
    return values.astype(dtype)


def _halve_until_small(a, b):
    start = jnp.nan_to_num(a, posinf=9, neginf=9)
    return lax.while_loop(
        lambda c: jnp.abs(c[0][0]) > 0.3, lambda c: (c[0] / 2, c[1] + c[0]), (start, b)
    )[1]


def _place(a):
    return (3 * jnp.clip(jnp.nan_to_num(a), -2, 2)).astype(jnp.int32)


# Each maps two vectors of four to one. None is so steep that rounding would show.
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: -a - b,
    lambda a, b: a * -b,
    lambda a, b: a / (1 + b * b),
    jnp.maximum,
    jnp.minimum,
    lambda a, b: jnp.where(a > b[::-1], jnp.abs(a), -b),
    lambda a, b: jnp.tanh(a) + jnp.sin(jnp.clip(b, -9, 9)),
    lambda a, b: jnp.exp(-jnp.abs(a)) * jnp.log1p(b * b),
    lambda a, b: jnp.sqrt(1 + a * a) - jnp.sum(b),
    lambda a, b: jnp.cumsum(a) - jnp.max(b),
    lambda a, b: jnp.sort(a) + jnp.roll(b, 1),
    lambda a, b: jnp.outer(a, b) @ jnp.cos(jnp.clip(a, -3, 3)),
    lambda a, b: a[_place(b)],
    lambda a, b: a.at[_place(b[:2])].add(b[2:]),
    lambda a, b: lax.dynamic_update_slice(a, b[:2], (jnp.argmax(b),)),
    lambda a, b: lax.cond(
        a[0] > 0, lambda: jnp.sin(jnp.tanh(a)) * jnp.exp(jnp.tanh(b)) + a * b, lambda: b
    ),
    lambda a, b: lax.cond(b[1] > 0, _halve_until_small, jnp.minimum, a, b),
    lambda a, b: lax.scan(lambda c, v: (c / 2 + v, c * v), a[0], jnp.tile(b, 2), reverse=True)[1][
        :4
    ],
    _halve_until_small,
    lambda a, b: (jnp.isfinite(a) ^ (a < b)) + jnp.concatenate([a[2:], b[:2]]),
]


@pytest.mark.parametrize("seed", range(15))
def test_random_programs(seed):
    def program(a, b):
        random, values = np.random.default_rng(seed), [a, b]
        for _ in range(14):
            i, j = random.choice(len(values), 2, replace=False)
            values.append(OPERATIONS[random.integers(len(OPERATIONS))](values[i], values[j]))
        return values[2:]

    dtype, tol = (np.float32, 2e-3) if seed % 3 == 2 else (np.float64, 1e-9)
    a, b = awkward(seed, (2, 37, 4), dtype)
    agree(program, a, b, tuning=TUNINGS[seed % 5], tol=tol)


def test_single_operations_keep_signed_zeros_infinities_and_nan():
    unary = """negative abs sign sqrt floor ceil round exp expm1 log log1p sin cos tan tanh sinh
        arctan cbrt square reciprocal signbit isnan""".split()  # noqa: SIM905
    binary = jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.power, jnp.arctan2, jnp.copysign

    def every(a, b):
        results = [getattr(jnp, name)(a) for name in unary] + [f(a, b) for f in binary]
        powers = [a**power for power in (3, -2, 0.5, 1.5, -0.5, 2.0, 0.0)]
        return (
            *results,
            *powers,
            jnp.maximum(a, 0),
            jnp.minimum(a, 0),
            lax.rsqrt(a),
            lax.logistic(a),
        )

    a, b = map(np.ravel, np.meshgrid(SPECIAL, SPECIAL))
    for i, (actual, expected) in enumerate(zip(*agree(every, a, b), strict=True)):
        zero = np.asarray(expected == 0)
        assert np.array_equal(np.signbit(actual[zero]), np.signbit(expected[zero])), i


@pytest.mark.parametrize("tuning", [Tuning(1, False), Tuning(8, True)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_elementary_functions_in_ulps(dtype, tuning):
    """The reference is the C library's, in the next wider type where there is one."""
    random, limits = np.random.default_rng(0), np.finfo(dtype)
    sizes = np.geomspace(float(limits.tiny) * 4, float(limits.max) / 4, 20_000)
    x = np.r_[sizes, -sizes, random.normal(0, [[1], [5], [200]], (3, 30_000)).ravel()]
    x = np.r_[x, np.arange(1, 3000) * np.pi / 2, 1 + random.normal(0, 1e-5, 999)].astype(dtype)
    names = "exp", "expm1", "log", "log1p", "sin", "cos", "tanh"
    found = native(lambda x: [getattr(jnp, name)(x) for name in names], x, tuning=tuning)
    for name, actual in zip(names, map(np.asarray, found), strict=True):
        with np.errstate(all="ignore"):
            exact = getattr(np, name)(x.astype(np.longdouble))
            rounded = exact.astype(dtype)
            ordinary = np.isfinite(rounded) & (np.abs(rounded) >= limits.tiny)
            ulps = np.abs(actual - exact)[ordinary] / np.spacing(np.abs(rounded[ordinary]))
        assert ulps.max() <= 2, (name, x[ordinary][ulps.argmax()])
        np.testing.assert_allclose(actual[~ordinary], rounded[~ordinary], atol=limits.tiny)


def _structured(x):
    matrix = jnp.outer(x, x[::-1]) + jnp.diag(jnp.arange(1.0, 5.0))
    positive = matrix @ matrix.T + jnp.eye(4)
    table = np.linspace(-3, 3, 40)
    return (
        jnp.linalg.solve(matrix, x),
        jnp.linalg.slogdet(matrix),
        jnp.linalg.cholesky(positive),
        jax.scipy.linalg.solve_triangular(positive, matrix, trans=1),
        lax.linalg.triangular_solve(positive, matrix, lower=True, unit_diagonal=True),
        jnp.pad(x, (1, 2))[::2].at[np.array([0, 0, 2])].add(x[:3]).at[1].set(-x[3]),
        x.at[np.array([1, 3])].max(x[:2]) * jnp.prod(x),
        jnp.interp(x, table, np.sin(table)),
        jnp.outer(x, table)[jnp.argmin(x), _place(x) + 9],
        jax.vmap(lambda row, i: row[i])(matrix, jnp.argsort(x)),
        jax.ops.segment_sum(x, _place(x), 3),
        lax.top_k(x, 2)[0],
        lax.switch(jnp.argmax(x), [jnp.sin, jnp.cos, jnp.tanh], x),
        lax.fori_loop(0, 6, lambda i, c: c * x[i % 4] + 1, x[0]),
        jax.vmap(lambda v: lax.while_loop(lambda v: v > 0.1, lambda v: v / 3, v))(x),
        lax.cumlogsumexp(x) + jax.nn.softplus(x) + jax.checkpoint(jnp.hypot)(x, x[::-1]),
        SPARSE @ x,
        (
            special.gammaln(x),
            special.digamma(x),
            special.erf(x),
            special.i0e(x),
            special.erfinv(x / 9),
        ),
    )


with jax.enable_x64(True):
    SPARSE = sparse.BCOO.fromdense(np.tri(4))


@pytest.mark.parametrize("derivative", [lambda f: f, jax.jacfwd])
def test_matrices_indices_loops_and_special_functions(derivative):
    agree(derivative(_structured), np.random.default_rng(0).normal(size=(11, 4)), tol=1e-8)


@pytest.mark.parametrize("groups", [1, 2])
def test_convolutions_and_their_derivatives(groups):
    def convolved(image, kernel):
        layout = "NHWC", "HWIO", "NCHW"
        return lax.conv_general_dilated(
            image, kernel, (2, 1), [(1, 2), (-1, 0)], (1, 2), (2, 1), layout, groups
        )

    def slopes(image, kernel):
        return jax.grad(lambda *a: jnp.sum(convolved(*a) ** 2), (0, 1))(image, kernel)

    random = np.random.default_rng(0)
    inputs = random.normal(size=(3, 2, 5, 4, 4)), random.normal(size=(3, 2, 3, 4 // groups, 6))
    agree(convolved, *inputs, tol=1e-10)
    agree(slopes, *inputs, tol=1e-10)


def test_integers_wrap_and_divide_as_in_xla():
    def integers(a, b):
        return (
            a * b,
            a + b,
            lax.div(a, b),
            lax.rem(a, b),
            a >> 3,
            a.astype(jnp.int8) < 0,
            ~a & b,
            abs(a),
        )

    edges = np.array([0, 1, -1, 7, -7, 2**31 - 1, -(2**31)], np.int32)
    agree(integers, *map(np.ravel, np.meshgrid(edges, edges)))
    agree(
        lambda a, x: integers(a, x.astype(jnp.int32)),
        edges,
        np.array([np.nan, 1e30, -2.7, 3, 0, 1, -1e30]),
    )


def test_unsigned_inputs_have_no_sign():
    words = np.array([0, 5, 2**31, 2**32 - 1], np.uint32)
    agree(lambda a: (a > 7, a // 4096, a % 4093, a + 1, a.astype(jnp.float32)), words)
    agree(lambda a: a > 7, words)


def test_a_matrix_that_is_not_positive_has_a_factor_of_nan():
    agree(jnp.linalg.cholesky, np.array([[[1.0, 2.0], [2.0, 1.0]], [[2.0, 1.0], [1.0, 2.0]]]))


def test_every_executor_and_width_gives_the_same_bits():
    x = np.random.default_rng(1).normal(size=(21, 4))
    first, *others = (native(lambda x: _structured(x)[:8], x, tuning=tuning) for tuning in TUNINGS)
    for other in others:
        jax.tree.map(np.testing.assert_array_equal, first, other)


@pytest.mark.parametrize(
    "policy", [*(Policy(insist=True, tuning=t) for t in TUNINGS), Policy(4, "asked")]
)
def test_lanes_that_end_at_different_times_are_refilled(policy):
    """Collatz's sequences, with their first six terms."""
    machine = Machine(
        start=lambda n: (n, 0),
        running=lambda n, state: state[0] > 1,
        step=lambda n, state: (
            jnp.where(state[0] % 2, 3 * state[0] + 1, state[0] // 2),
            state[1] + 1,
        ),
        finish=lambda n, state: state[1],
        record=lambda n, state: (state[1] - 1, 1.0 * state[0]),
        rows=6,
    )
    steps, terms = over_lanes("test", machine, jnp.arange(1, 28), [True], 27, policy)
    assert steps[np.array([0, 1, 2, 6, 26])].tolist() == [0, 1, 7, 16, 111]
    np.testing.assert_array_equal(terms[2:4], [[10, 5, 16, 8, 4, 2], [2, 1, *[math.nan] * 4]])


def test_a_loop_of_one_turn_is_a_branch():
    def halved(x):
        return seldom(x[0] > 0, lambda: (jnp.exp(x) / 2, x.sum()), (x, x[1]))

    x = np.random.default_rng(0).normal(size=(9, 4))
    actual, _ = agree(halved, x)
    np.testing.assert_allclose(actual[0], np.where(x[:, :1] > 0, np.exp(x) / 2, x))
