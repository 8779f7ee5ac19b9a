"""Other constrained solvers written in JAX. Each is skipped if it is not installed.

Each `prepare` function returns a jitted map from a batch of `args` to the objectives.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpen.modelling.tracing import model_at


def _flat(case):
    """The model at a vector of parameters, the flat start, and the bounds."""

    def model(parameters):
        return model_at(case.problem, case.x0, dict(zip(case.ranges, parameters, strict=True)))[0]

    def batched(solve_one):
        return jax.jit(
            lambda args: jax.vmap(solve_one)(jnp.column_stack([args[name] for name in case.ranges]))
        )

    return model, batched, *model_at(case.problem, case.x0, case.args)


def prepare_slsqp_jax(case):
    import optimistix
    from slsqp_jax import SLSQP

    model, batched, nominal, x0 = _flat(case)
    count, n_eq = nominal.form.ineq.size, nominal.form.eq.size
    solver = SLSQP(
        ineq_constraint_fn=(lambda x, p: model(p).constraints(x)[:count]) if count else None,
        n_ineq_constraints=count,
        eq_constraint_fn=(lambda x, p: model(p).constraints(x)[count:]) if n_eq else None,
        n_eq_constraints=n_eq,
        bounds=nominal.bounds.T,
    )

    def solve_one(p):
        found = optimistix.minimise(
            lambda x, p: (model(p).objective(x), None),
            solver,
            x0,
            p,
            has_aux=True,
            max_steps=100,
            throw=False,
        )
        return model(p).objective(found.value)

    return batched(solve_one)


def prepare_septal(case):
    from septal.jax.sqp import ParametricNLPProblem, SQPConfig, sqp_solve_single

    model, batched, nominal, x0 = _flat(case)
    problem = ParametricNLPProblem(
        objective=lambda x, p: model(p).objective(x),
        bounds=list(nominal.bounds),
        n_decision=nominal.n,
        n_params=len(case.ranges),
        constraints=lambda x, p: model(p).constraints(x),
        constraint_lhs=jnp.zeros(nominal.m),
        constraint_rhs=jnp.asarray(np.where(nominal.is_ineq, np.inf, 0)),
    )
    return batched(lambda p: model(p).objective(sqp_solve_single(problem, x0, p, SQPConfig()).x))


JAX_PEERS = {"slsqp-jax": prepare_slsqp_jax, "septal": prepare_septal}
