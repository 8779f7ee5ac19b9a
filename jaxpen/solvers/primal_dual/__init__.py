"""The default solver: a primal-dual barrier method with a shifted quadratic penalty."""

from .solver import PrimalDual

__all__ = ["PrimalDual"]
