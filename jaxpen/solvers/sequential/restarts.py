"""Restart from another point, where a sequential method was about to end wrongly."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...control_flow import select
from ...inner.base import Progress, Sample, StageFunction
from ...linalg.vectors import Flag, Rows, Scalar
from ...modelling.model import Point
from ...results.status import RUNNING, Status
from ...results.units import Units
from ..last_feasible import LastFeasible
from . import estimates
from .second_order import Finding, find_lower
from .tangent import Tangent

# The most restarts. Without derivatives, the polls for a lower point finish the solve.
_MOST, _MOST_POLLS = 10, 500
# For those, a fall of less than this share of the tolerance is none.
_POLL_SHARE = 1e-2
# If a stage of this accuracy takes so many Newton steps, `r` was lowered too soon.
_ACCURATE, _LONG = 1e-4, 50


class Restarts(NamedTuple):
    number: Int[Array, ""]
    moved: Flag
    """Whether the last step ended in one, so that the same stage goes on from a new point."""
    penalty_reset: Flag
    """Whether it goes on with a large `r`, so that steps can follow a curved constraint."""
    from_start: Flag
    """Whether it goes on from the start, and must forget the scales and multipliers."""
    last_feasible: LastFeasible[Sample]
    age: Int[Array, ""]
    """The stage's iterations."""

    @classmethod
    def none(cls, like: Sample) -> "Restarts":
        no, zero = jnp.array(False), jnp.zeros((), jnp.int32)
        return cls(zero, no, no, no, LastFeasible.none(like), zero)

    def with_point(self, sample: Sample, feasible: Flag, first: Flag) -> "Restarts":
        last = select(first, LastFeasible.none(sample), self.last_feasible)
        return self._replace(last_feasible=last.after(sample, feasible))

    def after_checks(
        self, finding: Finding, status: Array, progress: Progress, exact: bool
    ) -> tuple["Restarts", Int[Array, ""], Progress]:
        """What follows from a lower point, or from a finding of infeasibility.

        A small first penalty can lead where no feasible point is near, as when a final time falls
        to zero. So a solve that has met none starts once more, with a larger penalty.
        """
        infeasible, (earlier, found) = status == int(Status.infeasible), self.last_feasible
        restart = infeasible & ~found & (self.number == 0) & exact
        back = restart | (infeasible & found)
        moved, spent = back | (finding.fall > 0), self.number >= (_MOST if exact else _MOST_POLLS)
        status = jnp.where(moved, jnp.where(spent, int(Status.stalled), RUNNING), status)
        sample = select(moved, select(back, earlier, finding.sample), progress.sample)
        number = self.number + moved.astype(jnp.int32)
        penalty_reset = restart | (finding.off_saddle & exact)
        restarts = self._replace(
            number=number, moved=moved, penalty_reset=penalty_reset, from_start=restart
        )
        return restarts, status, progress._replace(sample=sample, ended=progress.ended | moved)

    def after_iteration(
        self, accuracy: Scalar, fresh: Flag, progress: Progress
    ) -> tuple["Restarts", Progress]:
        """Raise `r` again after a stage that takes too many iterations."""
        age = jnp.where(fresh, 0, self.age + 1)
        slow = (age > _LONG) & (accuracy < _ACCURATE) & (self.number < _MOST // 2)
        number, penalty_reset = self.number + slow.astype(jnp.int32), self.penalty_reset | slow
        restarts = self._replace(number=number, penalty_reset=penalty_reset, age=age)
        return restarts, progress._replace(ended=progress.ended | slow)


def check_second_order(
    function: StageFunction,
    point: Point,
    y: Rows,
    units: Units,
    convex: Array | bool | None,
    tol: Scalar,
) -> Finding:
    """Look for a lower point. `convex` is the minimiser's finding; None without derivatives."""
    model, lengths = function.model, units.lengths(point.x)
    if convex is not None:
        return find_lower(function, Tangent.at(model, point, lengths), y, convex, None)
    exact = estimates.exact_slopes(model, point)
    tangent = Tangent.at(model, exact or point, lengths)
    negligible = _POLL_SHARE * tol * tangent.objective_size(jnp.minimum(units.objective, 1))
    return find_lower(function, tangent, y, None if exact is None else False, negligible)
