"""Named compositions that need no tuning."""

import difflib

from .. import penalties
from ..hessians.models import Prasad
from ..inner import Newton, NewtonCG, Powell
from .base import AbstractSolver
from .primal_dual import PrimalDual
from .sequential.constrained_complex import ConstrainedComplex
from .sequential.exact import ExactPenalty
from .sequential.morrison import Morrison
from .sequential.multipliers import AugmentedLagrangian, ModifiedBarrier
from .sequential.sumt import SUMT
from .stops import PenaltyGap

PRESETS: dict[str, AbstractSolver] = {
    "primal_dual": PrimalDual(),
    # No rule for A beats zero, and a rough search saves more evaluations than it costs.
    "ivpf": SUMT(penalties.IVPF(shape=0.0), Newton(Prasad(), flatness=0.5)),
    "lvpf": SUMT(penalties.LVPF(shape=0.0), Newton(Prasad(), flatness=0.5)),
    "glbv": SUMT(penalties.GLBV()),
    "linear_extended": SUMT(penalties.LinearExtended()),
    "quadratic_extended": SUMT(penalties.QuadraticExtended()),
    "inverse_barrier": SUMT(penalties.InverseBarrier()),
    "log_barrier": SUMT(penalties.LogBarrier()),
    "modified_interior": SUMT(penalties.ModifiedInterior(), stop=PenaltyGap(1e-20)),
    "modified_barrier": ModifiedBarrier(),
    "exterior": SUMT(penalties.Exterior()),
    "exact_l1": ExactPenalty(),
    "augmented_lagrangian": AugmentedLagrangian(),
    "matrix_free": AugmentedLagrangian(NewtonCG()),
    "powell": SUMT(penalties.Exterior(), Powell()),
    "morrison": Morrison(),
    "complex": ConstrainedComplex(),
}


def resolve(solver: AbstractSolver | str | None) -> AbstractSolver:
    """The solver that `solve` was asked for."""
    if isinstance(solver, AbstractSolver):
        return solver
    if solver is None:
        return PRESETS["primal_dual"]
    if not isinstance(solver, str):
        raise TypeError(
            f"`solver` must be a solver object, a preset's name or None, not {solver!r}."
        )
    if solver not in PRESETS:
        close = difflib.get_close_matches(solver.lower(), PRESETS, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"Unknown `solver` preset {solver!r}.{hint} The presets are: {', '.join(PRESETS)}."
        )
    return PRESETS[solver]
