"""The default solver's parts, each on its own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxpen as jp
from jaxpen.active_set import Pairs
from jaxpen.modelling.tracing import model_at
from jaxpen.results import optimality
from jaxpen.results.sizes import sizes_at
from jaxpen.results.units import Units
from jaxpen.solvers.base import Start
from jaxpen.solvers.primal_dual import barrier, line_search, restoration
from jaxpen.solvers.primal_dual.filter import Filter
from jaxpen.solvers.primal_dual.kkt_system import KKTSystem
from jaxpen.solvers.primal_dual.mode import Mode, Trial
from jaxpen.solvers.primal_dual.regularisation import regularise
from jaxpen.solvers.primal_dual.trial import evaluate, sample

SOLVER, NO = jp.PrimalDual(), jnp.array(False)
SETTINGS = SOLVER.settings(np.dtype(float), jnp.asarray(1e-8))
PROBLEM = jp.Problem(
    lambda x, k: k * (x @ x + x[0] * x[1]),
    lambda x, k: [4 - x[0] ** 2 - x[1], x[2] - 3],
    lambda x, k: (x.sum() - 5) / k,
    lower=[0.0, None, 1.0],
    upper=[2.0, None, None],
)


def first_point(k=1.0):
    model, x = model_at(PROBLEM, np.array([0.0, 1, 2]), np.float64(k))
    state = SOLVER.init(model, Start(x, None, None, jnp.zeros(2, jnp.uint32)))
    return model, *jax.jit(
        lambda state: evaluate(model, SETTINGS, state, sample(model, SOLVER.hessian, state))
    )(state)


@pytest.fixture(scope="module")
def start():
    return first_point()


@pytest.fixture(scope="module")
def equations(start):
    model, scaling, at = start
    added = regularise(model, SETTINGS, scaling, at, jnp.asarray(0.5), NO, NO)
    system = KKTSystem(model, at, added)
    matrix, diagonal = system.condensed(system.weights, system.diagonal)
    return added, system, matrix.factor(diagonal)


def test_the_first_iterate_is_interior(start):
    _, _, at = start
    close(at.iterate.x, [0.1, 1, 2])
    close(at.iterate.slack[0], 2.99)
    for products, paired in zip(at.products, at.paired, strict=True):
        assert np.array_equal(products > 0, paired)


def test_the_scaling_follows_the_units(start):
    (_, scaling, at), (_, other, there) = start, first_point(1e6)
    close(other.objective / scaling.objective, 1e6)
    close(other.constraints / scaling.constraints, [1, 1, 1e-6])
    close(there.iterate.z / 1e6, at.iterate.z)


def test_the_step_solves_the_uncondensed_equations(start, equations):
    (model, _, at), (added, system, factor) = start, equations
    targets = Pairs(jnp.full(3, 0.5), jnp.full((2, 3), 0.5))
    (dx, ds, dy, dz), (_, s, y, z) = system.solve(factor, targets).step, at.iterate
    jacobian, hessian = at.point.jacobian.dense(), at.hessian.dense()
    close(hessian @ dx - jacobian.T @ dy - dz[0] + dz[1], -at.lagrangian_gradient, 1e-9)
    close(jacobian @ dx - ds + added.relaxation * (y + dy) + added.dual * dy, -at.residual, 1e-9)
    close((s * y + y * ds + s * dy)[:2], 0.5)
    products = at.bound_slacks * (z + dz) + z * model.inward * dx[None]
    close(products[model.bounded], 0.5)


def test_the_relaxation_ends_with_the_barrier(start, equations):
    model, scaling, at = start
    final = regularise(model, SETTINGS, scaling, at, jnp.asarray(0.0), NO, NO)
    assert np.all(equations[0].relaxation > 0)
    assert np.all(final.relaxation == 0)
    assert 0 < final.dual[0] < 1e-6 * final.dual[2]


def test_a_step_stops_short_of_the_boundary(start, equations):
    _, system, factor = equations
    affine = system.solve(factor, None)
    for rates, length in zip(
        (affine.primal, affine.dual), barrier.step_lengths(affine, 0.9), strict=True
    ):
        least = min(np.min(1 + length * rate) for rate in rates)
        assert least >= 0.1 - 1e-12
        assert length == 1 or np.isclose(least, 0.1)


def test_probing_cuts_the_barrier_by_the_cube_of_the_affine_steps_gain(start, equations):
    at, affine = start[2], equations[1].solve(equations[2], None)
    halved = jax.tree.map(lambda rate: jnp.full_like(rate, -0.5), affine.primal)
    chosen, _ = barrier.probed(SETTINGS, at, affine._replace(primal=halved, dual=halved))
    close(chosen, 0.25**3 * at.mean(at.products))


def test_a_cycle_is_no_progress(start):
    model, scaling, _ = start
    progress = barrier.Progress.none(model)
    for objective, violation in [(1.0, 2.0), (2.0, 1.0)] * 3:
        progress = progress.after(SETTINGS, scaling, objective, violation, 1.0)
    assert progress.idle == 4


def test_a_full_filter_never_readmits_a_pair():
    random, kept, seen = np.random.default_rng(0), Filter.empty(4, np.dtype(float)), []
    for violation, objective in random.random((12, 2)):
        kept = kept.with_entry(violation, objective, 0.0)
        seen.append((violation, objective))
    trials = random.random((200, 2)) ** 3
    admitted = np.asarray(jax.vmap(kept.admits)(*trials.T))
    dominated = np.all(trials[:, None] >= np.array(seen)[None], 2).any(1)
    assert admitted.any()
    assert not np.any(admitted & dominated)


def test_backtracking_halves_and_first_cuts_a_wild_step(start):
    none = line_search.LineSearch.none(start[2].iterate)
    for size, fraction, expected, failed in [
        (1, 1, 0.5, False),
        (1e6, 1, 1e-6, False),
        (1, 1e-3, 5e-4, True),
    ]:
        search = none._replace(step=none.step._replace(x=jnp.full(3, float(size))))
        close(line_search.backtrack(SETTINGS, search, jnp.ones(3), fraction), (expected, failed))


@pytest.mark.parametrize(("growth", "slow"), [(1, 4), (3, 0)])
def test_only_slow_steps_that_do_not_grow_count_towards_restoration(start, growth, slow):
    (model, scaling, at), state = start, restoration.Restoration.unused(jnp.zeros(3))
    mode = dataclasses.replace(Mode.initial(None, None), trial=jnp.int32(Trial.searched))
    for k in range(5):
        state = state.after(model, SETTINGS, scaling, at, -1e-7 * growth**k * at.residual, NO, mode)
    assert state.slow == slow


@pytest.mark.parametrize(
    ("row", "x", "passes"),
    [
        (lambda x: x[0] * x[1] - 1e-14, [1e-10, 0.01], False),
        (lambda x: x[0] * x[1] - 1e-14, [1e-12, 0.01], True),
        (lambda x: x[0] * x[1], [1e-10, 0.01], True),
        (lambda x: 1e37 * x[0] - x[1], [2e-11, 1.0], False),
    ],
)
def test_feasibility_is_measured_beside_the_terms(row, x, passes):
    model, x = model_at(jp.Problem(lambda x, _: 0.0, eq=lambda x, _: row(x)), np.array(x), None)
    point, _ = SOLVER.hessian(model, x, jnp.zeros(1), 1.0)
    units, tol = Units(jnp.ones(2), jnp.ones(())), SETTINGS.tol
    sizes = sizes_at(model, units, point, jnp.zeros(1), jnp.zeros(2), tol)
    assert (optimality.infeasibility(model, point.constraints, sizes) <= tol) == passes
