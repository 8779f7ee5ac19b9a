"""Before success is claimed, poll along the active constraints for a lower point.

The optimality test passes at a saddle, and at a corner where every slope vanishes. A method
without derivatives does not face it at all. Derivatives only suggest where to look here: a
point counts if it is as feasible, and lower.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...inner.base import Sample, StageFunction
from ...linalg.vectors import Rows, Scalar, Vector, dot, largest, positive_or
from ...native.loops import select, while_loop
from .tangent import Active, Tangent

# The longest move in the variables' sizes, the ratio of each to the next, and how many there are.
_LONGEST, _RATIO, _LENGTHS = 0.3, 4, 11
# Each move is evaluated so many times, and drawn back to the constraints in between.
_VISITS = 3
# The share of a move by which an active row may still be off.
_DRIFT = 1e-3
# Where the directions of each kind begin: two concave, two inward, downhill, and the axes.
_INWARD, _DOWNHILL, _AXES = 2, 4, 5
# A method without derivatives stops short of its constraints. The poll leaves this share of that.
_SHORT = 0.01


class Finding(NamedTuple):
    sample: Sample
    fall: Scalar
    """Positive if `sample` is lower."""
    off_saddle: Bool[Array, ""]
    evaluations: Int[Array, ""]

    @classmethod
    def nothing(cls, at: Sample) -> "Finding":
        return cls(at, jnp.zeros_like(at.objective), jnp.array(False), jnp.zeros((), jnp.int32))


class _Poll(NamedTuple):
    function: StageFunction
    tangent: Tangent
    held: Active
    y: Rows
    project: Callable[[Vector], Vector]
    negligible: Scalar | None

    @property
    def target(self) -> Sample:
        """Where the held variables and rows are to be."""
        model, point = self.tangent[:2]
        if self.negligible is None:
            return Sample(point.x, point.objective, point.rows)
        lower, upper = self.held.bounds
        x = jnp.where(lower, model.lower, jnp.where(upper, model.upper, point.x))
        short = model.is_ineq & (point.rows > 0)
        return Sample(x, point.objective, jnp.where(short, _SHORT * point.rows, point.rows))

    def fall(self, sample: Sample, length: Scalar) -> Scalar:
        """How much lower the sample is than the point, beyond any doubt."""
        model, point, lengths, sizes, _ = self.tangent
        drift = jnp.where(self.held.rows, jnp.abs(sample.rows - self.target.rows), 0)
        allowed = model.violation(point.rows) + 10 * model.eps * sizes
        kept = jnp.where(self.held.rows, drift <= _DRIFT * length * sizes, True)
        kept &= self.held.rows | (model.violation(sample.rows) <= allowed)
        if self.negligible is not None:  # No later step will mend the rows.
            kept &= model.violation(sample.rows) <= jnp.maximum(allowed, model.eps**0.75 * sizes)
        terms = jnp.abs(point.objective) + dot(jnp.abs(point.gradient), lengths)
        doubt = 2 * dot(jnp.abs(self.y), drift) + 100 * model.eps * terms
        if self.negligible is None:  # The tolerance lets a slope remain.
            slope = point.gradient - point.jacobian.transpose_times(self.y)
            doubt += 10 * dot(jnp.abs(slope), jnp.abs(sample.x - point.x))
        else:
            doubt += self.negligible
        usable = jnp.all(kept) & jnp.isfinite(self.function.value(sample))
        return jnp.where(usable, point.objective - sample.objective - doubt, 0)

    def drawn_back(self, sample: Sample, last: Array) -> Vector:
        """A point at which the held rows are as they were; the `last` errs on the inside."""
        model, point = self.tangent[:2]
        error = jnp.where(self.held.rows, self.target.rows - sample.rows, 0)
        error += jnp.where(last & model.is_ineq, jnp.abs(error), 0)
        force = point.jacobian.transpose_times(self.tangent.weights(self.held)[0] * error)
        return sample.x + self.project(force)

    def along(self, direction: Vector, best: Finding, off_saddle: Array) -> Finding:
        model, point, lengths = self.tangent[:3]
        size = largest(jnp.abs(direction) / lengths)
        pinned = jnp.any(self.held.bounds, 0) | model.fixed

        def visit(carry: tuple) -> tuple:
            count, x, best = carry
            length = _LONGEST / _RATIO ** (count // _VISITS).astype(model.dtype)
            x = jnp.where(count % _VISITS == 0, point.x + length / size * direction, x)
            sample = self.function.sample(model.clip(jnp.where(pinned, self.target.x, x)))
            found = Finding(sample, self.fall(sample, length), off_saddle, best.evaluations)
            best = select(found.fall > best.fall, found, best)
            x = self.drawn_back(sample, count % _VISITS == _VISITS - 2)
            again = jnp.any(self.held.rows) & jnp.all(jnp.isfinite(x))
            count = jnp.where(again, count + 1, (count // _VISITS + 1) * _VISITS)
            return count, x, best._replace(evaluations=best.evaluations + 1)

        end = jnp.where(positive_or(size, 0) > 0, _VISITS * _LENGTHS, 0)
        start = jnp.zeros((), jnp.int32), point.x, best
        return while_loop(lambda carry: carry[0] < end, visit, start)[2]


def audit(
    function: StageFunction,
    tangent: Tangent,
    y: Rows,
    convex: Array | bool | None,
    negligible: Scalar | None,
) -> Finding:
    """The lowest point along the first direction that has one.

    `convex` says whether curvature has been checked already, and is None if the model has no
    derivatives. If stationarity has not, a fall counts when it is more than `negligible`.
    """
    model, point, lengths = tangent[:3]
    held, y = tangent.pushing(y)
    project = tangent.projection(held)
    poll, concave = _Poll(function, tangent, held, y, project, negligible), 0 * point.x
    if convex is not None:
        concave = tangent.curving_down(project, y, function.scale, ~jnp.asarray(convex))
    inward = tangent.inward(held)
    directions = [concave, -concave, *inward]
    count = _DOWNHILL if negligible is None else _AXES + 2 * model.n + 1

    def poll_next(carry: tuple) -> tuple:
        number, best = carry
        direction, this = 0 * point.x, poll
        if negligible is not None:
            # A row that does not push can still curve across the way down, so the last holds all.
            last = number == count - 1
            kept = held._replace(rows=jnp.where(last, tangent.touching.rows, held.rows))
            this = poll._replace(held=kept, project=tangent.projection(kept))
            axis = (jnp.arange(model.n) == (number - _AXES) // 2) / lengths
            axis = jnp.where(number % 2 == 0, axis, -axis)
            direction = this.project(jnp.where((number == _DOWNHILL) | last, -point.gradient, axis))
        direction = jnp.select([number == k for k in range(_DOWNHILL)], directions, direction)
        return number + 1, this.along(direction, best, (number < _INWARD) & jnp.any(held.rows))

    first = jnp.where(jnp.any(concave != 0), 0, jnp.where(jnp.any(inward != 0), _INWARD, _DOWNHILL))
    start = first.astype(jnp.int32), Finding.nothing(Sample(point.x, point.objective, point.rows))
    return while_loop(lambda c: (c[0] < count) & ~(c[1].fall > 0), poll_next, start)[1]
