"""What the solver carries from one step to the next."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from ...hessians.secant import Secant
from ...linalg.vectors import Rows, Scalar, Vector
from ..base import Report
from .acceptance import Merit, Record
from .iterate import Iterate, Phase
from .kinks import Kinks

Flag = Bool[Array, ""]


class Search(NamedTuple):
    """A line search from the last accepted point."""

    slack: Rows
    change: Iterate
    merit: Merit
    room: Scalar
    shift: Scalar
    secant: Secant | None
    """Only for an approximate Hessian."""


class Haven(NamedTuple):
    """The last feasible point, to go back to rather than claim infeasibility; else the start."""

    x: Vector
    feasible: Flag


class State(NamedTuple):
    report: Report
    phase: Phase
    search: Search
    fraction: Scalar
    """The share of `search.change` to try next."""
    damping: Scalar
    """The least shift of the Newton matrix."""
    softness: Scalar
    """The rows' regularisation."""
    trouble: Int[Array, ""]
    """A count of short or failed steps in a row."""
    fresh: Flag
    """Whether the next step begins a phase."""
    forced: Flag
    """Whether the next trial is accepted whatever its merit."""
    warm: Flag | None
    haven: Haven
    record: Record
    kinks: Kinks | None

    @property
    def anchor(self) -> Iterate:
        """The last accepted point."""
        return Iterate(self.report.x, self.search.slack, *self.report.duals)
