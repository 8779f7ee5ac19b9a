"""Solves with the condensed Newton matrix."""

from .condensed import Factor, condense, factor_with_shift, pinned, precision_of, saddle_push
from .iterative import conjugate_gradients

__all__ = [
    "Factor",
    "condense",
    "conjugate_gradients",
    "factor_with_shift",
    "pinned",
    "precision_of",
    "saddle_push",
]
