"""Derivatives of the solution, against closed forms and central differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMOOTH, Folded, close, draws, flat

import jaxpen as jp

PROJECTION = jp.Problem(lambda x, p: jnp.sum((x - p) ** 2), eq=lambda x, p: jnp.sum(x) - 1)
BALL = jp.Problem(lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: 1 - jnp.sum(x**2))
CLAMP = jp.Problem(lambda x, p: x**2, lambda x, p: [x - p, 2 - x])
P = np.array([1.0, 2.0])


def on_sphere(p):
    return p / jnp.linalg.norm(p)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_derivative_respects_the_constraints(mode):
    close(
        jax.jit(mode(lambda p: jp.solve(PROJECTION, [0.0, 0.0], p).x))(P),
        [[0.5, -0.5], [-0.5, 0.5]],
        1e-10,
    )


@pytest.mark.parametrize(
    ("solver", "tol"),
    [
        ("ivpf", 1e-6),
        ("exterior", 1e-6),
        ("matrix_free", 1e-5),
        ("powell", 1e-4),
        ("complex", 1e-3),
    ],
)
def test_every_solver_shares_the_derivative(solver, tol):
    actual = jax.jit(jax.jacrev(lambda p: jp.solve(BALL, [0.0, 0.0], p, solver=solver).x))(P)
    close(actual, jax.jacobian(on_sphere)(P), tol)


@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))])
def test_second_derivatives_of_everything(twice):
    def numeric(p):
        sol = jp.solve(BALL, [0.0, 0.0], p, tol=1e-11)
        return sol.x, sol.objective, sol.ineq, sol.multipliers.ineq

    def exact(p):
        return on_sphere(p), (jnp.linalg.norm(p) - 1) ** 2, 0.0, jnp.linalg.norm(p) - 1

    close(flat(jax.jit(twice(numeric))(P)), flat(jax.jit(twice(exact))(P)))


def test_a_zero_multiplier_on_an_equality():
    problem = jp.Problem(lambda x, p: (x[0] - p) ** 2, eq=lambda x, p: x[1] - 2 * x[0])
    close(jax.jacrev(lambda p: jp.solve(problem, [1.0, 1.0], p).x)(0.0), [1, 2])


def test_near_a_bound():
    problem = jp.Problem(
        lambda x, p: p * x[0] + jnp.sum(x * jnp.log(x)), eq=lambda x, p: jnp.sum(x) - 1, lower=0.0
    )
    x = 1 / (1 + np.exp(8))
    np.testing.assert_allclose(
        jax.grad(lambda p: jp.solve(problem, [0.9, 0.1], p).x[0])(8.0), -x * (1 - x), 1e-6
    )


@pytest.mark.parametrize("as_bound", [False, True])
def test_closed_over_values_and_bounds(as_bound):
    def solution(a, b):
        limit = {"upper": b} if as_bound else {"ineq": lambda x, _: b - x}
        return jp.solve(jp.Problem(lambda x, _: (x - a) ** 2, **limit), 0.0).x

    slopes = jax.jit(jax.vmap(jax.grad(solution, (0, 1))))(np.array([2.0, 0.5]), np.ones(2))
    close(slopes, [[0, 1], [1, 0]])
    close(jax.grad(solution, (0, 1))(2.0, 1.0), [0, 1])


def test_dependent_active_constraints():
    problem = jp.Problem(
        BALL.objective,
        lambda x, p: BALL.ineq(x, p) * np.array([1.0, 3.0, 1.0]),
        lambda x, p: [x[2], 2 * x[2]],
    )
    p = np.array([1.0, 2.0, 3.0])
    expected = jax.jacobian(lambda p: on_sphere(p.at[2].set(0)))(jnp.asarray(p))
    close(jax.jacrev(lambda p: jp.solve(problem, [0.0] * 3, p).x)(p), expected)


@pytest.mark.parametrize("copies", [1, 20])
@pytest.mark.parametrize(
    "batched",
    [jp.solve_batch, lambda problem, x0, p: jax.vmap(lambda p: jp.solve(problem, x0, p))(p)],
)
def test_failed_lanes_have_zero_derivative_and_spoil_nothing(batched, copies):
    p = np.tile([1.0, 3.0, np.nan, -1.0], copies)

    def loss(p, shared):
        problem = jp.Problem(
            lambda x, p: shared * (x + 0 * p) ** 2, lambda x, p: [x - shared * p, 2 - x]
        )
        sol = batched(problem, 0.5, p)
        return jnp.sum(jnp.where(sol.success, sol.x, 0)), sol

    (by_lane, by_shared), sol = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(p, 1.0)
    status = jp.Status
    assert sol.status[:4].tolist() == [
        status.success,
        status.infeasible,
        status.nonfinite,
        status.success,
    ]
    close(sol.x[::3][:2], [1, 0])
    close(by_lane, np.tile([1, 0, 0, 0], copies))
    close(by_shared, copies)


def test_failed_lanes_spoil_no_second_derivative():
    def loss(shared):
        problem = jp.Problem(CLAMP.objective, lambda x, p: CLAMP.ineq(x, shared**2 * p))
        sol = jp.solve_batch(problem, 0.5, np.array([1.0, np.nan, 3.0]))
        return jnp.sum(jnp.where(sol.success, sol.x, 0))

    close(jax.jit(jax.grad(jax.grad(loss)))(1.0), 2)


def test_throw_raises_eagerly_and_under_jit():
    with pytest.raises(jp.SolveError, match="In conflict"):
        jp.solve(CLAMP, 0.5, 3.0, throw=True)
    with pytest.raises(jp.SolveError, match="No nearby point"):
        jax.grad(lambda p: jp.solve(CLAMP, 0.5, p, throw=True).x)(3.0)
    checked = eqx.filter_jit(jax.grad(lambda p: jp.solve(CLAMP, 0.5, p, throw=True).x))
    close(checked(jnp.array(1.0)), 1)
    with pytest.raises(Exception, match="infeasible"):
        checked(jnp.array(3.0))


def test_through_scan():
    def final(p):
        return jax.lax.scan(lambda p, _: (1.25 * jp.solve(CLAMP, 0.5, p).x, None), p, length=3)[0]

    close(jax.grad(final)(1.0), 1.25**3)


@pytest.mark.slow
def test_a_solve_nested_in_an_objective():
    def outer(target):
        problem = jp.Problem(
            lambda p, t: (jp.solve(CLAMP, 0.5, p**2).x - t) ** 2, lower=0.5, upper=1.4
        )
        return jp.solve(problem, 1.0, target).x

    close(jax.jit(jax.value_and_grad(outer))(1.44), [1.2, 1 / 2.4], 1e-6)


def test_a_network_in_args():
    network = eqx.nn.MLP(2, 2, 4, 1, jax.nn.tanh, key=jax.random.key(0))
    problem = jp.Problem(lambda x, a: jnp.sum((x - 50 * a["net"](a["u"])) ** 2), BALL.ineq)
    inputs = jax.random.normal(jax.random.key(1), (5, 2))

    def numeric(net):
        sol = jp.solve_batch(
            problem, [0.0, 0.0], {"net": net, "u": inputs}, in_axes=(None, {"net": None, "u": 0})
        )
        return jnp.sum(sol.x[:, 0])

    def exact(net):
        return jnp.sum(jax.vmap(lambda u: on_sphere(net(u)))(inputs)[:, 0])

    close(
        *(flat(eqx.filter_jit(eqx.filter_grad(loss))(network)) for loss in (numeric, exact)), 1e-6
    )


@pytest.mark.parametrize("limit", [{"lower": 0.0}, {"ineq": lambda x, p: x}])
def test_smoothing_differentiates_the_barrier_solution(limit):
    problem, p, mu = jp.Problem(lambda x, p: (x - p) ** 2 / 2, **limit), np.linspace(-2, 2, 8), 0.1

    def total(p):
        sol = jp.solve_batch(problem, 1.0, p, smoothing=mu)
        return jnp.sum(sol.x), sol.x

    slopes, x = jax.jit(jax.grad(total, has_aux=True))(p)
    close(x, np.maximum(p, 0))
    close(slopes, (1 + p / np.sqrt(p**2 + 4 * mu)) / 2, 1e-6)


def orders(function):
    """The value of a function of one number, and its first two derivatives."""

    def first(t, *rest):
        return jax.jvp(lambda t: function(t, *rest), (t,), (1.0,))

    def all_three(t, *rest):
        (value, slope), (_, bend) = jax.jvp(lambda t: first(t, *rest), (t,), (1.0,))
        return value, slope, bend

    return jax.jit(all_three)


def check_by_differences(evaluate, step):
    """Five-point central differences of the value and of the first derivative."""
    _, *derivatives = evaluate(0.0)
    samples = [evaluate(k * step)[:2] for k in (-2, -1, 1, 2)]
    differences = np.tensordot([1, -8, 8, -1], np.array(samples), 1) / (12 * step)
    for actual, expected in zip(derivatives, differences, strict=True):
        np.testing.assert_allclose(
            actual, expected, rtol=1e-6, atol=1e-6 * max(1, np.max(np.abs(expected)))
        )


# The others have a solution that is not unique, or not differentiable.
REGULAR = Folded(
    [
        case
        for case in SMOOTH
        if case.name not in ("hexagon", "fletcher_quartic", "bilinear_half_disc")
    ]
)


@orders
def along_a_shift(t, x0, args):
    sol = jp.solve(REGULAR.problem, x0, args | {"shift": 1e-3 + t, "tilt": t / 10}, tol=1e-12)
    return jnp.append(sol.x, sol.objective)


@pytest.mark.slow
def test_reference_problems_against_differences():
    for case in REGULAR.cases:
        inputs = REGULAR.inputs(case, case.interior or case.x)
        check_by_differences(lambda t, inputs=inputs: along_a_shift(t, *inputs), 2e-4)


@pytest.mark.parametrize("name", ["hs71", "ten_bar_truss", "pendulum"])
@pytest.mark.slow_for("pendulum", "ten_bar_truss")
def test_workloads_against_differences(name):
    case = jp.problems.get(name)
    centre = {key: value[0] for key, value in draws(case, 1).items()}

    # The truss has two minima, so every solve starts from the same one.
    warm = jp.solve(case.problem, case.x0, centre)

    @orders
    def along(t):
        sol = jp.solve(
            case.problem,
            case.x0,
            {key: value + t for key, value in centre.items()},
            tol=1e-12,
            warm_start=warm,
        )
        return jax.flatten_util.ravel_pytree((sol.x, sol.objective))[0]

    check_by_differences(along, 1e-3)


def test_the_optimal_value_moves_by_the_multiplier():
    case = jp.problems.get("hs71")

    def total(args):
        sol = jp.solve_batch(case.problem, case.x0, args, tol=1e-11)
        return jnp.sum(sol.objective), sol.multipliers

    slopes, multipliers = jax.jit(jax.grad(total, has_aux=True))(draws(case, 100))
    close(slopes["product"], multipliers.ineq, 1e-6)
    close(slopes["sum_squares"], multipliers.eq, 1e-6)
