"""Functions that JAX can differentiate in one mode only, or only once."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax.experimental.ode import odeint

import jaxpen as jp


def by_odeint(k):
    return odeint(lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), k)[-1]


def by_diffrax(k):
    term = diffrax.ODETerm(lambda t, y, k: -k * y)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, 1.0, 2**-10, 1.0, k, max_steps=2**10).ys[
        -1
    ]


@jax.custom_vjp
def by_hand(k):
    return jnp.exp(-k)


by_hand.defvjp(lambda k: (by_hand(k),) * 2, lambda y, cotangent: (-y * cotangent,))


def cubic_root(x):
    """The root of `z**3 + z = x`, by Newton's method."""

    def newton(carry):
        step = (carry[0] ** 3 + carry[0] - x) / (3 * carry[0] ** 2 + 1)
        return carry[0] - step, jnp.abs(step)

    return jax.lax.while_loop(lambda carry: carry[1] > 1e-13, newton, (0.0, 1.0))[0]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("decay", [by_odeint, by_diffrax, by_hand])
@pytest.mark.slow_for("by_diffrax", "by_odeint")
def test_only_a_reverse_rule(decay):
    problem = jp.Problem(lambda k, p: (decay(k) - p[1]) ** 2, lambda k, p: p[0] - k)

    def total(p):
        sol = jp.solve_batch(problem, 0.1, p)
        return sol.x.sum(), sol

    slopes, sol = jax.jit(jax.grad(total, has_aux=True))(np.array([[2.0, 0.5], [0.5, 0.5]]))
    assert sol.success.all(), sol.message
    close(sol.x, [np.log(2), 0.5], 1e-6)
    close(slopes, [[0, -2], [1, 0]], 1e-5)


@pytest.mark.slow
def test_only_a_forward_rule():
    problem = jp.Problem(
        lambda v, p: (cubic_root(v[0]) - 1) ** 2 + v[1] ** 2, lambda v, p: p - v[0] + v[1]
    )
    sol = jp.solve(problem, [0.0, 0.0], 1.0)
    assert sol.success
    close(sol.objective, 0.0868772)
    close(
        jax.grad(lambda p: jp.solve(problem, [0.0, 0.0], p).x[0])(1.0),
        np.diff(jp.solve_batch(problem, [0.0, 0.0], [0.9999, 1.0001]).x[:, 0])[0] / 2e-4,
        1e-4,
    )


@pytest.mark.parametrize("solver", ["primal_dual", "lvpf", "matrix_free"])
@pytest.mark.slow_for("matrix_free", "lvpf")
def test_each_function_may_have_its_own_mode(solver):
    problem = jp.Problem(lambda x, p: jnp.sum(by_hand(x)), lambda x, p: p - jax.vmap(cubic_root)(x))

    def x(p):
        return jp.solve(problem, [0.0, 0.0], p, solver=solver).x

    close(jax.jit(lambda p: jax.jvp(x, (p,), (1.0,)))(1.0), [[2, 2], [4, 4]], 1e-5)


@pytest.mark.slow
def test_neither_mode_falls_back_on_differences_and_says_so(caplog):
    problem = jp.Problem(lambda x, p: (by_hand(cubic_root(x)) - p) ** 2)
    close(jp.solve(problem, 1.0, np.exp(-1.0), throw=True).x, 2, 1e-6)
    assert "`objective` has no first derivative in JAX, so finite differences" in caplog.text
    with pytest.raises(TypeError, match="cannot take derivative number 3 of `objective`"):
        jax.hessian(lambda p: jp.solve(problem, 1.0, p).x)(0.4)


def test_a_host_function_with_one_derivative_stays_in_its_bounds(caplog):
    def slope(x, args):
        assert np.all(x >= 0)
        return 2.5 * x**1.5 + np.array([1, -2.5])

    gradient = jp.on_host(slope, 2)
    cost = jp.on_host(lambda x, args: np.sum(x**2.5) + x[0] - 2.5 * x[1], jacobian=gradient)
    close(jp.solve(jp.Problem(cost, lower=0.0), [2.0, 2.0], throw=True).x, [0, 1], 1e-6)
    assert "no second derivative" in caplog.text


def test_a_jacobian_in_numpy_is_used_as_it_is(caplog):
    def slopes(x, args):
        return -2 * np.array([x])

    inside = jp.on_host(lambda x, args: [2 - x @ x], 1, jacobian=slopes)
    problem, solver = (
        jp.Problem(lambda x, _: jnp.sum(x), inside),
        jp.PrimalDual(jp.hessians.Prasad()),
    )
    close(jp.solve(problem, np.array([0.5, 0.0]), solver=solver, throw=True).x, -1, 1e-6)
    assert "no first derivative" not in caplog.text
