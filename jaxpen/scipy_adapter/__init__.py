"""SciPy's calling convention."""

from .minimize import minimize

__all__ = ["minimize"]
