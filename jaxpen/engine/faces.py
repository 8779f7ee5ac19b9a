"""Look at a solution after the solve, and find the limits that are active at it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..active_set import Pairs
from ..lanes import on_lane
from ..linalg.vectors import Flag, Vector
from ..modelling.kinks import KinkSmoothing
from ..modelling.model import Duals, Model
from ..modelling.problem import Problem
from ..modelling.sparsity import with_structure
from ..modelling.tracing import model_at
from ..results.points import flat_point
from ..results.solution import Solution
from ..results.status import is_solved
from ..results.units import most_typical
from ..sensitivity.identification import identify
from ..solvers import AbstractSolver
from .backends import policy_for


def at_solution(
    function: Callable[[Model, Vector, Duals, Flag], PyTree],
    problem: Problem,
    solution: Solution,
    args: PyTree,
    solver: AbstractSolver,
) -> PyTree:
    """`function(model, x, duals, solved)` for one solution. Under `vmap` it runs as a batch."""
    with jax.default_matmul_precision("highest"):
        model, x = model_at(problem, solution.x, args)
        form = with_structure(model.form, model.parameters, x)
        duals = flat_point(form, solution.x, solution.multipliers)[1]
        lane = jax.lax.stop_gradient((model.parameters, x, duals, is_solved(solution.status)))
        policy = policy_for("auto", form, solver)
        return on_lane("face", lambda own: function(Model(form, own[0]), *own[1:]), lane, policy)


def active_limits(
    solver: AbstractSolver, model: Model, x: Vector, duals: Duals, solved: Flag
) -> Pairs:
    """The face on which a derivative would be taken."""
    tol = jnp.asarray(solver.default_tol(model.dtype), model.dtype)
    if model.form.smoothed is not None:
        # A solution on a kink is stationary only for a slope between those of the two sides.
        sharp = model.smoothed(KinkSmoothing.plain(jnp.zeros(model.form.kinks, model.dtype)))
        sizes = sharp.switch_sizes(x, jnp.maximum(jnp.abs(x), most_typical(model)))
        model = model.smoothed(KinkSmoothing.plain(tol * sizes))
    active = identify(model, x, duals, tol, solver.stores_matrices(), solved).active
    return jax.tree.map(lambda flags: flags & solved, active)
