"""Linear solves with the Jacobian of the optimality conditions.

(H + diagonal) dx - J^T dy = right.x        for variables that are not held
-J dx - dual_diagonal dy   = right.y        for constraints that are active
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..hessians import Exact
from ..linalg.matrices import AbstractMatrix, AbstractStoredMatrix
from ..linalg.saddle_point import Accuracy, Face, Regularised, SaddlePoint, curvature_scale
from ..linalg.vectors import Rows, Scalar, Vector, largest
from ..modelling.derivatives import products
from ..modelling.model import Duals, Model, Point
from ..results import optimality
from ..results.sizes import curvature_reach, sizes_at
from ..results.units import units_at_solution


class Unknowns(NamedTuple):
    x: Vector
    y: Rows


class Linearised(NamedTuple):
    """The derivatives at a solution, and the sizes of things there."""

    model: Model
    point: Point
    hessian: AbstractMatrix
    lengths: Vector
    gradient_terms: Vector
    objective_size: Scalar
    """How much the Lagrangian's terms change over `lengths`."""
    error: Scalar
    """The Lagrangian's gradient, as a share of its terms."""

    @classmethod
    def at(cls, model: Model, x: Vector, duals: Duals, stored: bool) -> "Linearised":
        point, hessian = (Exact() if stored else products)(model, x, duals.constraints)
        units = units_at_solution(model, point, hessian)
        tol = jnp.asarray(model.eps**0.5, model.dtype)
        curvature = hessian.magnitudes().times(curvature_reach(model, units, x, tol))
        sizes = sizes_at(model, units, point, duals.constraints, curvature, tol)
        error = largest(
            jnp.abs(optimality.lagrangian_gradient(point, duals)) / sizes.gradient_terms
        )
        return cls(
            model, point, hessian, units.lengths(x), sizes.gradient_terms, sizes.objective, error
        )

    def kkt_matrix(self, face: Face, diagonal: Vector, dual_diagonal: Rows) -> SaddlePoint:
        model, hessian, accuracy = self.model, self.hessian, Accuracy.of(self.model.dtype)
        scale = self.objective_size / self.lengths**2
        if not isinstance(hessian, AbstractStoredMatrix):
            # Conjugate gradients need a matrix that is well conditioned.
            free = jnp.where(face.held, 0, self.lengths)
            curvature = largest(free * hessian.magnitudes().times(free))
            scale = jnp.maximum(self.objective_size, curvature) / self.lengths**2
            accuracy = accuracy._replace(dual=1e-3, goal=max(accuracy.goal, 1e-7))
        elif model.form.switches is not None:
            # A smoothed kink has huge curvature, so the constraints need less regularisation.
            accuracy = accuracy._replace(dual=1e-12 if model.dtype == np.float64 else 1e-5)
        else:
            scale = curvature_scale(hessian, self.gradient_terms / self.lengths)
        if model.form.degree is None and model.form.switches is None:
            # Near a curved set of minimisers, the curvature along it is about the residual, not
            # zero.
            entries = jnp.clip(10 * self.error, accuracy.entries, accuracy.goal)
            accuracy = accuracy._replace(entries=entries)
        jacobian = self.point.jacobian
        regularised = Regularised.of(jacobian, face, scale, accuracy, diagonal, dual_diagonal)
        return SaddlePoint(hessian, jacobian, face, regularised, accuracy, diagonal, dual_diagonal)
