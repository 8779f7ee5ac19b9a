"""Whether a trial point is progress.

A step is taken if it lowers either of two merit functions. The l1 function is the safer
far from feasibility; the augmented Lagrangian accepts long steps along curved constraints,
which the l1 function refuses.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...linalg.vectors import Rows, Scalar, dot
from ...modelling.model import Model
from ...results.optimality import NEAR
from .direction import Step
from .iterate import Iterate, Local, Phase, barrier_gaps, inverse

Pair = Float[Array, " 2"]
"""A value of the l1 function and one of the augmented Lagrangian."""


# The l1 function is exact for weights above the multipliers, so they take this margin.
_MARGIN = 1.5
# The augmented Lagrangian's penalty, in the objective's scale over the rows' own.
_STIFFNESS = 10
# The share of its predicted fall that each function must make. The augmented Lagrangian's is
# larger, as its multipliers change from step to step.
_ARMIJO, _LAGRANGIAN_ARMIJO = 1e-4, 0.1
# The least and the most of a refused step that the next trial keeps.
_DEEPEST_CUT, _SHALLOWEST_CUT = 0.1, 0.5


# A new record for the violation is this share of the last.
_RECORD = 0.9
# After so many steps with no new record, the iterates may be going round a cycle. Or the record
# may be a wild early step's, so the first few times it starts again instead.
_WARY_AFTER, _RENEWALS = 4, 2


class Record(NamedTuple):
    """The least objective and violation of the phase, and the steps since either fell.

    Merit functions that change from step to step can undo each other's work for ever. So a
    wary search uses the l1 function alone, with weights that only grow.
    """

    objective: Scalar
    violation: Scalar
    idle: Array
    renewals: Array
    lingering: Array
    """The steps in a row at which only stationarity was wanting."""

    @classmethod
    def none(cls, dtype: np.dtype) -> "Record":
        return cls(*jnp.full(2, jnp.inf, dtype), *jnp.zeros(3, jnp.int32))

    @property
    def wary(self) -> Bool[Array, ""]:
        return self.idle >= _WARY_AFTER

    def after(self, local: Local, tol: Scalar) -> "Record":
        objective, nearer = local.point.objective, local.violation < _RECORD * self.violation
        progress = nearer | (objective < self.objective)
        idle = jnp.where(progress, 0, self.idle + 1)
        stale = (idle == _WARY_AFTER) & (self.renewals < _RENEWALS)
        near = (local.kkt.feasibility <= 10 * tol) & (local.kkt.complementarity < jnp.sqrt(tol))
        return Record(
            jnp.where(stale, objective, jnp.minimum(objective, self.objective)),
            jnp.where(stale | nearer, local.violation, self.violation),
            jnp.where(stale, 0, idle),
            self.renewals + stale.astype(jnp.int32),
            jnp.where(near, self.lingering + 1, 0),
        )


class Merit(NamedTuple):
    """The two functions, as fixed at the start of a line search."""

    weights: Rows
    multipliers: Rows
    stiffness: Rows
    value: Pair
    """Without the barrier term, which is measured from here."""
    slope: Pair

    def at(self, local: Local, phase: Phase) -> Pair:
        r = local.residual
        lagrangian = dot(self.stiffness * r / 2 - self.multipliers, r)
        first = jnp.where(phase.soft, lagrangian, dot(self.weights, jnp.abs(r)))
        return jnp.where(phase.restoring, 0, local.point.objective) + jnp.stack([first, lagrangian])


def merit_for(
    model: Model, local: Local, phase: Phase, step: Step, weights: Rows, wary: Array
) -> Merit:
    """The functions for a search along `step`. `weights` are the last l1 weights."""
    needed = _MARGIN * jnp.abs(step.y)
    stiffness = _STIFFNESS * local.sizes.objective * (1 / local.row_sizes) ** 2
    merit = Merit(
        jnp.where(
            phase.soft, 0, jnp.maximum(needed, jnp.where(wary, weights, (needed + weights) / 2))
        ),
        jnp.where(phase.soft, 0, step.y),
        jnp.where(phase.soft, 1 / phase.give(local, step.barrier), stiffness),
        *jnp.zeros((2, 2), model.dtype),
    )
    r, change = local.residual, step.change
    opening = dot(change.slack, inverse(local.iterate.slack, local.has_slack))
    opening += dot(jnp.sum(model.inward * inverse(local.gaps, model.bounded), 0), change.x)
    l1 = dot(merit.weights, jnp.abs(r + step.row_change) - jnp.abs(r))
    lagrangian = dot(merit.stiffness * r - merit.multipliers, step.row_change)
    slope = dot(local.point.gradient, change.x) - step.barrier * opening
    slope += step.share * jnp.stack([jnp.where(phase.soft, lagrangian, l1), lagrangian])
    return merit._replace(value=merit.at(local, phase), slope=jnp.minimum(slope, 0))


def judge(
    model: Model,
    merit: Merit,
    anchor: Iterate,
    local: Local,
    phase: Phase,
    barrier: Scalar,
    fraction: Scalar,
    wary: Array,
) -> tuple[Bool[Array, ""], Scalar]:
    """Whether the trial at `fraction` of the step is good, and if not how to cut it."""
    shrunk = jnp.concatenate(
        [
            jnp.where(local.has_slack, anchor.slack * (1 / local.iterate.slack), 1),
            jnp.where(model.bounded, barrier_gaps(model, anchor.x) * (1 / local.gaps), 1).ravel(),
        ]
    )
    rise = merit.at(local, phase) - merit.value + barrier * _sum_of_logs(shrunk)
    terms = jnp.abs(merit.value[0]) + shrunk.size * barrier + dot(merit.weights, local.row_sizes)
    noise = 10 * model.eps * (terms + dot(jnp.abs(local.point.gradient), local.lengths))
    expected = fraction * merit.slope
    good = rise[0] <= _ARMIJO * expected[0] + noise
    bold = ~phase.soft & (expected[1] < 0) & (rise[1] <= _LAGRANGIAN_ARMIJO * expected[1] + noise)
    cut = -0.5 * expected[0] / (rise[0] - expected[0])  # The parabola's minimum.
    cut = jnp.where(cut > _DEEPEST_CUT, jnp.minimum(cut, _SHALLOWEST_CUT), _DEEPEST_CUT)
    return (good | (bold & ~wary)) & _under_ceiling(local, phase), cut


def _under_ceiling(local: Local, phase: Phase) -> Bool[Array, ""]:
    # The ceiling means nothing for rows that have outgrown their first scale.
    outgrown = local.relative(local.residual) < jnp.clip(0.1 * local.violation, NEAR, 0.1)
    return phase.restoring | (local.violation <= phase.ceiling) | outgrown


def _sum_of_logs(ratios: Array) -> Scalar:
    # Logarithms are slow, so take them of products that are too short to overflow.
    group = 16 if ratios.dtype == np.float64 else 4
    padded = jnp.pad(ratios, (0, -ratios.size % group), constant_values=1)
    return jnp.sum(jnp.log(jnp.prod(padded.reshape(-1, group), axis=1)))
