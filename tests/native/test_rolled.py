"""The rolled graph and its kernels, against XLA and LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from native.test_compiler import agree, native

import jaxpen as jp
from jaxpen.jaxprs import equations
from jaxpen.lanes import Policy, Tuning, choose, lanes_p, over_lanes
from jaxpen.lanes.fusible import fusible

ROLLED, FUSED = (Tuning(rolled=True, straight=straight) for straight in (False, True))
TOLERANCES = {np.float64: 1e-10, np.float32: 2e-3}


def normal(dtype, *shapes):
    random = np.random.default_rng(0)
    return [random.normal(size=(2, *shape)).astype(dtype) for shape in shapes]


def operations(function, *inputs):
    def run(*inputs):
        flags, policy = [False] * len(inputs), Policy(insist=True, tuning=ROLLED)
        return over_lanes("test", lambda a: function(*a), inputs, flags, None, policy)

    (eqn,) = (e for e in equations(jax.make_jaxpr(run)(*inputs)) if e.primitive is lanes_p)
    return choose(eqn.params["call"], [atom.aval for atom in eqn.invars])[0].operations


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(("rows", "inner", "columns"), [(17, 9, 3), (5, 70, 33), (261, 131, 18)])
def test_products_in_every_layout(rows, inner, columns, dtype):
    def products(a, b):
        banded = jnp.triu(jnp.tril(a, 1))
        of_vectors = a @ b[:, 0], a[:, 1] @ a, a[::-1, 1:] @ b[1:, 1]
        return a @ b, b.T @ a.T, a.T @ a, a[::2] @ b, banded @ b, of_vectors

    inputs = normal(dtype, (rows, inner), (inner, columns))
    agree(products, *inputs, tuning=ROLLED, tol=TOLERANCES[dtype])


@pytest.mark.parametrize(("n", "dtype"), [(13, np.float64), (37, np.float32), (141, np.float64)])
def test_cholesky_and_triangular_solves(n, dtype):
    def solves(a, b):
        positive = a @ a.T / n + jnp.eye(n, dtype=dtype)
        lower, solve = jnp.linalg.cholesky(positive), lax.linalg.triangular_solve
        return (
            lower,
            jnp.linalg.cholesky(positive - 2 * jnp.eye(n, dtype=dtype)),
            jax.scipy.linalg.cho_solve((lower, True), b[:, 0]),
            solve(positive, b, left_side=True),
            solve(positive, b.T, lower=True, unit_diagonal=True),
            solve(positive, b.T, transpose_a=True),
        )

    agree(solves, *normal(dtype, (n, n), (n, 5)), tuning=ROLLED, tol=TOLERANCES[dtype])


def test_long_scans_stay_loops_and_so_do_their_gradients():
    def travel(forces, start):
        def step(state, force):
            state = 0.9 * state + jnp.sin(jnp.roll(state, 1)) * force[0]
            return state, (state[:2] * force, jnp.zeros(()))

        end, (path, zeros) = lax.scan(step, start, forces)
        return jnp.sum(end**2) + jnp.sum(path[::7] ** 2) + jnp.sum(zeros)

    forces, start = normal(np.float64, (3000, 2), (20,))
    agree(jax.value_and_grad(travel, (0, 1)), forces / 10, start, tuning=ROLLED, tol=1e-8)
    assert operations(travel, forces[0], start[0]) < 20_000


def test_a_compressed_jacobian_costs_what_its_entries_do():
    """Each of 2,000 edges reads two nodes, whichever of the 50 colours they have."""
    random = np.random.default_rng(0)
    ends, colours = random.integers(900, size=(2, 2000)), random.integers(50, size=900)

    def products(x):
        def flows(x):
            return jnp.sin(x[ends[0]] - x[ends[1]]) * x[ends[0]] ** 2

        seeds = 1.0 * (np.arange(50)[:, None] == colours)
        return jax.vmap(lambda seed: jax.jvp(flows, (x,), (seed,))[1])(seeds)

    (x,) = normal(np.float64, (900,))
    agree(products, x, tuning=ROLLED)
    assert operations(products, x[0]) < 40 * 2000


def test_loops_that_exchange_their_vectors():
    def exchange(a, b):
        def turn(carry):
            count, a, b, c = carry
            return count + 1, b, jnp.concatenate([c, a[20:]]), a[10:30]

        return lax.while_loop(lambda carry: carry[0] < 5, turn, (0, a, b, a[:20] * 2))[1:]

    agree(exchange, *normal(np.float64, (40,), (40,)), tuning=ROLLED, tol=0)


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_fused_loops_give_the_same_bits(dtype):
    """The body is longer than a piece, and the vectors than a strip."""

    def settle(x, y):
        def turn(carry):
            count, x = carry
            terms = [jnp.where(x > k / 40, jnp.exp(-x * x), y * k) for k in range(40)]
            return count + 1, sum(a * b for a, b in zip(terms, terms[::-1], strict=True)) / 99

        return lax.while_loop(lambda carry: carry[0] < 3, turn, (0, x))[1]

    inputs = normal(dtype, (301,), (301,))
    (found,), _ = agree(settle, *inputs, tuning=FUSED, tol=TOLERANCES[dtype])
    np.testing.assert_array_equal(found, native(settle, *inputs, tuning=ROLLED))


def test_the_rewriting_for_accelerators_keeps_the_values():
    def function(a, b):
        def turn(carry):
            count, x, flags = carry
            x = jnp.einsum("ijk,ki->ij", jnp.stack([a, a.T, a * x]), b) / 9
            return count + 1, x, jnp.concatenate([flags[1:], x[0, :1] > 0])

        start = 0, b, jnp.zeros(2, bool)
        return lax.cond(
            a[0, 0] > 0, lambda: lax.while_loop(lambda c: c[0] < 3, turn, start), lambda: start
        )

    inputs = normal(np.float64, (3, 3), (3, 3))
    inputs[0][:, 0, 0] = 1, -1
    found, expected = (jax.jit(jax.vmap(f))(*inputs) for f in (fusible(function), function))
    jax.tree.map(np.testing.assert_allclose, found, expected)


def test_a_batch_whose_work_is_in_a_scan_keeps_its_lanes():
    def levels(u, start):
        return lax.scan(lambda x, u: (x + 0.1 * (u - jnp.sin(x)),) * 2, start, u)[1]

    problem = jp.Problem(lambda u, a: jnp.sum(levels(u, a) ** 2), lambda u, a: 1 - levels(u, a))
    (one,) = jp.explain(jp.solve, problem, np.zeros(64), 0.0)
    (batch,) = jp.explain(jp.solve_batch, problem, np.zeros(64), np.zeros(256))
    assert one.rolled and not batch.rolled
