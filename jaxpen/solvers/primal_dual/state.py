"""What the solver carries from one step to the next."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...active_set import Iterate
from ...control_flow import when
from ...hessians.secant import Secant
from ...linalg.vectors import Flag, Rows, Scalar, Vector
from ..report import Report
from .barrier import Progress
from .failures import Failures
from .filter import Filter
from .line_search import LineSearch
from .mode import Mode
from .polishing import Polish
from .restoration import Restoration
from .scaling import Scaling
from .smoothing import Smoothing

Result = TypeVar("Result")


class State(NamedTuple):
    report: Report
    """The current iterate, and the barrier parameter."""
    mode: Mode
    transition: Int[Array, ""]
    """The number of the one that the last step took, or -1."""
    start: Vector
    """Where the solve began, after any nudge."""
    origin: Vector
    """Where the next phase does."""
    failures: Failures
    slack: Rows
    scaling: Scaling
    search: LineSearch
    fraction: Scalar
    """The share of the search's step to try next. At zero the iterate is evaluated again."""
    step_length: Scalar
    """The share of Newton's step that led to the iterate."""
    filter: Filter
    most_violation: Scalar
    """The limit of the phase, on its scaling."""
    progress: Progress
    shift: Scalar
    """The primal regularisation of the search's step."""
    damping: Scalar
    """The least that the next may have."""
    dual_share: Scalar
    """Of the usual dual regularisation."""
    restoration: Restoration
    secant: Secant | None
    """Only for an approximate Hessian."""
    smoothing: Smoothing | None
    """Only for a model with kinks."""
    polish: Polish | None
    """Only for an exact Hessian."""
    near: Flag | None
    """Only for a fit: whether the next trial takes the exact Hessian, if there is one."""

    @property
    def iterate(self) -> Iterate:
        return Iterate(self.report.x, self.slack, *self.report.duals)

    @property
    def polishing(self) -> Flag | bool:
        return self.polish is not None and self.polish.active

    def searching(self, compute: Callable[[], Result], otherwise: Result) -> Result:
        """What only a line search needs."""
        if not self.mode.programme:
            return compute()
        return when(jnp.logical_not(self.mode.mehrotra), compute, otherwise)
