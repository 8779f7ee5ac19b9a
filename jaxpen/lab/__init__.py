"""Instruments for the study of Prasad's first-derivative Hessian."""

from .comparison import HessianComparison, approximate_hessian, compare_hessians
from .runs import compare_along, hessian_study
from .tangent import tangent_error

__all__ = [
    "HessianComparison",
    "approximate_hessian",
    "compare_along",
    "compare_hessians",
    "hessian_study",
    "tangent_error",
]
