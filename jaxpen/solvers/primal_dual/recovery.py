"""What to do when a step goes badly: shorten it, stiffen the matrix, or change phase."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg.vectors import Scalar, largest
from .direction import Step
from .iterate import Local, Phase
from .state import Flag, State

# A search fails below this share of its step, or if the step is over so many variable sizes.
_SHORTEST, _LONGEST = 1e-3, 100
# The damping after a wild step and after a failed search; below the last it is dropped.
_WILD_DAMPING, _FAILED_DAMPING, _LEAST_DAMPING = 1e-4, 1e-3, 1e-6
# A step is wild if its length, and not a boundary, cut it to this share.
_WILD = 0.1
# A step is slow if it takes under this share of the Newton step, or if even its linear
# model leaves over this share of the residual.
_SLOW, _INCONSISTENT = 0.02, 0.9
# A failed search counts as so many slow steps.
_FAILURE = 3
# At these levels of trouble an infeasible lane turns to restoration, and any lane restarts
# from the central path.
_RESTORE_AT, _RESTART_AT = 4, 12
# Restoration ends once the violation has fallen to this share.
_RESTORED = 0.1


class Retreat(NamedTuple):
    fraction: Scalar
    """The share of the step to try next, if the trial was refused."""
    failed: Flag
    """Whether the search got nowhere, and is to be redone with more damping."""
    damping: Scalar


def back_off(state: State, phase: Phase, step: Step, accept: Flag, cut: Scalar) -> Retreat:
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


def count_trouble(
    state: State, local: Local, step: Step, accept: Flag, failed: Flag, tol: Scalar
) -> Int[Array, ""]:
    left = local.relative(local.residual + step.row_change)
    inconsistent = left > _INCONSISTENT * local.relative(local.residual)
    inconsistent &= ~(local.kkt.feasibility <= tol) & ~state.phase.restoring
    short = ~state.fresh & ~state.forced & (state.fraction * state.search.room < _SLOW)
    slow = inconsistent | short
    trouble = jnp.where(accept & ~slow & ~state.forced, 0, state.trouble)
    return trouble + jnp.where(failed, _FAILURE, (accept & slow).astype(trouble.dtype))


class Turn(NamedTuple):
    """A change of phase."""

    restart: Flag
    restoring: Flag
    restored: Flag


def change_phase(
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
    return Turn(enter | leave | (trouble >= _RESTART_AT), (phase.restoring | enter) & ~leave, leave)
