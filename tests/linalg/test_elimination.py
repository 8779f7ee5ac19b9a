"""The sparse factorisation on each back end, against dense LAPACK."""

import jax
import numpy as np
import pytest
from helpers import close
from scipy import sparse

from jaxpen.lanes import Policy, Tuning, over_lanes
from jaxpen.linalg import condense
from jaxpen.linalg.matrices import Sparse
from jaxpen.linalg.patterns import Pattern
from jaxpen.linalg.sparse import Elimination, ordering, tiles

POLICIES = {
    "unrolled": Policy(insist=True, tuning=Tuning(rolled=False)),
    "rolled": Policy(insist=True, tuning=Tuning(rolled=True)),
    "arrays": Policy(avoid="asked"),
}


def grid(side, dimensions):
    line = whole = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dimensions - 1):
        whole = sparse.kronsum(whole, line)
    return whole.tocsr()


def pattern_of(matrix):
    return Pattern.of(*matrix.nonzero(), matrix.shape)


def plan(hessian, jacobian, dtype=float, proximal=False):
    return Elimination.plan(hessian, jacobian, np.dtype(dtype), np.inf, proximal)


def jacobians():
    scattered = sparse.random_array((60, 150), density=0.02, rng=0)
    return {
        "chain": grid(70, 1),
        "mesh": grid(7, 3),
        "scattered": scattered,
        "bordered": sparse.vstack([scattered, np.ones((2, 150))]).tocsr(),
    }


def check(name, policy, dtype=np.float64):
    """The first lane is positive. In the second, one large negative diagonal entry spoils that."""
    random, jacobian = np.random.default_rng(0), pattern_of(jacobians()[name])
    (m, n), hessian = jacobian.shape, pattern_of(grid(jacobian.shape[1], 1))
    elimination = plan(hessian, jacobian, dtype)
    values, weights, right = (random.random(size).astype(dtype) for size in (len(jacobian), m, n))
    diagonals = np.full((2, n), 3, dtype)
    diagonals[1, n // 2] = -1e4

    def solve(inputs):
        diagonal, values, weights, right = inputs
        bends = Sparse(np.ones(len(hessian), dtype), hessian, elimination)
        factor = condense(bends, Sparse(values, jacobian, elimination), weights).factor(diagonal)
        return factor.solve(right), factor.positive, factor.pivots

    inputs, mapped = (diagonals, values, weights, right), [True, False, False, False]
    x, positive, pivots = jax.jit(lambda a: over_lanes("test", solve, a, mapped, 2, policy))(inputs)
    rows = sparse.coo_array((values, (jacobian.rows, jacobian.columns)), (m, n)).toarray()
    matrix = grid(n, 1) + 3 * np.eye(n) + rows.T @ (weights[:, None] * rows)
    assert positive.tolist() == [True, False] and x.dtype == dtype
    close(x[0], np.linalg.solve(matrix, right), 1e-10 if dtype == np.float64 else 1e-4)
    if not len(elimination.border):
        close(np.sum(np.log(pivots[0])), np.linalg.slogdet(matrix)[1], 1e-5)


@pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)
@pytest.mark.parametrize("name", jacobians())
@pytest.mark.slow_for("mesh-unrolled")
def test_solves_and_inertia(name, policy):
    check(name, policy)


@pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)
def test_in_float32(policy):
    check("mesh", policy, np.float32)


@pytest.mark.parametrize("name", ["chain", "bordered"])
def test_in_the_tiles_of_an_accelerator(name, monkeypatch):
    monkeypatch.setattr(tiles.jax, "default_backend", lambda: "gpu")
    check(name, POLICIES["arrays"])


def test_in_the_tiles_of_a_cpu(monkeypatch):
    monkeypatch.setattr(tiles, "_MOST_UNTILED", 0)
    check("mesh", POLICIES["arrays"])


@pytest.mark.parametrize("proximal", [False, True])
def test_the_border_is_chosen_by_cost(proximal):
    none, cells = Pattern.of(*np.zeros((2, 0), int), (900, 900)), np.arange(900)
    marginals = Pattern.of(np.r_[cells // 30, 30 + cells % 30], np.r_[cells, cells], (60, 900))
    chosen = plan(none, marginals, proximal=proximal)
    assert len(chosen.border) == 60 and chosen.work < 60**3


def test_nested_dissection_of_a_square_meets_the_bounds_of_george():
    """For side k (George 1973): 31/4 k^2 log2(k) entries, and 829/84 k^3 multiplications."""
    found = ordering.Ordered.by(ordering.nested_dissection, grid(127, 2), 127**2)
    assert sorted(found.order) == list(range(127**2))
    assert found.entries < 31 / 4 * 127**2 * 7 and found.work < 829 / 84 * 127**3
    assert found.heights()[-1] < 4 * 127


@pytest.mark.slow
def test_only_a_huge_factor_is_given_up_before_its_ordering():
    """A tree has no fill and a mesh little, but a random graph's factor is nearly dense."""
    n, random = 90_000, np.random.default_rng(0)
    nodes = np.arange(n)
    mesh = nodes.reshape(300, 300)

    def fits(i, j):
        half = sparse.csr_array((np.ones(len(i) + n), (np.r_[i, nodes], np.r_[j, nodes])), (n, n))
        graph = (half + half.T).astype(bool)
        dissected = ordering.Ordered.by(ordering.nested_dissection, graph, n)
        return dissected is not None, ordering.may_fit(graph)

    edges = np.r_[mesh[1:].flat, mesh[:, 1:].flat], np.r_[mesh[:-1].flat, mesh[:, :-1].flat]
    assert fits(nodes[1:], random.integers(nodes[1:]))[1]
    assert fits(*edges) == (True, True)
    assert fits(*random.integers(0, n, (2, 4 * n))) == (False, False)
