"""Find a function's kinks in its jaxpr, and evaluate it with each one smoothed."""

from .rewrite import KinkSmoothing, evaluate_smoothed
from .sites import Plan, find_kinks

__all__ = ["KinkSmoothing", "Plan", "evaluate_smoothed", "find_kinks"]
