"""Linear solves with the Jacobian of the optimality conditions.

(H + diagonal) dx - J^T dy = right.x        for variables that are not held
-J dx - compliance dy      = right.y        for rows that are active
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


class Unknowns(NamedTuple):
    x: Vector
    y: Rows


class Linearised(NamedTuple):
    """The derivatives at a solution, and the sizes of things there."""

    model: Model
    point: Point
    hessian: AbstractMatrix
    lengths: Vector
    force: Vector
    energy: Scalar
    """How much the Lagrangian's terms change over `lengths`."""
    error: Scalar
    """The Lagrangian's gradient, as a share of its terms."""

    @classmethod
    def at(cls, model: Model, x: Vector, duals: Duals, stored: bool) -> "Linearised":
        point, hessian = (Exact() if stored else products)(model, x, duals.rows)
        units = optimality.units_at_solution(model, point, hessian)
        tol = jnp.asarray(model.eps**0.5, model.dtype)
        curvature = hessian.magnitudes().times(optimality.curvature_reach(model, units, x, tol))
        sizes = optimality.sizes_at(model, units, point, duals.rows, curvature, tol)
        error = largest(jnp.abs(optimality.imbalance(point, duals)) / sizes.force)
        return cls(model, point, hessian, units.lengths(x), sizes.force, sizes.objective, error)

    def kkt_matrix(self, face: Face, diagonal: Vector, compliance: Rows) -> SaddlePoint:
        model, hessian, accuracy = self.model, self.hessian, Accuracy.of(self.model.dtype)
        scale = self.energy / self.lengths**2
        if not isinstance(hessian, AbstractStoredMatrix):
            # Conjugate gradients need a matrix that is well conditioned.
            free = jnp.where(face.held, 0, self.lengths)
            bending = largest(free * hessian.magnitudes().times(free))
            scale = jnp.maximum(self.energy, bending) / self.lengths**2
            accuracy = accuracy._replace(dual=1e-3, goal=max(accuracy.goal, 1e-7))
        elif model.form.switches is not None:
            # A smoothed kink's curvature is no measure of the rest, and rows must be stiffer.
            accuracy = accuracy._replace(dual=1e-12 if model.dtype == np.float64 else 1e-5)
        else:
            scale = curvature_scale(hessian, self.force / self.lengths)
        if model.form.degree is None and model.form.switches is None:
            # Beside a curved valley the curvature along it is about the gradient, and not zero.
            entries = jnp.clip(10 * self.error, accuracy.entries, accuracy.goal)
            accuracy = accuracy._replace(entries=entries)
        jacobian = self.point.jacobian
        regularised = Regularised.of(jacobian, face, scale, accuracy, diagonal, compliance)
        return SaddlePoint(hessian, jacobian, face, regularised, accuracy, diagonal, compliance)
