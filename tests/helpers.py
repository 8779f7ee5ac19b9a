"""Independent checks, and many small problems folded into one so that they compile once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxpen as jp

SMALL = [jp.problems.get(name) for name in jp.problems.names() if not jp.problems.get(name).args]
PRASAD = [case for case in SMALL if case.source.startswith("Prasad")]
SMOOTH = [case for case in SMALL if case.smooth and case.has_multipliers]
CONVEX = [case for case in SMOOTH if case.convex]


def close(actual, expected, tol=1e-7):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol)


def flat(tree):
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])


def box(case):
    sides = []
    for bound, absent in ((case.problem.lower, -np.inf), (case.problem.upper, np.inf)):
        values = bound if isinstance(bound, list) else [bound] * len(case.x0)
        sides.append([absent if value is None else value for value in values])
    return np.array(sides)


def _values(function, x):
    return jnp.zeros(0) if function is None else jnp.ravel(jnp.asarray(function(x, None)))


class Folded:
    """One problem that is any of `cases`, padded with fixed variables and empty rows.

    `args["shift"]` relaxes each inequality, and `args["tilt"]` adds a linear objective.
    """

    def __init__(self, cases):
        self.cases, self.n = cases, max(len(case.x0) for case in cases)

        def switched(name, fill):
            functions = [(getattr(case.problem, name), len(case.x0)) for case in cases]
            sizes = [
                jax.eval_shape(functools.partial(_values, f), np.ones(n)).size for f, n in functions
            ]

            def chosen(x, args):
                # Selections compile far quicker than branches, and keep out the others' NaN.
                result = jnp.full(max(sizes), fill)
                for i, ((function, n), size) in enumerate(zip(functions, sizes, strict=True)):
                    own = args["which"] == i
                    values = _values(function, jnp.where(own, x, 1)[:n])
                    result = jnp.where(
                        own, jnp.append(values, np.full(max(sizes) - size, fill)), result
                    )
                return result

            return chosen

        objective, ineq = switched("objective", 0.0), switched("ineq", np.inf)
        self.problem = jp.Problem(
            lambda x, args: objective(x, args)[0] + args["tilt"] * jnp.sum(x),
            lambda x, args: ineq(x, args) + args["shift"],
            switched("eq", 0.0),
            lower=lambda args: args["box"][0],
            upper=lambda args: args["box"][1],
        )

    def inputs(self, case, x0=None):
        padding = self.n - len(case.x0)
        args = {
            "which": np.int32(self.cases.index(case)),
            "box": np.pad(box(case), ((0, 0), (0, padding))),
            "shift": np.float64(0),
            "tilt": np.float64(0),
        }
        return np.pad(np.array(case.x0 if x0 is None else x0, float), (0, padding)), args

    def solve(self, case, x0=None, **options):
        return jp.solve(self.problem, *self.inputs(case, x0), **options)


def objective_error(case, objective):
    """The relative distance to the nearest listed minimum."""
    return min(abs(objective - f) / max(1, abs(f)) for f in (case.objective, *case.other_minima))


def violation(solution):
    return max(
        np.max(-flat(solution.ineq), initial=0), np.max(np.abs(flat(solution.eq)), initial=0)
    )


def kkt_error(problem, solution, args=None):
    """The textbook residuals in the user's units, over the objective's gradient or 1."""
    x, unravel = ravel_pytree(solution.x)
    y = solution.multipliers

    def lagrangian(x):
        total = problem.objective(unravel(x), args)
        for function, multipliers in ((problem.ineq, y.ineq), (problem.eq, y.eq)):
            if function is not None:
                rows = ravel_pytree(function(unravel(x), args))[0]
                total -= jnp.sum(flat(multipliers) * jnp.where(jnp.isinf(rows), 0, rows))
        return total

    force, gradient = jax.jit(
        lambda x: (
            jax.grad(lagrangian)(x),
            jax.grad(lambda x: problem.objective(unravel(x), args))(x),
        )
    )(x)
    slack = np.where(np.isinf(flat(solution.ineq)), 0, flat(solution.ineq))
    signs = flat((y.ineq, y.lower, y.upper))
    residuals = np.r_[
        force - flat(y.lower) + flat(y.upper), flat(y.ineq) * slack, np.minimum(signs, 0)
    ]
    return max(np.max(np.abs(residuals)) / max(1, np.max(np.abs(gradient))), violation(solution))


def draws(case, count, seed=0):
    """Parameters of a workload, drawn from its ranges."""
    random = np.random.default_rng(seed)
    return {name: random.uniform(*limits, count) for name, limits in case.ranges.items()}
