"""Linear solves with the Jacobian of the optimality conditions.

    (H + diagonal) dx - J^T dy = right.x        for variables that are not held
    -J dx - compliance dy      = right.y        for rows that are active

A slightly regularised system, which dependent constraints leave solvable, is factorised.
Iterative refinement then removes the regularisation's error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..hessians import Exact
from ..linalg import condense, conjugate_gradients, pinned
from ..linalg.matrices import AbstractMatrix, AbstractStoredMatrix
from ..linalg.vectors import Rows, Scalar, Vector, dot, largest
from ..modelling.derivatives import products
from ..modelling.model import Model, Point
from ..native.loops import while_loop
from ..results import optimality

_MOST_REFINEMENTS = 30


class Unknowns(NamedTuple):
    x: Vector
    y: Rows


class Accuracy(NamedTuple):
    softness: float
    """The rows' regularisation, which lets them be dependent."""
    shift: float
    """The variables' regularisation, which lets the minimum be a flat valley."""
    goal: float
    """The share of the solution below which a correction ends the refinement."""


def _accuracy(model: Model, stored: bool) -> Accuracy:
    kinked = model.form.switches is not None  # Rows must be stiffer than a rounded kink.
    if model.dtype == np.float64:
        return Accuracy((1e-12 if kinked else 1e-8) if stored else 1e-3, 1e-9, 1e-6)
    return Accuracy(1e-5 if kinked else 1e-3, 1e-4, 1e-4)


class Linearised(NamedTuple):
    """The derivatives at a solution, and the sizes of things there."""

    model: Model
    point: Point
    hessian: AbstractMatrix
    lengths: Vector
    force: Vector
    energy: Scalar
    """How much the Lagrangian's terms change over `lengths`."""

    @classmethod
    def at(cls, model: Model, at: Unknowns, stored: bool) -> "Linearised":
        point, hessian = (Exact() if stored else products)(model, *at)
        units = optimality.units_at_solution(model, point, hessian)
        tol = jnp.asarray(model.eps**0.5, model.dtype)
        curvature = hessian.magnitudes().times(optimality.curvature_reach(model, units, at.x, tol))
        sizes = optimality.sizes_at(model, units, point, at.y, curvature, tol)
        return cls(model, point, hessian, units.lengths(at.x), sizes.force, sizes.objective)


class Solved(NamedTuple):
    change: Unknowns
    converged: Bool[Array, ""]
    drifting: Bool[Array, ""]
    """Whether the system is singular and the right side out of its range. The change is then a
    least-squares solution, plus a large multiple of a null vector."""


def solver_for(
    local: Linearised,
    held: Bool[Array, " n"],
    active: Bool[Array, " m"],
    diagonal: Vector,
    compliance: Rows,
) -> Callable[[Unknowns], Solved]:
    """Factorise once, for any right side. Held variables and inactive rows do not change."""
    model, point, hessian, lengths = local[:4]
    jacobian, stored = point.jacobian, isinstance(hessian, AbstractStoredMatrix)
    accuracy, free = _accuracy(model, stored), jnp.where(held, 0, lengths)
    scale = local.energy
    if model.form.switches is None:  # A rounded kink's curvature is no measure of the rest.
        scale = jnp.maximum(scale, largest(free * hessian.magnitudes().times(free)))
    per_row = optimality.row_sizes(point, free) ** 2 / scale
    compliance = jnp.where(active, compliance, 0)
    weights = jnp.where(active, 1 / (compliance + accuracy.softness * per_row), 0)
    raised = diagonal + accuracy.shift * local.force / lengths

    def iterative(right: Vector) -> Vector:
        def product(v: Vector) -> Vector:
            through_rows = jacobian.transpose_times(weights * jacobian.times(v))
            return hessian.times(v) + raised * v + through_rows

        return conjugate_gradients(product, right, free**2, 1e-4, 10 * model.n)[0]

    condensed: Callable[[Vector], Vector] = iterative
    if stored:
        condensed = condense(hessian, jacobian, weights).factor(pinned(held, raised)).solve

    def correction(right: Unknowns, change: Unknowns) -> Unknowns:
        dx, dy = change
        of_x = right.x - hessian.times(dx) - diagonal * dx + jacobian.transpose_times(dy)
        of_y = jnp.where(active, right.y, 0) + jacobian.times(dx) + compliance * dy
        more = condensed(jnp.where(held, 0, of_x - jacobian.transpose_times(weights * of_y)))
        more = jnp.where(held, 0, more)
        return Unknowns(more, -weights * (of_y + jacobian.times(more)))

    def square(change: Unknowns) -> Scalar:
        return dot(change.x**2, scale / lengths**2) + dot(change.y**2, per_row)

    def solve(right: Unknowns) -> Solved:
        def refine(carry: tuple[Solved, Unknowns, Array]) -> tuple[Solved, Unknowns, Array]:
            (change, _, _), last, count = carry
            more = correction(right, change)
            change = jax.tree.map(jnp.add, change, more)
            goal = accuracy.goal**2 * square(change)
            repeated = square(jax.tree.map(jnp.subtract, more, last)) <= goal
            converged = square(more) <= goal
            return Solved(change, converged, repeated & ~converged), more, count + 1

        def going(carry: tuple[Solved, Unknowns, Array]) -> Array:
            solved, _, count = carry
            return ~solved.converged & ~solved.drifting & (count < _MOST_REFINEMENTS)

        zero, no = jax.tree.map(jnp.zeros_like, right), jnp.array(False)
        start = Solved(zero, no, no), zero, jnp.zeros((), jnp.int32)
        return while_loop(going, refine, start, like=point.x)[0]

    return solve
