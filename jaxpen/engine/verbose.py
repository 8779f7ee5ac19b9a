"""The table that `verbose=True` prints."""

import collections
import sys
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..jaxprs.report import report
from ..linalg.vectors import Flag, Scalar
from ..solvers.report import PHASES, Iteration, Report

_HEADER = "iter stage       objective  feasibility stationarity complementarity  parameter  evals"
_ROW = "{:4.0f} {:5.0f} {:15.8e} {:12.2e} {:12.2e} {:15.2e} {:10.2e} {:6.0f}"
_MORE_HEADER, _MORE = " transition     step regularisation phase", " {:>10} {:8.2e} {:14.2e} {}"

_held = collections.defaultdict[int, str](str)


class Step(NamedTuple):
    """Whether a step is a solve's first, has a row, ends polishing, and is the last."""

    first: Flag
    shown: Flag
    polished: Flag
    last: Flag


class Table(NamedTuple):
    transitions: tuple[str, ...]
    held: bool
    """Whether a solve's rows wait until it ends, so that those of a batch do not mingle."""

    def add(self, sender: Scalar, step: Step, at: Report, iteration: Iteration | None) -> Array:
        """`sender` and the result are those of `report`."""
        residuals = at.kkt.feasibility, at.kkt.stationarity, at.kkt.complementarity
        values = at.iterations, at.stages, at.objective, *residuals, at.parameter, at.evaluations
        row = list(map(jnp.asarray, (*step, *values, *(iteration or ()))))
        return report(self, sender, row)  # type: ignore[arg-type]

    def __call__(self, sender: int, row: list[float]) -> None:
        (first, shown, polished, last), values, more = row[:4], row[4:12], row[12:]
        header, line = _HEADER, _ROW.format(*values)
        if more:
            transition, length, shift, phase = more
            names = (*self.transitions, "-")[int(transition)], PHASES[int(phase)]
            header += _MORE_HEADER
            line += _MORE.format(names[0], length, shift, "polished" if polished else names[1])
        _held[sender] += f"{header}\n" * bool(first) + f"{line}\n" * bool(shown)
        if last or not self.held:
            sys.stdout.write(_held.pop(sender))
