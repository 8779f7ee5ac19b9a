"""Kinds of failure reported against other solvers. Each must come out right untuned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, kkt_error

import jaxpen as jp

UNITS = jp.Problem(
    lambda x, a: a["f"] * jnp.sum((x * a["x"] - np.float32([3, 1])) ** 2),
    ineq=lambda x, a: a["c"] * (2 - jnp.sum(x * a["x"])),
)


def reference(name, **options):
    case = jp.problems.get(name)
    return jp.solve(case.problem, case.x0, **options)


def test_infeasible_returns_the_least_violation_and_names_the_conflict():
    problem = jp.Problem(
        lambda x, a: jnp.sum(x**2),
        lambda x, a: {"sum": -2 - x[0] - x[1], "slack": 9 - x[0]},
        lower=0.0,
        upper=3.0,
    )
    sol = jp.solve(problem, [1.0, 2.0])
    assert sol.status == jp.Status.infeasible
    close(sol.x, [0, 0], 1e-6)
    assert sol.conflicts() == ["sum", "lower bound of x[0]", "lower bound of x[1]"]
    assert "sum" in repr(sol)


@pytest.mark.parametrize("gap", [1e-5, 1.0, 1e4])
def test_disjoint_discs_are_infeasible_midway(gap):
    sol = jp.solve(DISCS, [0.3, 2.0], gap)
    assert sol.status == jp.Status.infeasible
    assert sorted(sol.conflicts()) == ["left", "right"]
    close(sol.x[1], 0, 1e-3)


DISCS = jp.Problem(
    lambda x, gap: x[1],
    lambda x, gap: {
        "left": 1 - (x[0] + 1 + gap) ** 2 - x[1] ** 2,
        "right": 1 - (x[0] - 1 - gap) ** 2 - x[1] ** 2,
    },
)


@pytest.mark.parametrize(
    "rows",
    [
        lambda x, a: [x[0] + x[1] - 1, x[0] + x[1] - 2],
        lambda x, a: [x[0] ** 2 + x[1] ** 2 + 1],
    ],
)
def test_inconsistent_equalities_are_infeasible_even_if_the_objective_is_unbounded(rows):
    assert (
        jp.solve(jp.Problem(lambda x, a: x[0], eq=rows), [1.0, 2.0]).status == jp.Status.infeasible
    )


@pytest.mark.parametrize(
    ("problem", "x0"),
    [
        (jp.problems.get("unbounded_parabola").problem, [[9.0, 1.0], [10.0, 0.0], [-3.0, 5.0]]),
        (
            jp.Problem(lambda x, a: -x[0] - x[1], lambda x, a: 1 - x[0] + x[1], lower=0.0),
            [[1.0, 1.0]],
        ),
        (jp.Problem(lambda x, a: -jnp.log(x[0]) + x[1] ** 2, lower=[1.0, None]), [[2.0, 1.0]]),
    ],
)
def test_unbounded(problem, x0):
    for start in x0:
        assert jp.solve(problem, start).status == jp.Status.unbounded


def test_a_pole_at_a_bound_is_no_minimum():
    """The logarithm never falls far enough to count as unbounded."""
    sol = jp.solve(jp.Problem(lambda x, a: jnp.log(x), lower=0.0), 1.0)
    assert sol.status == jp.Status.stalled and sol.x < 1e-10


def test_flat_objective_moves_from_the_start():
    problem = jp.Problem(
        lambda x, a: -0.01 * (jnp.sqrt(x[0]) + 2 * jnp.sqrt(x[1])), eq=lambda x, a: jnp.sum(x) - 1e4
    )
    sol = jp.solve(problem, [5000.0, 5000.0])
    assert sol.success
    close(sol.x, [2000, 8000])


@pytest.mark.parametrize("f", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("c", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("x", [(1.0, 1.0), (1e8, 1.0), (1e-8, 1.0), (1e-6, 1e6), (1e-8, 1e-8)])
def test_units_change_nothing(f, c, x):
    sol = jp.solve(UNITS, [0.0, 0.0], {"f": f, "c": c, "x": np.array(x)})
    assert sol.success
    close(sol.x * np.array(x), [2, 0], 1e-6)
    close(sol.multipliers.ineq * c / f, 2, 1e-6)


@pytest.mark.parametrize("start", [(0.0, 0.0), (1.0, 1.0), (-1.0, -1.0), (3.0, 3.0)])
def test_saddles_and_maxima_are_left(start):
    sol = jp.solve(CIRCLE, list(start))
    assert sol.success
    close(sol.x * np.sign(sol.x[0]), [1, -1])


CIRCLE = jp.Problem(lambda x, a: x[0] * x[1], eq=lambda x, a: jnp.sum(x**2) - 2)


def test_the_centre_of_a_concave_box_is_left():
    sol = jp.solve(jp.Problem(lambda x, a: -jnp.sum(x**2), lower=-1.0, upper=1.0), [0.0] * 3)
    assert sol.success
    close(np.abs(sol.x), 1)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ({"eq": lambda x, a: [jnp.sum(x) - 3, 2 * jnp.sum(x) - 6]}, [1, 1, 1]),
        ({"eq": lambda x, a: [x[0] + x[1] - 3, x[0] - x[1] - 1, x[0] - 2]}, [2, 1]),
        ({"ineq": lambda x, a: [jnp.sum(x) - 2, 2 - jnp.sum(x)]}, [1, 1]),
        ({"ineq": lambda x, a: 1 - x[0], "lower": 1.0}, [1, 1]),
    ],
)
def test_dependent_constraints_and_empty_interiors(rows, expected):
    problem = jp.Problem(lambda x, a: jnp.sum(x**2), **rows)
    sol = jp.solve(problem, np.arange(len(expected), dtype=float))
    assert sol.success
    close(sol.x, expected)
    assert kkt_error(problem, sol) < 1e-6


def test_a_single_feasible_point_without_multipliers_is_found():
    sol = reference("weber_single_point")
    close(sol.x, [1, 1], 1e-3)
    assert sol.success
    assert kkt_error(jp.problems.get("weber_single_point").problem, sol) < 1e-5


@pytest.mark.parametrize(("lower", "upper"), [([3, None], [3, None]), (3, 3)])
def test_fixed_variables_and_an_integer_start(lower, upper):
    problem = jp.Problem(
        lambda x, a: (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2, lower=lower, upper=upper
    )
    sol = jp.solve(problem, [0, 0])
    assert sol.success
    close(sol.x, [3, 3])
    close(sol.multipliers.lower - sol.multipliers.upper, [4, 0])


@pytest.mark.parametrize("solver", ["primal_dual", "ivpf", "powell"])
@pytest.mark.slow_for("ivpf")
def test_nothing_is_evaluated_outside_the_bounds(solver):
    seen = []

    def entropy(x, a):
        jax.debug.callback(seen.append, x)
        return 8 * x[0] + jnp.sum(x * jnp.log(x))

    sol = jp.solve(
        jp.Problem(entropy, eq=lambda x, a: jnp.sum(x) - 1, lower=0.0), [0.9, 0.1], solver=solver
    )
    assert sol.success
    close(sol.x[0], 1 / (1 + np.exp(8)), 1e-6)
    assert np.min(seen) >= 0


def test_nan_at_a_trial_point_shortens_the_step():
    sol = jp.solve(jp.Problem(lambda x, a: x - jnp.log(x)), 30.0)
    assert sol.success
    close(sol.x, 1)


def test_nan_at_the_start_is_a_status():
    assert jp.solve(jp.Problem(lambda x, a: x - jnp.log(x)), -1.0).status == jp.Status.nonfinite


def test_a_kink_at_the_minimum():
    sol = reference("airport_rectilinear")
    assert sol.success
    close(sol.x, jp.problems.get("airport_rectilinear").x)


@pytest.mark.parametrize(
    ("rest", "x0", "expected"),
    [
        ({"lower": 0.0, "upper": 3.0}, [0.0, 3.0], [1, 2]),
        ({"ineq": lambda x, a: jnp.zeros(0), "eq": lambda x, a: jnp.zeros(0)}, [0.0, 0.0], [1, 2]),
        ({"ineq": lambda x, a: [jnp.inf - x[0], 1.5 - x[1]]}, [0.0, 0.0], [1, 1.5]),
    ],
)
def test_starts_on_bounds_and_empty_or_infinite_rows(rest, x0, expected):
    sol = jp.solve(jp.Problem(lambda x, a: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, **rest), x0)
    assert sol.success
    close(sol.x, expected)


def test_no_objective():
    problem = jp.Problem(
        lambda x, a: 0.0, lambda x, a: 1 - jnp.sum((x - 3) ** 2), lambda x, a: x[0] - x[1]
    )
    sol = jp.solve(problem, [0.0, 1.0])
    assert sol.success
    assert sol.ineq >= 0
    close(sol.eq, 0)


def test_no_constraints():
    sol = jp.solve(
        jp.Problem(lambda x, a: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2), [-1.2, 1.0]
    )
    assert sol.success
    close(sol.x, [1, 1])


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("solver", ["primal_dual", "lvpf"])
def test_float32_stays_float32(x64, solver):
    with jax.enable_x64(x64):
        sol = jp.solve(
            UNITS, np.zeros(2, np.float32), {"f": 1.0, "c": 1.0, "x": 1.0}, solver=solver
        )
    assert sol.success
    close(sol.x, [2, 0], 1e-3)
    assert {leaf.dtype for leaf in jax.tree.leaves(sol)} == {np.dtype("float32"), np.dtype("int32")}


def test_new_values_and_equal_solvers_compile_once(compilations):
    problem = jp.Problem(lambda x, k: k * (x - 3) ** 2, lambda x, k: 2 - x)
    solutions = [
        jp.solve(problem, 0.0, 1.0 + k, solver=jp.PrimalDual(), tol=10.0 ** -(7 + k % 3))
        for k in range(10)
    ]
    assert len(compilations) == 1
    close([sol.multipliers.ineq for sol in solutions], 2 * np.arange(1, 11), 1e-6)
