"""The outer methods, and the parts that configure them."""

from . import stops
from .base import AbstractSolver
from .constrained_complex import ConstrainedComplex
from .exact import ExactPenalty
from .morrison import Morrison
from .multipliers import AugmentedLagrangian, ModifiedBarrier
from .presets import PRESETS
from .primal_dual import PrimalDual
from .schedule import Balanced, Cancelling, Schedule
from .sumt import SUMT

__all__ = [
    "PRESETS",
    "SUMT",
    "AbstractSolver",
    "AugmentedLagrangian",
    "Balanced",
    "Cancelling",
    "ConstrainedComplex",
    "ExactPenalty",
    "ModifiedBarrier",
    "Morrison",
    "PrimalDual",
    "Schedule",
    "stops",
]
