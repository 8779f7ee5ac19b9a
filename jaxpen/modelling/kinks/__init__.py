"""Find a function's kinks in its jaxpr, and evaluate it with each one rounded off."""

from .rewrite import Rounding, evaluate_rounded
from .sites import Plan, find_kinks

__all__ = ["Plan", "Rounding", "evaluate_rounded", "find_kinks"]
