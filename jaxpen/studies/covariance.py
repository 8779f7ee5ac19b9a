"""The covariance of fitted parameters, from the residuals' Jacobian on the active face."""

import dataclasses
import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..engine.arguments import batch_axes
from ..engine.faces import active_limits, at_solution
from ..linalg.vectors import Flag, Vector, dot, positive_or
from ..modelling.model import Duals, Model
from ..modelling.problem import Problem, SumOfSquares
from ..modelling.trees import argument_arrays, named_entries, sealed, working_dtype
from ..results.solution import Solution
from ..results.status import is_solved
from ..solvers import PrimalDual

_MOST_VARIABLES = 5_000


def covariance(
    problem: Problem,
    solution: Solution,
    args: PyTree = None,
    *,
    in_axes: Any = 0,
    absolute: bool = False,
) -> Float[Array, "*batch n n"]:
    """`s^2 (J^T J)^-1` for a fit, along the constraints and bounds that are active at it.

    Its rows are the leaves of `x`, flattened in order. A parameter that the data do not determine
    has an infinite variance, and outside `jit` a warning names it. A failed fit gives NaN. The
    result has no derivative. There may be up to 5,000 parameters.

    Args:
        problem: one from `Problem.least_squares`.
        solution: of that problem, or a batch of them.
        args: those of the solve.
        in_axes: for a batch, the batch axes of `args`.
        absolute: whether each residual is already divided by its standard deviation. Otherwise
            `s^2` is the sum of squares over the degrees of freedom, and NaN if there are none.
    """
    if not isinstance(problem.objective, SumOfSquares):
        raise TypeError("`covariance` needs residuals: use `Problem.least_squares`.")
    solution = dataclasses.replace(solution, x=sealed(solution.x), history=None, diagnosis=None)
    solution, batch = sealed(solution), np.shape(solution.status)
    args = argument_arrays(args, working_dtype(solution.x, args), integers=False)
    if len(batch) > 1:
        raise ValueError(f"`solution` has the batch shape {batch}. Use `jax.vmap` for more axes.")
    axes = batch_axes(solution.status, args, (0, in_axes))[0][1:] if batch else []
    result = _covariance(problem, solution, args, tuple(axes), absolute)
    if not isinstance(result, jax.core.Tracer):
        _warn_of_unidentified(np.isinf(np.diagonal(result, 0, -2, -1)), solution)
    return result


@eqx.filter_jit
def _covariance(
    problem: Problem, solution: Solution, args: PyTree, axes: tuple, absolute: bool
) -> Array:
    free = problem.ineq is None and problem.lower is None and problem.upper is None

    def one(solution: Solution, args: PyTree) -> Array:
        parts = at_solution(
            functools.partial(_linearised, free), problem, solution, args, PrimalDual()
        )
        with jax.default_matmul_precision("highest"):
            return jnp.where(is_solved(solution.status), _inverse(absolute, *parts), jnp.nan)

    if not solution.status.ndim:
        return one(solution, args)
    of_args = jax.tree.unflatten(jax.tree.structure(args), axes)
    return eqx.filter_vmap(one, in_axes=(0, of_args))(solution, args)


def _linearised(free: bool, model: Model, x: Vector, duals: Duals, solved: Flag) -> tuple:
    """`x`, the residuals, their Jacobian, the active constraints' normals, and what bounds hold."""
    if model.n > _MOST_VARIABLES:
        raise ValueError(f"`covariance` takes {_MOST_VARIABLES:,} parameters, not {model.n:,}.")
    jacobian, r = jax.jacfwd(lambda x: (model.residuals(x),) * 2, has_aux=True)(x)
    rows, held = jnp.ones(model.m, bool), jnp.zeros(model.n, bool)
    if not free:
        # The linearised residuals have the same face, and need no second derivative of the model.
        form = dataclasses.replace(
            model.form, objective=lambda _, z: dot(e := r + jacobian @ (z - x), e), structure=None
        )
        rows, sides = active_limits(PrimalDual(), Model(form, model.parameters), x, duals, solved)
        held = jnp.any(sides, 0)
    normals = jnp.where(rows[:, None], jax.jacfwd(model.constraints)(x), 0)
    return x, r, jacobian, normals, held


def _inverse(
    absolute: bool, x: Vector, r: Array, jacobian: Array, normals: Array, held: Array
) -> Array:
    eps = float(jnp.finfo(x.dtype).eps)

    def row_space(matrix: Array) -> tuple[Array, Array]:
        """The singular values and vectors, of a matrix whose entries are of order one."""
        _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
        kept = values > eps**0.75
        return jnp.where(kept, values, 0), jnp.where(kept[:, None], vectors, 0)

    # Each variable is scaled by its effect on the residuals, so that rank is free of units.
    jacobian, normals = (jnp.where(held[None], 0, matrix) for matrix in (jacobian, normals))
    unseen = positive_or(jnp.abs(x) / jnp.linalg.norm(jacobian * x[None]), 1)
    scale = positive_or(1 / jnp.linalg.norm(jacobian, axis=0), unseen)
    along = jnp.diag(~held).astype(x.dtype)
    if len(normals):
        normals *= scale[None]
        _, fixed = row_space(normals / positive_or(jnp.linalg.norm(normals, axis=1), 1)[:, None])
        along -= fixed.T @ fixed
    values, vectors = row_space((jacobian * scale[None]) @ along)
    root = positive_or(1 / values, 0)[:, None] * vectors * jnp.where(held, 0, scale)[None]
    freedom = len(r) - jnp.sum(values > 0, dtype=x.dtype)
    result = root.T @ root * (1 if absolute else jnp.where(freedom > 0, r @ r / freedom, jnp.nan))

    unknown = jnp.diag(along) - jnp.sum(vectors**2, 0) > eps**0.5
    marks = jnp.where(jnp.eye(len(x), dtype=bool), jnp.inf, jnp.nan)
    return jnp.where(unknown[None] | unknown[:, None], marks, result)


def _warn_of_unidentified(unknown: np.ndarray, solution: Solution) -> None:
    if unknown.any():
        names = named_entries(solution.x, "x", unknown.ndim - 1)
        listed = np.array(list(names))[np.atleast_2d(unknown).any(0)]
        fits = f" in {unknown.any(1).sum()} of {len(unknown)} fits" if unknown.ndim > 1 else ""
        warnings.warn(
            f"The data do not determine {', '.join(listed[:20])}{fits}, so those variances are "
            "infinite. Fix or remove a parameter, or add data that tell them apart.",
            RuntimeWarning,
            stacklevel=3,
        )
