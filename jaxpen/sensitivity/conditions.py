"""The optimality conditions at a solution, as equations that can be differentiated.

The unknowns are `x` and the rows' multipliers `y`. An active row holds with equality and
an active bound holds its variable; the rest drop out. With `barrier`, every inequality
and bound instead keeps `multiplier * slack = barrier`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..hessians.models import Exact
from ..linalg import Factor, condense, conjugate_gradients, pinned
from ..linalg.matrices import AbstractMatrix, AbstractStoredMatrix
from ..linalg.vectors import Rows, Scalar, Vector, dot, largest
from ..modelling.derivatives import products
from ..modelling.model import Duals, Form, Model, Parameters, Point
from ..native.loops import while_loop
from ..results import optimality
from ..results.optimality import first_units


class Unknowns(NamedTuple):
    x: Vector
    y: Rows


class Active(NamedTuple):
    rows: Bool[Array, " m"]
    bounds: Bool[Array, "2 n"]


@dataclasses.dataclass(frozen=True)
class Conditions:
    form: Form
    stores_matrices: bool

    def _derivatives(
        self, model: Model, at: Unknowns
    ) -> tuple[Point, AbstractMatrix, optimality.Sizes]:
        point, hessian = (Exact() if self.stores_matrices else products)(model, *at)
        units, tol = first_units(model, point, hessian), jnp.asarray(model.eps**0.5, model.dtype)
        curvature = hessian.magnitudes().times(optimality.curvature_reach(model, units, at.x, tol))
        sizes = optimality.sizes_at(model, units, point, at.y, curvature, tol)
        return point, hessian, sizes._replace(resolution=units.lengths(at.x))

    def active(self, parameters: Parameters, x: Vector, duals: Duals, smoothed: bool) -> Active:
        """A constraint is active if its share of the forces exceeds its relative slack."""
        model = Model(self.form, parameters)
        point, _, sizes = self._derivatives(model, Unknowns(x, duals.rows))
        # A fixed variable follows whichever of its bounds presses on it.
        pressing = jnp.stack(
            [duals.bounds[0] >= duals.bounds[1], duals.bounds[0] < duals.bounds[1]]
        )
        if smoothed:
            return Active(model.present(point.rows), model.fixed & pressing)
        slack = jnp.maximum(point.rows, 0) / optimality.row_sizes(point, sizes.resolution)
        of_rows = duals.rows * optimality.leverage(point, sizes) > slack
        of_bounds = duals.bounds / sizes.force > model.gaps(x) / sizes.resolution
        return Active(of_rows | ~model.is_ineq, pressing & (of_bounds | model.fixed))

    def evaluate(
        self, parameters: Parameters, at: Unknowns, active: Active, barrier: Scalar | None
    ) -> tuple[Unknowns, tuple[Vector, Scalar, Rows, Duals]]:
        """The residuals, whose Jacobian in the unknowns is symmetric, and what a solve returns."""
        model, held = Model(self.form, parameters), jnp.any(active.bounds, 0)
        # A held variable keeps its value, and takes its derivative from its bound.
        bound = jnp.sum(jnp.where(active.bounds, model.bounds, 0), 0)
        x = jnp.where(
            held, jax.lax.stop_gradient(at.x) + (bound - jax.lax.stop_gradient(bound)), at.x
        )
        y = jnp.where(active.rows, at.y, 0)

        def lagrangian(x: Vector) -> tuple[Scalar, tuple[Scalar, Rows]]:
            objective, rows = model.objective(x), model.rows(x)
            return objective - dot(y, jnp.where(active.rows, rows, 0)), (objective, rows)

        force, (objective, rows) = jax.grad(lagrangian, has_aux=True)(x)
        z, excess = jnp.where(active.bounds, model.inward * force, 0), rows
        if barrier is not None:
            pull = jnp.where(model.bounded, barrier / jnp.where(model.bounded, model.gaps(x), 1), 0)
            soft = model.is_ineq & active.rows
            force, z = force - pull[0] + pull[1], z + pull
            excess = rows - jnp.where(soft, barrier / jnp.where(soft, y, 1), 0)
        residuals = Unknowns(jnp.where(held, at.x, force), jnp.where(active.rows, -excess, -at.y))
        return residuals, (x, objective, jnp.where(model.present(rows), rows, 0), Duals(y, z))

    def solve(
        self,
        parameters: Parameters,
        at: Unknowns,
        active: Active,
        barrier: Scalar | None,
        right: Unknowns,
    ) -> Unknowns:
        """The change in the unknowns that changes the residuals by `right`.

        A slightly regularised system, which dependent constraints leave solvable, is
        factorised; iterative refinement then removes the regularisation's error.
        """
        model, held = Model(self.form, parameters), jnp.any(active.bounds, 0)
        point, hessian, sizes = self._derivatives(
            model, Unknowns(at.x, jnp.where(active.rows, at.y, 0))
        )
        jacobian, double = point.jacobian, model.dtype == np.float64
        diagonal, compliance = jnp.zeros_like(at.x), jnp.zeros_like(at.y)
        if barrier is not None:
            diagonal = jnp.sum(jnp.where(model.bounded, barrier / model.gaps(at.x) ** 2, 0), 0)
            compliance = jnp.where(model.is_ineq, barrier / at.y**2, 0)
        compliance = jnp.where(active.rows, compliance, 0)
        delta = 1e-8 if double and self.stores_matrices else 1e-3
        scale = largest(
            sizes.resolution * jnp.where(held, 0, hessian.magnitudes().times(sizes.resolution))
        )
        scale = jnp.maximum(scale, sizes.objective)
        softness = delta * optimality.row_sizes(point, sizes.resolution) ** 2 / scale
        weights = jnp.where(active.rows, 1 / (compliance + softness), 0)
        # Keeps a flat valley of minima from making the matrix singular.
        shift = (1e-9 if double else 1e-4) * sizes.force / sizes.resolution

        if isinstance(hessian, AbstractStoredMatrix) and isinstance(jacobian, AbstractStoredMatrix):
            condensed = Factor.of(
                condense(hessian, jacobian, weights), pinned(held, diagonal + shift)
            ).solve
        else:

            def condensed(right: Vector) -> Vector:
                def product(v: Vector) -> Vector:
                    through_rows = jacobian.transpose_times(weights * jacobian.times(v))
                    return hessian.times(v) + (diagonal + shift) * v + through_rows

                return conjugate_gradients(
                    product, right, jnp.where(held, 0, sizes.resolution**2), 1e-4, 10 * model.n
                )[0]

        def refine(carry: tuple[Unknowns, Array, Array]) -> tuple[Unknowns, Array, Array]:
            (dx, dy), count, _ = carry
            of_x = right.x - hessian.times(dx) - diagonal * dx + jacobian.transpose_times(dy)
            of_y = jnp.where(active.rows, right.y, 0) + jacobian.times(dx) + compliance * dy
            more_x = jnp.where(
                held,
                0,
                condensed(jnp.where(held, 0, of_x - jacobian.transpose_times(weights * of_y))),
            )
            more_y = -weights * (of_y + jacobian.times(more_x))
            new = Unknowns(dx + more_x, dy + more_y)

            def size(change: Unknowns) -> Scalar:
                return dot(change.x**2, scale / sizes.resolution**2) + dot(
                    change.y**2, softness / delta
                )

            return (
                new,
                count + 1,
                size(Unknowns(more_x, more_y)) > (1e-12 if double else 1e-8) * size(new),
            )

        start = jax.tree.map(jnp.zeros_like, right), jnp.zeros((), jnp.int32), jnp.array(True)
        dx, dy = while_loop(lambda carry: carry[2] & (carry[1] < 20), refine, start, like=at)[0]
        return Unknowns(jnp.where(held, right.x, dx), jnp.where(active.rows, dy, -right.y))
