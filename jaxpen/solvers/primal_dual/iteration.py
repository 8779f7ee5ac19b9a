"""What is done with a trial point: a new direction if it is accepted, and else a shorter step."""

import dataclasses

import jax.numpy as jnp

from ...control_flow import select, when
from ...linalg import precision_of
from ...linalg.vectors import Flag, Scalar, largest
from ...modelling.model import Duals, Model
from ...results.optimality import complete
from ..report import Report
from . import barrier
from .direction import Direction, Request, find_direction
from .filter import Filter
from .fitting import is_near, marquardt_damping
from .iterate import Evaluation
from .line_search import Verdict, backtrack, begin_search, margins
from .mode import Trial, chosen
from .polishing import Polish
from .regularisation import damping_rule, dual_cut, regularise, with_dual_share
from .restoration import penalty
from .settings import Settings
from .smoothing import least_barrier_for
from .state import State
from .termination import Evidence, examine


def accept_trial(
    model: Model, settings: Settings, state: State, at: Evaluation, verdict: Verdict, exact: bool
) -> tuple[State, Evidence]:
    """Make `at` the iterate, and find the direction from it."""
    report, scaling, mode, first = state.report, state.scaling, state.mode, state.mode.first
    restoring, violation = state.mode.restoring, scaling.violation(model, at.point.constraints)
    progress = state.progress.after(
        settings,
        scaling,
        jnp.where(restoring, penalty(scaling, at), at.point.objective),
        violation,
        jnp.where(restoring, at.kkt.stationarity, at.kkt.error),
    )
    adaptive = (
        (progress.idle < settings.progress_memory) & settings.adaptive_barrier & ~mode.cautious
    )
    adaptive |= mode.mehrotra
    lowered = damping_rule(settings).lowered(state.damping)
    damping = jnp.where(state.fraction == 1, lowered, state.damping)
    near = state.near
    if near is not None:
        damping = marquardt_damping(settings, state)
        near = is_near(settings, state, at, progress.idle)
    least_shift = precision_of(model.dtype).least_shift + (0 if near is None else state.damping)
    convex = (state.shift <= least_shift) | mode.mehrotra
    # A full step to a centred point has hardly lowered the complementarity.
    held = (state.fraction * state.search.length == 1) & convex & (report.iterations > 0)
    held &= jnp.maximum(at.kkt.stationarity, at.kkt.feasibility) < at.kkt.complementarity
    held &= at.kkt.complementarity > settings.monotone_start * report.kkt.complementarity
    held &= at.kkt.complementarity <= report.kkt.complementarity

    def wants_polish(direction: Direction, inexact: Flag) -> Polish:
        solved = examine(model, settings, scaling, state, at, direction, exact).solved
        # Regularisation can hold a convex programme just short of the test.
        error, before = at.kkt.error, report.kkt.error
        crawling = (error <= before) & (error > settings.monotone_start * before)
        crawling &= at.kkt.complementarity < settings.barrier_floor * settings.tol
        short = (error > settings.tol) & (crawling | (progress.idle >= settings.polish_idle))
        wanted = (solved & inexact) | (short & mode.mehrotra)
        if state.smoothing is not None:
            wanted &= state.smoothing.level == 0
        rounds = jnp.where(wanted, settings.polish_rounds, 0).astype(jnp.int32)
        return Polish(rounds, jnp.array(False), solved)

    request = Request(
        mode=dataclasses.replace(mode, adaptive=adaptive),
        barrier=_barrier(model, settings, state, at, adaptive, convex),
        corrector=~restoring & ~held,
        damping=damping,
        last_shift=state.shift,
        may_escape=~first & exact & (restoring | (at.kkt.feasibility < jnp.sqrt(settings.tol))),
        # A start on a symmetry can be stationary and flat, yet a maximum of higher order.
        doubtful=(report.iterations < 2) & mode.cold,
        held=held,
        unshifted=jnp.maximum(report.kkt.error, at.kkt.error) <= settings.tol,
        polish=state.polish,
        wants_polish=None if state.polish is None else wants_polish,
    )
    level = jnp.where(adaptive, at.mean(at.products), request.barrier)
    dual_share = jnp.where(first, 1, state.dual_share)
    lighter = with_dual_share(model, settings, dual_share)
    regularisation = regularise(model, lighter, scaling, at, level, ~convex, restoring)
    direction = find_direction(model, settings, scaling, at, regularisation, request)
    evidence = examine(model, settings, scaling, state, at, direction, exact)

    # The filter is emptied when the barrier changes much, or an adaptive step makes progress.
    # Only then is the scaling of the violation free to change.
    ratio, least = direction.barrier / report.parameter, settings.monotone_decrease
    alike = ~((ratio <= least) | (ratio >= 1 / least))
    kept = alike & ((progress.idle > 0) | ~adaptive) & mode.searched
    empty = Filter.empty(settings.filter_size, model.dtype), 1 / at.constraint_sizes
    filter, weights = when(
        kept, lambda: (_extended(settings, state, verdict), state.search.weights), empty
    )
    search = state.searching(
        lambda: begin_search(model, settings, scaling, at, direction, weights, restoring),
        state.search._replace(step=direction.step, length=direction.length),
    )
    change = direction.length * direction.residual_change
    return state._replace(
        report=_reported(model, state, at)._replace(
            iterations=report.iterations + (~(first | state.polishing)).astype(jnp.int32),
            parameter=direction.barrier,
        ),
        slack=at.iterate.slack,
        search=search,
        fraction=jnp.ones_like(state.fraction),
        step_length=state.fraction * state.search.length,
        filter=filter,
        most_violation=_most_violation(settings, state, violation),
        progress=progress,
        mode=dataclasses.replace(
            request.mode, trial=chosen(direction.escaping, Trial.forced, Trial.searched)
        ),
        shift=direction.shift,
        damping=damping,
        dual_share=dual_share * dual_cut(settings, at, regularisation, direction.step.y, restoring),
        restoration=state.restoration.after(
            model, settings, scaling, at, change, direction.negative_curvature, mode
        ),
        secant=at.secant,
        polish=direction.polish,
        near=near,
    ), evidence


def refuse_trial(settings: Settings, state: State) -> tuple[State, Flag]:
    """Backtrack, or else find a safer direction. The flag says that none is left to try.

    An adaptive direction need not descend, so first the monotone rule takes over.
    """
    search, mode, lengths = state.search, state.mode, state.scaling.lengths(state.report.x)
    fraction, failed = backtrack(settings, search, lengths, state.fraction)
    uphill = (search.slope >= 0) & (search.violation < settings.small_violation)
    failed |= mode.adaptive & uphill & (state.fraction < 1)
    idle = jnp.maximum(state.progress.idle, settings.progress_memory)
    # At a fraction of zero the iterate itself was refused, and another rule cannot help.
    exhausted = failed & (~mode.adaptive | (state.fraction == 0))
    # Far too long a step shows a lack of curvature, and then its direction is no guide either.
    size = largest(jnp.abs(search.step.x) / lengths) * state.fraction
    wild = (size * settings.least_step > 1) & ~failed & (state.damping < settings.most_damping)
    damped = damping_rule(settings).raised(state.damping)
    return state._replace(
        mode=dataclasses.replace(mode, trial=chosen(failed | wild, Trial.forced, Trial.searched)),
        fraction=jnp.where(failed | wild, 0, fraction),
        progress=state.progress._replace(idle=jnp.where(failed, idle, state.progress.idle)),
        damping=jnp.where(exhausted | wild, damped, state.damping),
    ), exhausted


def _reported(model: Model, state: State, at: Evaluation) -> Report:
    _, _, y, z = at.iterate
    return state.report._replace(
        x=at.point.x,
        objective=at.point.objective,
        constraints=at.point.constraints,
        duals=complete(model, at.point, Duals(y, z)),
        kkt=at.kkt,
        widths=state.smoothing and state.smoothing.widths,
    )


def _barrier(
    model: Model, settings: Settings, state: State, at: Evaluation, adaptive: Flag, convex: Flag
) -> Scalar:
    """The monotone rule's barrier, or the least that the adaptive rule may choose."""
    restoring, last = state.mode.restoring, state.report.parameter
    least = barrier.least_barrier(model, settings, at, convex, restoring)
    least = jnp.maximum(least, least_barrier_for(model, settings, state.smoothing, at))

    def monotone() -> Scalar:
        error = at.objective_size * at.relative(at.residual - state.search.aim)
        begun = ~state.mode.adaptive & ~state.mode.first
        lowered = barrier.monotone(model, settings, state.scaling, at, last, begun, error)
        return jnp.maximum(lowered, jnp.where(begun, jnp.minimum(least, last), 0))

    return when(~adaptive, monotone, least)


def _extended(settings: Settings, state: State, verdict: Verdict) -> Filter:
    entry = margins(settings, state.scaling, state.search, state.fraction)
    longer = state.filter.with_entry(*entry, verdict.violation)
    return select(verdict.armijo, state.filter, longer).moved(verdict.rise)


def _most_violation(settings: Settings, state: State, violation: Scalar) -> Scalar:
    """A later phase may not return to where the last one failed."""
    stages = state.report.stages.astype(violation.dtype)
    first = settings.large_violation * jnp.maximum(violation, 1)
    later = jnp.maximum(violation / settings.restored_share, 1 / stages**2)
    return jnp.where(state.mode.first, jnp.where(stages == 0, first, later), state.most_violation)
