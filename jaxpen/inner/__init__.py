"""Minimisers of one stage's function, within the bounds."""

from .base import AbstractMinimiser
from .complex import Complex
from .conjugate import ConjugateGradients
from .lbfgs import LBFGS
from .newton import Newton
from .optimiser import Optax
from .powell import Powell
from .truncated import NewtonCG

__all__ = [
    "LBFGS",
    "AbstractMinimiser",
    "Complex",
    "ConjugateGradients",
    "Newton",
    "NewtonCG",
    "Optax",
    "Powell",
]
