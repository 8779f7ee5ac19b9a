"""Penalty functions. Each is a callable module: `phi(c)` acts on each entry of `c`."""

from .barriers import InverseBarrier, LogBarrier, ModifiedInterior
from .base import AbstractPenalty
from .extended import ExtendedInverse, LinearExtended, ModifiedLog, QuadraticExtended
from .exterior import ExactL1, Exterior
from .shapes import SHAPE_RULES
from .variable import GLBV, IVPF, LVPF, VariablePenalty

__all__ = [
    "GLBV",
    "IVPF",
    "LVPF",
    "SHAPE_RULES",
    "AbstractPenalty",
    "ExactL1",
    "ExtendedInverse",
    "Exterior",
    "InverseBarrier",
    "LinearExtended",
    "LogBarrier",
    "ModifiedInterior",
    "ModifiedLog",
    "QuadraticExtended",
    "VariablePenalty",
]
