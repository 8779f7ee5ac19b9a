"""Run many problems through one compiled solver.

Compiling each solver for each problem would take hours. Instead a problem's functions and
exact derivatives are compiled once and called on the host, by jaxpen's solvers and the
peers alike. Problems are padded to a few sizes, with fixed variables and empty rows.
"""

import functools

import cutest
import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp
from jaxpen.modelling.tracing import model_at

_SIZES = [(6, 6, 4), (16, 20, 8), (32, 30, 20), (100, 0, 1)]


class Hosted:
    """A problem's objective and rows as one vector, with two derivatives, on NumPy arrays."""

    def __init__(self, name, dtype):
        self.name, self.problem, x0 = name, *cutest.load(name)
        self.x0 = x0.astype(dtype)
        model, _ = model_at(self.problem, self.x0, None)
        self.bounds, self.n = np.asarray(model.bounds), model.n
        self.n_ineq, self.n_eq = model.form.ineq.size, model.form.eq.size

        def values(x):
            return jnp.append(model.objective(x), model.rows(x))

        self.traced = values
        self._orders = [jax.jit(values), jax.jit(jax.jacfwd(values)), jax.jit(jax.hessian(values))]

    def derivative(self, order, x):
        return np.asarray(self._orders[order](np.asarray(x, self.x0.dtype)))

    def padded_inputs(self, n):
        return np.pad(self.x0, (0, n - self.n)), np.pad(self.bounds, ((0, 0), (0, n - self.n)))


def _problem(values, n_ineq):
    return jp.Problem(
        lambda x, a: values(x, a)[0],
        lambda x, a: values(x, a)[1 : 1 + n_ineq],
        lambda x, a: values(x, a)[1 + n_ineq :],
        lambda a: a["bounds"][0],
        lambda a: a["bounds"][1],
    )


def _places(hosted, n_ineq):
    return np.r_[0 : 1 + hosted.n_ineq, 1 + n_ineq : 1 + n_ineq + hosted.n_eq]


def _blank(n_ineq, n_eq, dtype):
    return np.r_[0, np.full(n_ineq, np.inf), np.zeros(n_eq)].astype(dtype)


_current = []


@functools.cache
def _padded(n, n_ineq, n_eq):
    def level(order, jacobian):
        shape = (1 + n_ineq + n_eq, *[n] * order)

        def evaluate(x, args):
            (hosted,) = _current
            whole = np.zeros(shape, x.dtype) if order else _blank(n_ineq, n_eq, x.dtype)
            whole[(_places(hosted, n_ineq), *[slice(hosted.n)] * order)] = hosted.derivative(
                order, x[: hosted.n]
            )
            return whole

        return jp.on_host(evaluate, shape, jacobian=jacobian)

    values = level(0, level(1, level(2, None)))
    return _problem(lambda x, args: values(x, None), n_ineq)


def solve_hosted(hosted, solver, max_steps):
    """The point, whether the solver claims success, and its iterations."""
    sizes = next(s for s in _SIZES if all(np.less_equal((hosted.n, hosted.n_ineq, hosted.n_eq), s)))
    _current[:] = [hosted]
    x0, bounds = hosted.padded_inputs(sizes[0])
    sol = jp.solve(_padded(*sizes), x0, {"bounds": bounds}, solver=solver, max_steps=max_steps)
    return np.asarray(sol.x)[: hosted.n], bool(sol.success), int(sol.stats.iterations)


def solve_switched(group, solver, max_steps):
    """The same for problems of one size, as branches of one function.

    Derivative-free solvers make too many evaluations for the host, and compile quickly.
    """
    n_ineq, n_eq = max(h.n_ineq for h in group), max(h.n_eq for h in group)
    blank = jnp.asarray(_blank(n_ineq, n_eq, float))
    branches = [lambda x, h=h: blank.at[_places(h, n_ineq)].set(h.traced(x)) for h in group]
    problem = _problem(lambda x, a: jax.lax.switch(a["which"], branches, x), n_ineq)
    solutions = [
        jp.solve(
            problem, h.x0, {"which": i, "bounds": h.bounds}, solver=solver, max_steps=max_steps
        )
        for i, h in enumerate(group)
    ]
    return [(np.asarray(sol.x), bool(sol.success), int(sol.stats.iterations)) for sol in solutions]
