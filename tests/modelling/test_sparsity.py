"""Patterns miss no entry, and sparse solves give the answers of dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, flat
from jax.experimental import sparse

import jaxpen as jp
from benchmarks import models
from jaxpen.jaxprs import equations
from jaxpen.lanes import Tuning, lanes_p
from jaxpen.modelling import sparsity
from jaxpen.modelling.derivatives import differentiate
from jaxpen.modelling.model import Model
from jaxpen.modelling.sparsity import Curvature, with_structure
from jaxpen.modelling.tracing import model_at

N = 48
GROUPS = np.random.default_rng(0).integers(0, N, N)
BAND = np.eye(N) + np.eye(N, k=3)


@jax.custom_jvp
def leaky(x):
    """Its rule has entries that its value has not."""
    return x


leaky.defjvp(lambda x, dx: (x[0], dx[0] + 0.5 * jnp.roll(dx[0], 5)))


def short_memory(x, p):
    return jax.lax.scan(lambda last, now: (now, jnp.sin(last) * now), p[0], x)[1]


def by_turns(x, p):
    def body(k, values):
        return values.at[k].multiply(x[(7 * k) % N])

    return jax.lax.fori_loop(0, N, body, x)


# Each maps N values and three parameters to N values.
LAYERS = {
    "slices": lambda x, p: jnp.concatenate([x[1:] * x[:-1], x[:1]]),
    "roll": lambda x, p: jnp.exp(jnp.roll(x, 2) / 4) * p[1],
    "vmap": lambda x, p: jax.vmap(lambda v: jnp.cross(v, p * v[::-1]))(x.reshape(-1, 3)).ravel(),
    "scan": short_memory,
    "fori_loop": by_turns,
    "segment_sum": lambda x, p: jax.ops.segment_sum(x**2, GROUPS, N),
    "gather": lambda x, p: x[GROUPS] * x,
    "BCOO": lambda x, p: jnp.tanh(sparse.BCOO.fromdense(BAND, nse=2 * N - 3) @ x),
    "constant matrix": lambda x, p: jnp.cos(BAND @ x),
    "where": lambda x, p: jnp.where(p[0] > 0, x**2, x[::-1] ** 3),
    "cond": lambda x, p: jax.lax.cond(p[1] > 0, jnp.sin, lambda x: jnp.roll(x, 1) ** 2, x),
    "zero parameter": lambda x, p: x + jnp.round(p[2]) * jnp.roll(x, 4) ** 2,
    "traced index": lambda x, p: x.reshape(-1, 3).at[:, jnp.argmax(p)].power(2).ravel(),
    "block solve": lambda x, p: jax.vmap(
        lambda v: jnp.linalg.solve(jnp.eye(4) + jnp.outer(v, v), v)
    )(x.reshape(-1, 4)).ravel(),
    "cumsum": lambda x, p: jnp.cumsum(x.reshape(-1, 4), 1).ravel() ** 2,
    "convolution": lambda x, p: jnp.convolve(x, p, "same") ** 2,
    "sort": lambda x, p: jnp.sort(x.reshape(-1, 2), 1).ravel() ** 2,
    "custom rule": lambda x, p: leaky(x) ** 2,
    "dense row": lambda x, p: x.at[0].set(jnp.sum(jnp.sin(x))),
    "dense column": lambda x, p: x * x[-1],
}


def matrices(model, x, y):
    point, hessian = differentiate(model, x, Curvature.LAGRANGIAN, y, 1.0)
    return point.jacobian.dense(), hessian.dense()


@pytest.mark.parametrize("seed", range(len(LAYERS)), ids=LAYERS)
def test_sparse_derivatives_equal_dense_ones_everywhere(seed, monkeypatch):
    monkeypatch.setattr(sparsity, "_OVERHEAD", 1e-3)
    random, layers = np.random.default_rng(seed), list(LAYERS.values())
    last, first = layers[seed], layers[random.integers(len(layers) - 3)]

    def rows(x, p):
        return last(first(x, p), p)

    def objective(x, p):
        return jnp.sum(last(x, p) ** 2)

    dense, x0 = model_at(jp.Problem(objective, eq=rows), np.zeros(N), np.zeros(3))
    form = with_structure(dense.form, dense.parameters, x0)
    jacobian = form.structure.compression(Curvature.LAGRANGIAN).jacobian
    assert len(jacobian.rows) < N * N / 3

    @jax.jit
    def both(x, y, p):
        bend = jax.hessian(lambda x: objective(x, p) - y @ rows(x, p))(x)
        return matrices(Model(form, [p]), x, y), (jax.jacfwd(rows)(x, p), (bend + bend.T) / 2)

    for _ in range(12):
        found, expected = both(*(random.normal(size=size) for size in (N, N, 3)))
        close(found[0], expected[0], 1e-8)
        if last is not LAYERS["custom rule"]:  # Its Hessian is not symmetric.
            close(found[1], expected[1], 1e-8)


@pytest.mark.parametrize(
    ("name", "backend"),
    [("cartpole=12", Tuning(rolled=True)), ("steering=12", "native"), ("chain=41", "arrays")],
)
@pytest.mark.slow_for("chain=41-arrays", "cartpole=12-backend0")
def test_solves_and_gradients_agree_with_dense_ones(name, backend, monkeypatch):
    def results(**options):
        model = models.build(name)  # New functions, which are traced again.
        p = model.draw(np.random.default_rng(0), 3)

        def total(p):
            sol = jp.solve_batch(model.problem, model.x0, p, **options)
            return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(sol.x)), sol

        slope, sol = jax.grad(total, has_aux=True)(p)
        assert sol.success.all()
        return flat((slope, sol.x, sol.objective))

    found = results(backend=backend)
    monkeypatch.setattr(sparsity, "_FEWEST_VARIABLES", np.inf)
    close(found, results(), 1e-5)


@pytest.mark.parametrize(
    ("name", "objective"),
    [("chain=200", 5.06891), ("steering=200", 0.554577), ("gasoil=100", 5.2366e-3)],
)
def test_the_published_optima_of_cops(name, objective):
    model = models.build(name)
    sol = jp.solve(model.problem, model.x0, np.ones(1))
    assert sol.success
    np.testing.assert_allclose(sol.objective, objective, 1e-5)


@pytest.mark.parametrize("solver", [None, "ivpf", "log_barrier", "augmented_lagrangian"])
def test_nothing_of_size_n_by_n_is_formed(solver):
    model = models.build("chain=149")

    def energy(p):
        sol = jp.solve(model.problem, model.x0, p, solver=solver)
        return sol.objective + sol.x["slope"][0], sol

    traced = jax.jit(jax.grad(energy, has_aux=True) if solver is None else energy).trace(np.ones(1))
    tasks = [eqn.params["call"].task for eqn in equations(traced.jaxpr) if eqn.primitive is lanes_p]
    jaxprs = [piece.traced.jaxpr for task in tasks for piece in task.pieces]
    sizes = [var.aval.size for jaxpr in jaxprs for eqn in equations(jaxpr) for var in eqn.outvars]
    assert max(sizes) < 152 * 300 / 4
    close(traced.lower().compile()(np.ones(1))[1].objective, 5.0692, 1e-4)


@pytest.mark.slow
def test_a_controller_started_from_its_last_plan_needs_half_the_iterations():
    model = models.build("cartpole=20")
    start = jnp.array([0.5, 0.3, 0.0, 0.0])

    def control(carry, _):
        state, last = carry
        warm = jp.solve(model.problem, model.x0, state, warm_start=last)
        cold = jp.solve(model.problem, model.x0, state)
        after = models.large.cart_step(state, warm.x[0, 0], 0.1)
        return (after, warm), (warm, cold)

    first = jp.solve(model.problem, model.x0, start)
    warm, cold = jax.lax.scan(control, (start, first), length=30)[1]
    assert warm.success.all()
    close(warm.objective, cold.objective)
    assert warm.stats.iterations[1:].mean() <= cold.stats.iterations[1:].mean() / 2


def test_a_problem_past_the_limit_is_refused():
    problem = jp.Problem(lambda x, _: jnp.sum(x**2), eq=lambda x, _: jnp.diff(x))
    with pytest.raises(ValueError, match="1,000,000 variables"):
        jp.solve(problem, np.zeros(1_000_001))


@pytest.mark.parametrize("backend", [Tuning(rolled=True), "arrays"])
@pytest.mark.slow_for("backend0", "arrays")
def test_sparse_derivatives_under_a_factor_that_fills_in(backend):
    """A projection onto random sparse planes and one dense one, which has a closed form."""
    random, n = np.random.default_rng(0), 100
    places, factors = random.integers(n, size=(70, 4)), random.normal(size=(70, 4))

    def planes(x, p):
        return jnp.append(jnp.sum(factors * x[places], 1), jnp.sum(x))

    problem, p = jp.Problem(lambda x, p: jnp.sum((x - p) ** 2), eq=planes), random.normal(size=n)
    model, x = model_at(problem, p, p)
    structure = with_structure(model.form, model.parameters, x).structure
    assert structure.compression(Curvature.LAGRANGIAN).elimination.work > 3000
    matrix = jax.jacfwd(planes)(p, p)
    onto = np.eye(n) - np.linalg.pinv(matrix) @ matrix
    x, pull = jax.vjp(lambda p: jp.solve(problem, np.zeros(n), p, backend=backend).x, p)
    close(x, onto @ p)
    close(pull(p**2)[0], onto @ p**2)
