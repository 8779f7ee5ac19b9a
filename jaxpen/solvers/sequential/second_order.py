"""The second-order check: before success, poll along the active constraints for a lower point.

The KKT conditions also hold at a saddle, and at a corner where every slope vanishes. A method
without derivatives does not test them at all. Derivatives only suggest the directions here: a point
counts if it is as feasible, and lower.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...control_flow import select, while_loop
from ...inner.base import Sample, StageFunction
from ...linalg.vectors import Rows, Scalar, Vector, dot, largest, positive_or
from .tangent import Active, Tangent

# The longest move in the variables' sizes, the ratio of each to the next, and how many there are.
_LONGEST, _RATIO, _LENGTHS = 0.3, 4, 11
# Each move is evaluated so many times, with a projection onto the constraints in between.
_EVALUATIONS = 3
# The share of a move by which an active constraint may still be off.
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
        """Where the held variables and constraints are to be."""
        model, point = self.tangent[:2]
        if self.negligible is None:
            return Sample(point.x, point.objective, point.constraints)
        lower, upper = self.held.bounds
        x = jnp.where(lower, model.lower, jnp.where(upper, model.upper, point.x))
        short = model.is_ineq & (point.constraints > 0)
        return Sample(
            x, point.objective, jnp.where(short, _SHORT * point.constraints, point.constraints)
        )

    def fall(self, sample: Sample, length: Scalar) -> Scalar:
        """The objective's fall from the point to the sample, less a bound on its error."""
        model, point, lengths, sizes, _ = self.tangent
        drift = jnp.where(
            self.held.constraints, jnp.abs(sample.constraints - self.target.constraints), 0
        )
        allowed = model.violation(point.constraints) + 10 * model.eps * sizes
        kept = jnp.where(self.held.constraints, drift <= _DRIFT * length * sizes, True)
        kept &= self.held.constraints | (model.violation(sample.constraints) <= allowed)
        if self.negligible is not None:  # No later step will restore feasibility.
            kept &= model.violation(sample.constraints) <= jnp.maximum(
                allowed, model.eps**0.75 * sizes
            )
        terms = jnp.abs(point.objective) + dot(jnp.abs(point.gradient), lengths)
        error = 2 * dot(jnp.abs(self.y), drift) + 100 * model.eps * terms
        if self.negligible is None:  # The tolerance lets a slope remain.
            slope = point.gradient - point.jacobian.transpose_times(self.y)
            error += 10 * dot(jnp.abs(slope), jnp.abs(sample.x - point.x))
        else:
            error += self.negligible
        usable = jnp.all(kept) & jnp.isfinite(self.function.value(sample))
        return jnp.where(usable, point.objective - sample.objective - error, 0)

    def projected(self, sample: Sample, last: Array) -> Vector:
        """A Gauss-Newton step back to the held constraints. The `last` aims inside inequalities."""
        model, point = self.tangent[:2]
        error = jnp.where(self.held.constraints, self.target.constraints - sample.constraints, 0)
        error += jnp.where(last & model.is_ineq, jnp.abs(error), 0)
        right = point.jacobian.transpose_times(self.tangent.weights(self.held)[0] * error)
        return sample.x + self.project(right)

    def along(self, direction: Vector, best: Finding, off_saddle: Array) -> Finding:
        model, point, lengths = self.tangent[:3]
        size = largest(jnp.abs(direction) / lengths)
        pinned = jnp.any(self.held.bounds, 0) | model.fixed

        def evaluate(carry: tuple) -> tuple:
            count, x, best = carry
            length = _LONGEST / _RATIO ** (count // _EVALUATIONS).astype(model.dtype)
            x = jnp.where(count % _EVALUATIONS == 0, point.x + length / size * direction, x)
            sample = self.function.sample(model.clip(jnp.where(pinned, self.target.x, x)))
            found = Finding(sample, self.fall(sample, length), off_saddle, best.evaluations)
            best = select(found.fall > best.fall, found, best)
            x = self.projected(sample, count % _EVALUATIONS == _EVALUATIONS - 2)
            again = jnp.any(self.held.constraints) & jnp.all(jnp.isfinite(x))
            count = jnp.where(again, count + 1, (count // _EVALUATIONS + 1) * _EVALUATIONS)
            return count, x, best._replace(evaluations=best.evaluations + 1)

        end = jnp.where(positive_or(size, 0) > 0, _EVALUATIONS * _LENGTHS, 0)
        start = jnp.zeros((), jnp.int32), point.x, best
        return while_loop(lambda carry: carry[0] < end, evaluate, start)[2]


def find_lower(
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
    held, y = tangent.strongly_active(y)
    project = tangent.projection(held)
    poll, concave = _Poll(function, tangent, held, y, project, negligible), 0 * point.x
    if convex is not None:
        concave = tangent.negative_curvature(project, y, function.scale, ~jnp.asarray(convex))
    inward = tangent.inward(held)
    directions = [concave, -concave, *inward]
    count = _DOWNHILL if negligible is None else _AXES + 2 * model.n + 1

    def poll_next(carry: tuple) -> tuple:
        number, best = carry
        direction, this = 0 * point.x, poll
        if negligible is not None:
            # A weakly active constraint can still block descent, so the last direction holds them
            # all.
            last = number == count - 1
            kept = held._replace(
                constraints=jnp.where(last, tangent.touching.constraints, held.constraints)
            )
            this = poll._replace(held=kept, project=tangent.projection(kept))
            axis = (jnp.arange(model.n) == (number - _AXES) // 2) / lengths
            axis = jnp.where(number % 2 == 0, axis, -axis)
            direction = this.project(jnp.where((number == _DOWNHILL) | last, -point.gradient, axis))
        direction = jnp.select([number == k for k in range(_DOWNHILL)], directions, direction)
        return number + 1, this.along(
            direction, best, (number < _INWARD) & jnp.any(held.constraints)
        )

    first = jnp.where(jnp.any(concave != 0), 0, jnp.where(jnp.any(inward != 0), _INWARD, _DOWNHILL))
    start = (
        first.astype(jnp.int32),
        Finding.nothing(Sample(point.x, point.objective, point.constraints)),
    )
    return while_loop(lambda c: (c[0] < count) & ~(c[1].fall > 0), poll_next, start)[1]
