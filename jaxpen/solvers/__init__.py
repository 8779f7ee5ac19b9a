"""The outer methods, and the parts that configure them."""

from . import stops
from .base import AbstractSolver
from .presets import PRESETS
from .primal_dual import PrimalDual
from .sequential.constrained_complex import ConstrainedComplex
from .sequential.exact import ExactPenalty
from .sequential.morrison import Morrison
from .sequential.multipliers import AugmentedLagrangian, ModifiedBarrier
from .sequential.schedule import Balanced, Cancelling, Schedule
from .sequential.sumt import SUMT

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
