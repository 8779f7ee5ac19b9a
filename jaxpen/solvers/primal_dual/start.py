"""The first point, and the slacks and multipliers with which each phase begins."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...linalg.matrices import AbstractStoredMatrix
from ...linalg.vectors import Scalar, largest, positive_or
from ...modelling.model import Model, Point
from ...native.loops import select
from ...results.optimality import first_units, row_sizes, units_at_solution
from .iterate import Iterate, Phase, barrier_gaps

# Shares of a variable's or a row's size by which the start is moved inside.
PUSH = 0.1
SLACK_PUSH = 0.1
# The first barrier parameter, as a share of the objective's scale.
FIRST_BARRIER = 0.1
# How many times its starting value the violation may grow.
CEILING = 100.0


def begin_phase(
    model: Model,
    phase: Phase,
    point: Point,
    hessian: AbstractStoredMatrix,
    given: Iterate,
    earlier_phases: Array,
    warm: Bool[Array, ""] | bool,
) -> tuple[Phase, Iterate]:
    """Scale the rows at `point`, and put slacks and multipliers on the central path."""
    first = earlier_phases == 0
    units = first_units(model, point, hessian)
    if warm is not False:
        units = select(warm, units_at_solution(model, point, hessian), units)
    units = select(first, units, phase.units)
    lengths = units.lengths(point.x)
    sizes = row_sizes(point, lengths)
    violation = largest(model.violation(point.rows) * (1 / sizes))
    # Each restoration lowers the ceiling, towards the violation at which it began.
    lowered = jnp.maximum(phase.ceiling, 1 / earlier_phases.astype(model.dtype) ** 2)
    ceiling = jnp.where(first | phase.relaxed, CEILING * jnp.maximum(violation, 1), lowered)
    phase = Phase(
        phase.restoring,
        phase.relaxed,
        phase.has_relaxed | phase.relaxed,
        units,
        jnp.where(first, point.objective, phase.first_objective),
        jnp.where(first, sizes, phase.first_sizes),
        jnp.where(first | phase.restoring, 1 / sizes, phase.row_scale),
        jnp.where(phase.restoring, violation, ceiling),
    )

    slope = positive_or(
        largest(jnp.where(model.fixed, 0, jnp.abs(point.gradient) * lengths)), units.objective
    )
    slope = jnp.where(first, jnp.maximum(slope, 1e-3 * units.objective), slope)
    near: Scalar = jnp.where(phase.restoring, jnp.minimum(violation, 1), 1)
    barrier = FIRST_BARRIER * jnp.where(phase.restoring, units.objective * near**2, slope)

    has_slack = model.is_ineq & model.present(point.rows)
    gaps = barrier_gaps(model, point.x)

    def centred(slack: Array, barrier: Scalar) -> Iterate:
        y, z = jnp.where(has_slack, barrier / slack, 0), jnp.where(model.bounded, barrier / gaps, 0)
        return Iterate(point.x, jnp.where(has_slack, slack, 0), y, z)

    cold = centred(jnp.maximum(point.rows, SLACK_PUSH * near * sizes), barrier)
    cold = cold._replace(
        y=cold.y
        - jnp.where(
            phase.restoring & model.present(point.rows),
            phase.row_weights * (point.rows - cold.slack),
            0,
        )
    )
    if warm is False:
        return phase, cold
    # A warm start keeps its multipliers, made just large enough to be interior.
    least = centred(jnp.maximum(point.rows, 100 * model.eps * sizes), model.eps**1.5 * slope)
    y = jnp.where(model.is_ineq, jnp.where(has_slack, jnp.maximum(given.y, least.y), 0), given.y)
    return phase, select(warm & first, least._replace(y=y, z=jnp.maximum(given.z, least.z)), cold)
