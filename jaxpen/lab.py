"""Instruments for the study of Prasad's first-derivative Hessian."""

from .studies.comparison import HessianComparison, approximate_hessian, compare_hessians
from .studies.hessian_runs import compare_along, hessian_study

__all__ = [
    "HessianComparison",
    "approximate_hessian",
    "compare_along",
    "compare_hessians",
    "hessian_study",
]
