"""Go on from another point, where a sequential method was about to end wrongly."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...inner.base import Progress, Sample, StageFunction
from ...linalg.vectors import Rows, Scalar
from ...modelling.model import Point
from ...native.loops import select
from ...results.optimality import Units
from ...results.status import RUNNING, Status
from ..last_feasible import LastFeasible
from . import estimates
from .audit import Finding, audit
from .tangent import Tangent

# How many appeals there may be. Without derivatives, the audit's polls finish the solve.
_MOST, _MOST_POLLS = 10, 500
# For those, a fall of less than this share of the tolerance is none.
_POLL_SHARE = 1e-2
# A stage this accurate that takes so many Newton steps stiffened too soon, and is crawling.
_STIFF, _LONG = 1e-4, 50

Flag = Bool[Array, ""]


class Appeals(NamedTuple):
    made: Int[Array, ""]
    moved: Flag
    """Whether the last step ended in one, so that the same stage goes on from a new point."""
    reopened: Flag
    """Whether it goes on from a stage that is soft enough to follow a curved constraint."""
    restarted: Flag
    """Whether it goes on from the start, and must forget the scales and multipliers."""
    last_feasible: LastFeasible[Sample]
    age: Int[Array, ""]
    """The stage's iterations."""

    @classmethod
    def none(cls, like: Sample) -> "Appeals":
        no, zero = jnp.array(False), jnp.zeros((), jnp.int32)
        return cls(zero, no, no, no, LastFeasible.none(like), zero)

    def passing(self, sample: Sample, feasible: Flag, first: Flag) -> "Appeals":
        last = select(first, LastFeasible.none(sample), self.last_feasible)
        return self._replace(last_feasible=last.after(sample, feasible))

    def heard(
        self, finding: Finding, status: Array, progress: Progress, exact: bool
    ) -> tuple["Appeals", Int[Array, ""], Progress]:
        """What follows from a lower point, or from a finding of infeasibility.

        A soft first stage can lead where no feasible point is near, as when a final time
        falls to zero. So a solve that has met none starts once more, with a stiffer penalty.
        """
        infeasible, (earlier, found) = status == int(Status.infeasible), self.last_feasible
        restart = infeasible & ~found & (self.made == 0) & exact
        back = restart | (infeasible & found)
        moved, spent = back | (finding.fall > 0), self.made >= (_MOST if exact else _MOST_POLLS)
        status = jnp.where(moved, jnp.where(spent, int(Status.stalled), RUNNING), status)
        sample = select(moved, select(back, earlier, finding.sample), progress.sample)
        made = self.made + moved.astype(jnp.int32)
        reopened = restart | (finding.off_saddle & exact)
        appeals = self._replace(made=made, moved=moved, reopened=reopened, restarted=restart)
        return appeals, status, progress._replace(sample=sample, ended=progress.ended | moved)

    def timed(
        self, accuracy: Scalar, fresh: Flag, progress: Progress
    ) -> tuple["Appeals", Progress]:
        """Reopen a stage that crawls."""
        age = jnp.where(fresh, 0, self.age + 1)
        crawling = (age > _LONG) & (accuracy < _STIFF) & (self.made < _MOST // 2)
        made, reopened = self.made + crawling.astype(jnp.int32), self.reopened | crawling
        appeals = self._replace(made=made, reopened=reopened, age=age)
        return appeals, progress._replace(ended=progress.ended | crawling)


def look_lower(
    function: StageFunction,
    point: Point,
    y: Rows,
    units: Units,
    convex: Array | bool | None,
    tol: Scalar,
) -> Finding:
    """Audit a point. `convex` is the minimiser's finding, and None if it has no derivatives."""
    model, lengths = function.model, units.lengths(point.x)
    if convex is not None:
        return audit(function, Tangent.at(model, point, lengths), y, convex, None)
    exact = estimates.exact_slopes(model, point)
    tangent = Tangent.at(model, exact or point, lengths)
    negligible = _POLL_SHARE * tol * tangent.objective_size(jnp.minimum(units.objective, 1))
    return audit(function, tangent, y, None if exact is None else False, negligible)
