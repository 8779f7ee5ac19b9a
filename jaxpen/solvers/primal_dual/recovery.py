"""What to do when a step goes badly: shorten it, stiffen the matrix, or change phase."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg import precision_of
from ...linalg.vectors import Scalar, Vector, largest
from ...modelling.model import Model
from ...native.loops import select
from ...results.optimality import NEAR
from ..base import step_off
from .acceptance import Record
from .conclusions import Outcome
from .direction import Step
from .iterate import Local, Phase
from .kinks import Kinks
from .state import Flag, Haven, State

# A search fails below this share of its step, or if the step is over so many variable sizes.
_SHORTEST, _LONGEST = 1e-3, 100
# The damping after a wild step and after a failed search; below the last it is dropped.
_WILD_DAMPING, _FAILED_DAMPING, _LEAST_DAMPING = 1e-4, 1e-3, 1e-6
# A step is wild if its length, and not a boundary, cut it to this share.
_WILD = 0.1
# A step is slow if it takes under this share of the Newton step, or if even its linear
# model leaves over this share of the residual.
_SLOW, _INCONSISTENT = 0.02, 0.9
# Rows are stiffened when the linear model leaves this share of a small residual, until their
# regularisation is so many times the precision.
_LAGGING, _STIFFEST = 0.3, 1e3
# They soften when the violation is below this share of the error in stationarity, to at most so
# many times their first regularisation.
_AHEAD, _SOFTEST = 1e-3, 100
# A failed search counts as so many slow steps.
_FAILURE = 3
# At these levels of trouble an infeasible lane turns to restoration, and any lane restarts
# from the central path.
_RESTORE_AT, _RESTART_AT = 4, 12
# Restoration ends once the violation has fallen to this share.
_RESTORED = 0.1
# Signs that the constraints have no interior: multipliers so many times the objective's forces,
# or so many steps that mend nothing but stationarity.
_CLASH, _LINGER = 100, 20
# Large multipliers may also be right, so a solve first has this many iterations to finish,
# unless it has already had to restart.
_PATIENCE = 35
# A relaxed row is expected to yield by up to so many times the barrier's share of the objective.
_YIELD = 1e4
# A step that moves a variable by this share of its size is not slow, however it was cut.
_BRISK = 0.2


class Retreat(NamedTuple):
    fraction: Scalar
    """The share of the step to try next, if the trial was refused."""
    failed: Flag
    """Whether the search got nowhere, and is to be redone with more damping."""
    damping: Scalar


def _back_off(state: State, phase: Phase, step: Step, accept: Flag, cut: Scalar) -> Retreat:
    """Shorten the search, and set the damping from how it went."""
    search = state.search
    length = largest(jnp.abs(search.change.x) * (1 / phase.units.lengths(state.report.x)))
    fraction = jnp.minimum(cut * state.fraction, 1 / length)
    hopeless = (fraction * jnp.maximum(length, 1) < _SHORTEST) | (length > _LONGEST)
    failed = ~accept & (hopeless | (search.merit.slope[0] == 0) | jnp.isnan(fraction))

    eased = jnp.where(state.damping > _LEAST_DAMPING, 0.1 * state.damping, 0)
    damping = jnp.where(accept & (state.fraction == 1), eased, state.damping)
    wild = accept & (step.share < _WILD * step.room)
    damping = jnp.where(wild, jnp.maximum(10 * step.shift, _WILD_DAMPING), damping)
    damping = jnp.where(failed, jnp.maximum(100 * damping, _FAILED_DAMPING), damping)
    return Retreat(fraction, failed, damping)


def _stiffen(
    model: Model, state: State, local: Local, step: Step, accept: Flag, tol: Scalar
) -> Scalar:
    """Less regularisation, if that is what keeps nearly dependent rows from being met.

    Stiff rows round away the weak curvature, so they soften again once they hold.
    """
    residual, left = (
        local.relative(local.residual),
        local.relative(local.residual + step.row_change),
    )
    met, softness = local.kkt.feasibility <= tol, state.softness
    lagging = (left > _LAGGING * residual) & (residual < NEAR) & ~met
    stiffer = jnp.minimum(jnp.maximum(0.1 * softness, _STIFFEST * model.eps), softness)
    softer = jnp.minimum(10 * softness, _SOFTEST * precision_of(model.dtype).delta)
    ahead = met & (local.kkt.feasibility < _AHEAD * local.kkt.stationarity)
    changed = jnp.where(lagging, stiffer, jnp.where(ahead, softer, softness))
    return jnp.where(accept & ~state.phase.soft, changed, softness)


def _count_trouble(
    state: State, local: Local, step: Step, accept: Flag, failed: Flag, stiffened: Flag, tol: Scalar
) -> Int[Array, ""]:
    left = local.relative(local.residual + step.row_change)
    inconsistent = left > _INCONSISTENT * local.relative(local.residual)
    inconsistent &= ~(local.kkt.feasibility <= tol) & ~state.phase.restoring
    inconsistent &= ~stiffened
    inconsistent &= ~state.phase.relaxed | (left * local.sizes.objective > _YIELD * step.barrier)
    short = ~state.fresh & ~state.forced & (state.fraction * state.search.room < _SLOW)
    moved = largest(jnp.abs(local.point.x - state.report.x) * (1 / local.lengths))
    slow = inconsistent | (short & ((moved < _BRISK) | (local.kkt.feasibility > tol)))
    trouble = jnp.where(accept & ~slow & ~state.forced, 0, state.trouble)
    return trouble + jnp.where(failed, _FAILURE, (accept & slow).astype(trouble.dtype))


class Turn(NamedTuple):
    """A change of phase."""

    restart: Flag
    restoring: Flag
    relaxed: Flag
    restored: Flag


def _change_phase(
    model: Model,
    state: State,
    phase: Phase,
    local: Local,
    accept: Flag,
    trouble: Int[Array, ""],
    diverged: Flag,
    tol: Scalar,
) -> Turn:
    """Enter restoration, leave it, or restart the phase."""
    infeasible = jnp.where(accept, local.kkt.feasibility, state.report.kkt.feasibility) > tol
    enter = ~phase.restoring & infeasible & ((trouble >= _RESTORE_AT) | diverged)
    near = (local.violation <= _RESTORED * phase.ceiling) | (local.kkt.feasibility <= tol)
    leave = phase.restoring & accept & ~state.fresh & near
    relax = (
        accept & ~phase.restoring & ~phase.has_relaxed & _lacks_interior(model, state, phase, local)
    )
    restart = enter | leave | relax | (trouble >= _RESTART_AT)
    return Turn(
        restart, (phase.restoring | enter) & ~leave, (phase.relaxed | relax) & ~enter, leave
    )


def _lacks_interior(model: Model, state: State, phase: Phase, local: Local) -> Flag:
    """Whether the barrier and the rows push against each other far harder than the objective."""
    _, _, y, z = local.iterate
    pushes = jnp.maximum(
        largest(z * local.lengths[None]),
        largest(jnp.where(model.is_ineq, y * local.row_sizes, 0)),
    )
    scale = jnp.maximum(
        largest(jnp.abs(local.point.gradient) * local.lengths), phase.units.objective
    )
    lingering = (state.record.lingering > _LINGER) & (state.report.parameter > 0)
    lingering &= (model.m > 0) & (True if state.kinks is None else state.kinks.level == 0)
    clash = (pushes > _CLASH * scale) & (local.relative(local.residual) < 10 * NEAR)
    return lingering | (clash & ((state.report.iterations > _PATIENCE) | (state.report.stages > 1)))


class Course(NamedTuple):
    """How the solve goes on."""

    x: Vector
    """The next anchor."""
    retreat: Retreat
    softness: Scalar
    trouble: Int[Array, ""]
    turn: Turn
    retry: Flag
    """Whether `x` is another try at a first point."""
    back: Flag
    """Whether `x` is the haven."""
    restart: Flag
    haven: Haven
    record: Record
    kinks: Kinks | None
    remodelled: Flag
    """Whether the kinks' rounding has changed."""


def recover(
    model: Model,
    state: State,
    phase: Phase,
    local: Local,
    step: Step,
    outcome: Outcome,
    tol: Scalar,
) -> Course:
    accept, haven = outcome.accept, state.haven
    retreat = _back_off(state, phase, step, accept, outcome.cut)
    softness = _stiffen(model, state, local, step, accept, tol)
    trouble = _count_trouble(
        state, local, step, accept, retreat.failed, softness < state.softness, tol
    )
    turn = _change_phase(model, state, phase, local, accept, trouble, outcome.diverged, tol)
    retry, nearby = step_off(model, haven.x, local.point, local.finite, state.report)
    back, feasible = outcome.infeasible & haven.feasible, accept & (local.kkt.feasibility <= tol)
    x = jnp.where(accept, local.point.x, state.report.x)
    return Course(
        jnp.where(retry | back, nearby, x),  # Without a retry, that is the haven itself.
        retreat,
        softness,
        trouble,
        turn,
        retry,
        back,
        turn.restart | retry | back,
        Haven(jnp.where(feasible, x, haven.x), haven.feasible | feasible),
        select(accept, state.record.after(local, tol), state.record),
        state.kinks,
        jnp.array(False),
    )
