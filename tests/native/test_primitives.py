"""Every primitive of the installed JAX runs natively, or has a stated reason not to."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

import jaxpen as jp
from jaxpen.jaxprs import CALLS
from jaxpen.jaxprs.moves import MOVES
from jaxpen.lanes import Policy, Tuning, over_lanes
from jaxpen.native.dependence import dependences
from jaxpen.native.expansion.bits import SIGNED_FORMS
from jaxpen.native.expansion.expander import RULES
from jaxpen.native.expansion.omitted import REASONS


def test_each_has_a_rule_or_a_reason():
    values = [
        value for module in (lax, lax.linalg, core.primitives) for value in vars(module).values()
    ]
    names = {value.name for value in values if isinstance(value, core.Primitive)}
    native = set(RULES) | set(MOVES) | CALLS
    assert len(names) > 150 and sorted(names - native - set(REASONS)) == []
    assert native.isdisjoint(REASONS)


def pooled(x, first=-np.inf, function=lax.max, **options):
    return lax.reduce_window(
        x.reshape(3, 4), x.dtype.type(first), function, (2, 2), (1, 2), **options
    )


def shooting(u):
    return lax.scan(lambda x, u: (x + jnp.sin(x * u),) * 2, u[0], u)[1].sum()


def own_batching(x):
    function = jax.custom_batching.custom_vmap(jnp.cos)
    function.def_vmap(lambda size, batched, x: (jnp.cos(x), batched[0]))
    return function(x)


def awkward(x):
    spread = {"padding": ((1, 2), (0, 1)), "window_dilation": (2, 1)}
    plain = x.astype(np.float32)
    return [
        jax.grad(jax.checkpoint(shooting))(x),
        pooled(x, 0, lax.add, **spread, base_dilation=(1, 2)),
        pooled(x, np.inf, lax.min, **spread),
        pooled(x, 1, lambda a, b: a * b, **spread),
        jax.grad(lambda x: jnp.sum(pooled(x, padding="SAME") ** 2))(x),
        jax.jvp(lambda x: pooled(x, np.inf, lax.min, padding="VALID"), (x,), (x[::-1],)),
        lax.reduce(
            (x, -x),
            (x.dtype.type(0), x.dtype.type(1)),
            lambda a, b: (a[0] + b[0], a[1] * b[1]),
            (0,),
        ),
        [jnp.ldexp(a, np.arange(12, dtype=np.int32) - 5) for a in (x, plain)],
        [jnp.frexp(a) for a in (x, plain)],
        lax.bitcast_convert_type(jnp.append(plain, np.float32([0, np.inf])), np.int32),
        own_batching(x),
        jnp.tril(lax.linalg.symmetric_product(x.reshape(4, 3), jnp.outer(x[:4], x[:4]), beta=2.0)),
        [
            getattr(lax, name)(x / 9)
            for name in ("acospi", "asinpi", "atanpi", "tanpi")
            if hasattr(lax, name)
        ],
    ]


@pytest.mark.parametrize(
    ("dtype", "rolled"), [(np.float32, False), (np.float64, False), (np.float64, True)]
)
def test_awkward_ones_agree_with_xla(dtype, rolled):
    values = np.random.default_rng(0).normal(size=(3, 12)).astype(dtype)
    found = over_lanes(
        "test", awkward, values, [True], 3, Policy(insist=True, tuning=Tuning(rolled=rolled))
    )
    close = lambda a, b: np.testing.assert_allclose(a, b, *[100 * np.finfo(dtype).eps] * 2)  # noqa: E731
    jax.tree.map(close, found, jax.jit(jax.vmap(awkward))(values))


def test_a_moving_sum_has_a_banded_pattern():
    moving = jax.make_jaxpr(lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (1,), "SAME"))
    rows, columns = dependences(moving(np.zeros(50)), 10_000)
    assert len(rows) == 148 and np.abs(rows - columns).max() == 1


@pytest.mark.slow
def test_a_large_batch_that_falls_back_says_so_once():
    problem = jp.Problem(lambda x, a: (x - jnp.fft.fft(a).real[0]) ** 2)

    def lowered(count, **options):
        total = jax.grad(lambda a: jp.solve_batch(problem, 0.0, a, **options).x.sum())
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            jax.jit(total).lower(np.ones((count, 2)))
        return [str(warning.message) for warning in seen]

    (message,) = lowered(300)
    assert "300 runs on arrays" in message and "complex" in message
    assert lowered(10) == lowered(300, backend="arrays") == []


@pytest.mark.parametrize("backend", ["native", "arrays"])
@pytest.mark.slow_for("arrays")
def test_verbose_keeps_the_path_and_prints_each_problem_whole(backend, capsys):
    problem, goals = jp.Problem(lambda x, a: jnp.cosh(x - a) + a), np.arange(1.0, 12)
    loud, quiet = (
        jp.solve_batch(problem, 0.0, goals, verbose=v, backend=backend) for v in (True, False)
    )
    tables = [text.splitlines()[1:] for text in capsys.readouterr().out.split("iter stage")[1:]]
    found = sorted((round(float(rows[-1].split()[2])), len(rows)) for rows in tables)
    assert found == list(zip(goals + 1, loud.stats.iterations + 1, strict=True))
    np.testing.assert_array_equal(loud.x, quiet.x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_signed_forms_of_ldexp_and_frexp_at_their_edges(dtype):
    x = np.array([0, -0.0, 1.5, -3e-20, 7e30, np.inf, -np.inf, np.nan], dtype)
    for n in np.int32([0, 9, -9, 5000, -5000, 2**31 - 1, -(2**31)]):
        with np.errstate(over="ignore"):
            expected = np.ldexp(x, n)
        np.testing.assert_array_equal(SIGNED_FORMS["Ldexp"](jnp.array(x), n), expected)
    np.testing.assert_array_equal(SIGNED_FORMS["Frexp"](jnp.array(x)), np.frexp(x))
