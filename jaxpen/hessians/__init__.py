"""Models of the Lagrangian's Hessian, for the solvers that take Newton steps."""

from .models import AbstractHessian, Exact, FiniteDifference, GaussNewton, Prasad

__all__ = ["AbstractHessian", "Exact", "FiniteDifference", "GaussNewton", "Prasad"]
