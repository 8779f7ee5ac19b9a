"""The default solver: a primal-dual interior-point method with a filter line search."""

from .solver import PrimalDual

__all__ = ["PrimalDual"]
