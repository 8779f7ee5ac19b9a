"""Round a model's kinks once they get in the way, and sharpen them again as the solve converges."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...linalg.vectors import Scalar, Vector, dot, largest, positive_or
from ...modelling.kinks import Rounding
from ...modelling.model import Model
from ...native.loops import select, when
from ...results.optimality import Units
from .conclusions import Outcome
from .direction import Step
from .iterate import Local, Phase
from .kinks import Kinks, bluntness, finest_level
from .recovery import Course
from .state import State

# Widths as shares of how much each switch changes over the variables' sizes: the first, and the
# factor by which they fall. Late on they fall by this power of themselves, which is more.
_FIRST, _FALL, _POWER = 0.1, 0.1, 0.15
# Below this level the switches' sizes are kept, so that the solutions lie on a straight line.
_MEASURED = 1e-3
# A trial that moves a switch by this share of its value has met the kink.
_MET = 0.5
# The rounded problem is solved well enough to go on when every slope is this near its estimate,
# and what is left to gain is this share of what the rounding itself changes.
_STEADY, _SETTLED = 0.2, 1e-4


def sharpen(
    model: Model,
    state: State,
    phase: Phase,
    local: Local,
    step: Step,
    outcome: Outcome,
    course: Course,
    tol: Scalar,
) -> Course:
    """The course, with the rounding begun, begun again or made finer where that is due."""
    if state.kinks is None:
        return course
    kinks, met, settled = _observe(
        model,
        state.kinks,
        state.kinks.rounding(state.fraction),
        local,
        step,
        outcome.accept,
        phase.relaxed,
    )
    troubled, restoring = course.turn.restart & ~course.turn.restored, course.turn.restoring
    begin = jnp.where(
        kinks.level == 0,
        met | outcome.infeasible | troubled,
        (kinks.level < _MEASURED) & troubled & ~restoring,
    )
    # Rounding can itself make a model infeasible, or undefined.
    undefined = (state.fresh | state.forced) & ~local.finite & (state.report.stages > 0)
    done = settled | outcome.solved | outcome.infeasible | undefined | (troubled & restoring)
    changed = begin | ((bluntness(model, kinks, tol) > 0) & done)
    kinks, x = when(
        changed,
        lambda: _relevel(model, kinks, course.x, phase.units, begin, settled, tol),
        (kinks, course.x),
    )
    return course._replace(x=x, restart=course.restart | begin, kinks=kinks, remodelled=changed)


def _observe(
    model: Model,
    kinks: Kinks,
    rounding: Rounding,
    local: Local,
    step: Step,
    accept: Array,
    relaxed: Array,
) -> tuple[Kinks, Bool[Array, ""], Bool[Array, ""]]:
    """The kinks after a trial, whether one is in the way, and whether the level is solved."""
    switches = model.switches(local.point.x)
    slopes = kinks.slopes(switches)[0]
    duals = jnp.where(slopes == 0, 0, jnp.clip(rounding.duals(switches), -1, 1))
    moved = jnp.abs(switches - kinks.switches) > _MET * jnp.abs(kinks.switches)
    met = jnp.where(accept, jnp.any(switches == 0), jnp.any(moved))

    gain = jnp.abs(dot(local.imbalance, step.change.x)) / step.share + _SETTLED * step.barrier
    settled = accept & (gain < _SETTLED * kinks.level * local.sizes.objective)
    settled &= largest(jnp.abs(slopes - duals)) < _STEADY
    settled &= relaxed | (local.relative(local.residual) < kinks.level)

    # A refused trial shows which kinks it crossed, and a zero estimate makes them stiffest.
    wary = jnp.where(switches * kinks.switches < 0, 0, kinks.duals)
    switches, duals = select(accept, (switches, duals), (kinks.switches, wary))
    return kinks._replace(switches=switches, duals=duals), met, settled


def _relevel(
    model: Model, kinks: Kinks, x: Vector, units: Units, begin: Array, settled: Array, tol: Scalar
) -> tuple[Kinks, Vector]:
    """The first level, or the next, and the point to go on from."""
    finer = jnp.maximum(
        kinks.level * jnp.minimum(_FALL, kinks.level**_POWER), finest_level(model, tol)
    )
    level = jnp.where(begin, _FIRST, finer)
    sizes = when(
        begin | (kinks.level > _MEASURED),
        lambda: model.switch_sizes(x, units.lengths(x)),
        kinks.widths / kinks.level,
    )
    # The solution moves in step with the widths, so the last move predicts the next.
    onward = settled & ~begin
    share = positive_or((kinks.level - level) / (kinks.last_level - kinks.level), 0)
    room = 0.95 * model.gaps(x)
    move = jnp.clip(jnp.where(onward, share, 0) * (x - kinks.last_x), -room[0], room[1])
    duals, last_level = jnp.where(begin, 0, kinks.duals), jnp.where(onward, kinks.level, 0)
    return Kinks(level, level * sizes, kinks.switches, duals, last_level, x), x + move
