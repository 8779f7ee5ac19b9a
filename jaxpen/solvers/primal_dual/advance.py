"""The next state, once a step has decided everything."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...modelling.model import Duals, Model
from ...native.loops import select
from ...results import optimality
from ...results.status import Status
from ..base import Report, verdict
from .acceptance import Record, merit_for
from .conclusions import Outcome
from .direction import Step
from .iterate import Local, Phase
from .recovery import Course
from .state import Search, State

# A lane that has restarted so often is going round in circles.
_MOST_PHASES = 20


def advance(
    model: Model,
    state: State,
    phase: Phase,
    local: Local,
    step: Step,
    outcome: Outcome,
    course: Course,
) -> State:
    accept, restart = outcome.accept, course.restart
    report = select(accept | state.fresh, _reached(model, state, local, step), state.report)
    # Restoration's first Hessian lacked the multipliers, so the point is evaluated again.
    again = course.retreat.failed | (state.fresh & phase.restoring) | course.remodelled
    return State(
        report._replace(
            x=course.x,
            status=_status(state, local, outcome, course),
            stages=report.stages + (state.fresh & ~course.retry).astype(jnp.int32),
            evaluations=report.evaluations + 1,
        ),
        phase._replace(
            restoring=course.turn.restoring,
            relaxed=course.turn.relaxed,
            ceiling=jnp.where(course.back, 0, phase.ceiling),
        ),
        select(accept, _search_along(model, state, local, phase, step), state.search),
        fraction=jnp.where(restart | again, 0, jnp.where(accept, 1, course.retreat.fraction)),
        damping=jnp.where(restart, 0, course.retreat.damping),
        softness=course.softness,
        trouble=jnp.where(restart, 0, course.trouble),
        fresh=restart,
        forced=again | (accept & step.escaping),
        warm=state.warm,
        haven=course.haven,
        record=select(restart | course.remodelled, Record.none(model.dtype), course.record),
        kinks=course.kinks,
    )


def _status(state: State, local: Local, outcome: Outcome, course: Course) -> Int[Array, ""]:
    final, near = ~course.remodelled, local.relative(local.residual) < optimality.NEAR
    circling = course.restart & ~course.turn.restored & (state.report.stages >= _MOST_PHASES)
    return verdict(
        (final & state.fresh & ~local.finite & ~course.retry, Status.nonfinite),
        (final & outcome.solved, Status.success),
        (final & outcome.infeasible & ~course.back, Status.infeasible),
        (outcome.diverged & near, Status.unbounded),
        (circling, Status.stalled),
    )


def _reached(model: Model, state: State, local: Local, step: Step) -> Report:
    _, _, y, z = local.iterate
    return state.report._replace(
        objective=local.point.objective,
        rows=local.point.rows,
        duals=optimality.complete(model, local.point, Duals(y, z)),
        kkt=local.kkt,
        iterations=state.report.iterations + (~state.fresh).astype(jnp.int32),
        parameter=step.barrier,
        widths=state.kinks and state.kinks.widths,
    )


def _search_along(model: Model, state: State, local: Local, phase: Phase, step: Step) -> Search:
    weights = jnp.where(state.fresh, 0, state.search.merit.weights)
    merit = merit_for(model, local, phase, step, weights, state.record.wary)
    return Search(local.iterate.slack, step.change, merit, step.room, step.shift, local.secant)
