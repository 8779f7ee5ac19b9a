"""The exact Hessian, and those that drop some second derivatives."""

from typing import ClassVar

import equinox as eqx
import jax

from ..linalg.matrices import AbstractStoredMatrix, Dense
from ..linalg.vectors import Rows, Scalar, Vector
from ..modelling.derivatives import differences, differentiate, linearise
from ..modelling.model import Model, Point
from ..modelling.sparsity import Curvature
from ..modelling.squares import differentiate_squares


class AbstractHessian(eqx.Module):
    """A model of the Hessian of `weight * objective - y . constraints`."""

    curvature: eqx.AbstractClassVar[Curvature]

    @property
    def has_constraint_curvature(self) -> bool:
        return self.curvature is Curvature.LAGRANGIAN

    def takes_secant(self, wanted: bool) -> bool:
        """Whether SR1 updates are made: only if the model drops something for them to estimate."""
        return wanted and not self.has_constraint_curvature

    def sparsity(self) -> Curvature | None:
        """The pattern that it can use; None if its matrices are always dense."""
        return self.curvature

    def __call__(
        self, model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
    ) -> tuple[Point, AbstractStoredMatrix]:
        """The first derivatives at `x` and the Hessian, which share most of their work."""
        return differentiate(model, x, self.curvature, y, weight)


class Exact(AbstractHessian):
    """The whole Hessian, by automatic differentiation."""

    curvature: ClassVar[Curvature] = Curvature.LAGRANGIAN


class Prasad(AbstractHessian):
    """Prasad's model: the objective's Hessian alone.

    Constraints are differentiated only once, so their curvature is dropped.
    """

    curvature: ClassVar[Curvature] = Curvature.OBJECTIVE


class GaussNewton(AbstractHessian):
    """For `Problem.least_squares`: `2 J^T J`, from the residuals' Jacobian.

    It drops the residuals' curvature as well as the constraints', so nothing is differentiated
    twice.
    """

    curvature: ClassVar[Curvature] = Curvature.OBJECTIVE

    def __call__(
        self, model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
    ) -> tuple[Point, AbstractStoredMatrix]:
        if model.form.residuals is None:
            raise ValueError(
                "`GaussNewton` needs residuals. State the problem with `Problem.least_squares`."
            )
        return differentiate_squares(model, x, self.curvature, y, weight)


class FiniteDifference(AbstractHessian):
    """Prasad's model as he ran it, by forward differences of the objective's gradient."""

    curvature: ClassVar[Curvature] = Curvature.OBJECTIVE

    def sparsity(self) -> None:
        return None

    def __call__(
        self, model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
    ) -> tuple[Point, AbstractStoredMatrix]:
        point = linearise(model, x)
        hessian = differences(model, jax.grad(model.objective), x, point.gradient)
        return point, Dense(weight * (hessian + hessian.T) / 2)
