"""Prasad's first-derivative Hessian beside the exact one, at a point."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..hessians.models import Prasad
from ..inner.base import Slopes
from ..linalg import condense
from ..linalg.matrices import AbstractStoredMatrix
from ..linalg.vectors import Rows, Scalar, Vector, largest, positive_or
from ..modelling.model import Model, Point
from ..modelling.problem import Problem
from ..modelling.tracing import model_at
from ..penalties import AbstractPenalty

Square = Float[Array, "n n"]


class HessianComparison(eqx.Module):
    """Matrices act on the leaves of `x`, flattened in order."""

    exact: Square
    approximate: Square
    relative_error: Scalar
    """The Frobenius norm of the difference, over that of `exact`."""
    spectral_error: Scalar
    """The same in the 2-norm."""
    tangent_error: Scalar
    """The same, in the Frobenius norm, on the tangent space of the active constraints."""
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


def _local(
    problem: Problem, x: PyTree, args: PyTree, penalty: AbstractPenalty, r: ArrayLike
) -> _Local:
    if not penalty.is_smooth():
        raise ValueError("`penalty` has a kink, so it has no Hessian to compare.")
    model, flat = model_at(problem, x, args)
    point, of_objective = Prasad()(model, flat, jnp.zeros(model.m, model.dtype))
    count, r = model.form.ineq.size, jnp.asarray(r, model.dtype)
    penalty = penalty.fitted(point.rows[:count])

    def terms(rows: Rows) -> Rows:
        return jnp.concatenate(
            [penalty.term(rows[:count], r), penalty.equality_term(rows[count:], r)]
        )

    slopes = Slopes.of(lambda objective: objective, terms, point)
    return _Local(model, point, slopes, condense(of_objective, point.jacobian, slopes.stiffness)[0])


def approximate_hessian(
    problem: Problem, x: PyTree, args: PyTree = None, *, penalty: AbstractPenalty, r: ArrayLike
) -> Square:
    """Prasad's Hessian alone, for which no constraint is differentiated twice."""
    return _local(problem, x, args, penalty, r).approximate


def compare_hessians(
    problem: Problem, x: PyTree, args: PyTree = None, *, penalty: AbstractPenalty, r: ArrayLike
) -> HessianComparison:
    """Compare the Hessians of the unscaled `f + r sum(phi(c)) + sum(h**2) / r` at `x`.

    It works under `jit`, and under `vmap` over `x`, `r` and the penalty's numbers. A
    constraint counts as active if it is an equality, or if its term pulls with at least a
    hundredth of the strongest force.
    """
    model, point, slopes, approximate = _local(problem, x, args, penalty, r)
    pieces = -slopes.y[:, None, None] * jax.jacfwd(jax.jacfwd(model.rows))(point.x)
    dropped = jnp.sum(pieces, 0)
    exact = approximate + dropped
    norms = jnp.linalg.norm(pieces, axis=(1, 2))
    shares, count = norms / positive_or(jnp.sum(norms), 1), model.form.ineq.size

    assert isinstance(point.jacobian, AbstractStoredMatrix)
    normals = point.jacobian.dense()
    lengths = jnp.linalg.norm(normals, axis=1)
    pulls = jnp.abs(slopes.y) * lengths
    active = ~model.is_ineq | (
        pulls > 1e-2 * jnp.maximum(largest(pulls), jnp.linalg.norm(point.gradient))
    )
    normals = jnp.where(active[:, None], normals / positive_or(lengths, 1)[:, None], 0)
    tangent = jnp.eye(model.n, dtype=model.dtype) - jnp.linalg.pinv(normals) @ normals
    on_tangent = [jnp.linalg.norm(tangent @ matrix @ tangent) for matrix in (dropped, exact)]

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
        jnp.where(jnp.trace(tangent) > 0.5, on_tangent[0] / positive_or(on_tangent[1], 1), 0),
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
