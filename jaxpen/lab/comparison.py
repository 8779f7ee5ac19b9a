"""A first-derivative Hessian beside the exact one, at a point."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..hessians.models import GaussNewton, Prasad
from ..inner.base import Slopes
from ..linalg.matrices import AbstractStoredMatrix
from ..linalg.vectors import Rows, Scalar, Vector, positive_or
from ..modelling.model import Model, Point
from ..modelling.problem import Problem
from ..modelling.tracing import model_at
from ..penalties import AbstractPenalty
from .tangent import Square, dropped_part, on_tangent_space, studied


class HessianComparison(eqx.Module):
    """Matrices act on the leaves of `x`, flattened in order."""

    exact: Square
    approximate: Square
    relative_error: Scalar
    """The Frobenius norm of the difference, over that of `exact`."""
    spectral_error: Scalar
    """The same in the 2-norm."""
    tangent_error: Scalar
    """The same, in the Frobenius norm, along the active constraints and bounds."""
    shares: dict[str, PyTree]
    """For `"ineq"` and `"eq"`, each constraint's share of the dropped terms' norms."""
    exact_eigenvalues: Vector
    approximate_eigenvalues: Vector
    exact_condition: Scalar
    approximate_condition: Scalar
    angle: Scalar
    """Between the two Newton directions, in degrees."""
    rate: Scalar
    """The factor by which whole approximate Newton steps cut the error; above 1 they diverge."""
    line_search_rate: Scalar
    """The worst such factor with exact line searches. Both are infinite without a
    positive matrix.
    """


class _Local(NamedTuple):
    model: Model
    point: Point
    slopes: Slopes
    approximate: Square
    of_objective: Square


Approximation = Prasad | GaussNewton
_PRASAD = Prasad()


def _local(
    model: Model, flat: Vector, penalty: AbstractPenalty, r: ArrayLike, hessian: Approximation
) -> _Local:
    if not isinstance(hessian, Approximation):
        raise TypeError("`hessian` must be `Prasad()` or `GaussNewton()`.")
    if not penalty.is_smooth():
        raise ValueError("`penalty` has a kink, so it has no Hessian to compare.")
    point, of_objective = hessian(model, flat, jnp.zeros(model.m, model.dtype))
    count, r = model.form.ineq.size, jnp.asarray(r, model.dtype)
    penalty = penalty.fitted(point.constraints[:count])

    def terms(constraints: Rows) -> Rows:
        return jnp.concatenate(
            [penalty.term(constraints[:count], r), penalty.equality_term(constraints[count:], r)]
        )

    slopes = Slopes.of(lambda objective: objective, terms, point)
    assert isinstance(point.jacobian, AbstractStoredMatrix)
    normals = point.jacobian.dense()
    penalty_part = normals.T @ (slopes.penalty_curvature[:, None] * normals)
    return _Local(model, point, slopes, of_objective.dense() + penalty_part, of_objective.dense())


def approximate_hessian(
    problem: Problem,
    x: PyTree,
    args: PyTree = None,
    *,
    penalty: AbstractPenalty,
    r: ArrayLike,
    hessian: Approximation = _PRASAD,
) -> Square:
    """The approximate Hessian alone, for which no constraint is differentiated twice."""
    return _local(*model_at(problem, x, args), penalty, r, hessian).approximate


def compare_hessians(
    problem: Problem,
    x: PyTree,
    args: PyTree = None,
    *,
    penalty: AbstractPenalty,
    r: ArrayLike,
    hessian: Approximation = _PRASAD,
) -> HessianComparison:
    """Compare the Hessians of the unscaled `f + r sum(phi(c)) + sum(h**2) / r` at `x`.

    It works under `jit`, and under `vmap` over `x`, `r` and the penalty's numbers. A constraint or
    a bound is active if `x` is on or past it. So is a constraint whose term has a gradient of at
    least a hundredth of the largest. There may be up to 5,000 variables.

    For a fit, `hessian=GaussNewton()` drops the residuals' curvature as well as the constraints'.
    """
    model, point, slopes, approximate, kept = _local(
        *studied(problem, x, args), penalty, r, hessian
    )
    dropped = dropped_part(model, point.x, slopes.y).dense()
    if isinstance(hessian, GaussNewton):
        dropped += Prasad()(model, point.x, slopes.y)[1].dense() - kept
    exact = approximate + dropped

    def norm_of_term(row: Array) -> Scalar:
        own = jnp.where(jnp.arange(model.m) == row, slopes.y, 0)
        return jnp.linalg.norm(dropped_part(model, point.x, own).entries())

    norms = jax.lax.map(norm_of_term, jnp.arange(model.m))
    shares, count = norms / positive_or(jnp.sum(norms), 1), model.form.ineq.size

    eigenvalues = [jnp.linalg.eigvalsh(matrix) for matrix in (exact, approximate)]
    conditions = [jnp.max(jnp.abs(values)) / jnp.min(jnp.abs(values)) for values in eigenvalues]
    gradient = point.gradient - point.jacobian.transpose_times(slopes.y)
    ratios = _generalised_eigenvalues(exact, approximate)
    usable = eigenvalues[1][0] > 0
    return HessianComparison(
        exact,
        approximate,
        jnp.linalg.norm(dropped) / positive_or(jnp.linalg.norm(exact), 1),
        jnp.linalg.norm(dropped, 2) / positive_or(jnp.max(jnp.abs(eigenvalues[0])), 1),
        on_tangent_space(model, point, slopes.y, dropped, exact).error,
        {
            "ineq": model.form.ineq.restore(shares[:count]),
            "eq": model.form.eq.restore(shares[count:]),
        },
        eigenvalues[0],
        eigenvalues[1],
        conditions[0],
        conditions[1],
        _angle(jnp.linalg.solve(exact, gradient), jnp.linalg.solve(approximate, gradient)),
        jnp.where(usable, jnp.max(jnp.abs(1 - ratios)), jnp.inf),
        jnp.where(
            usable & (ratios[0] > 0), (ratios[-1] - ratios[0]) / (ratios[-1] + ratios[0]), jnp.inf
        ),
    )


def _generalised_eigenvalues(matrix: Square, positive: Square) -> Vector:
    factor = jnp.linalg.cholesky(positive)
    half = jax.scipy.linalg.solve_triangular(factor, matrix, lower=True)
    return jnp.linalg.eigvalsh(jax.scipy.linalg.solve_triangular(factor, half.T, lower=True))


def _angle(a: Vector, b: Vector) -> Scalar:
    a, b = (vector / positive_or(jnp.linalg.norm(vector), 1) for vector in (a, b))
    # Unlike the arc cosine, this keeps its digits for small angles.
    return jnp.degrees(2 * jnp.arctan2(jnp.linalg.norm(a - b), jnp.linalg.norm(a + b)))
