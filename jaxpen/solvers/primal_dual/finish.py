"""From a solution to its polished form: when the rounds begin, and when they end."""

import jax
import jax.numpy as jnp

from ...modelling.model import Model
from ...native.loops import select, when
from ...results.status import RUNNING, Status
from .iterate import Evaluation, Flag
from .iteration import reported
from .polishing import next_round
from .settings import Settings
from .state import State


def polish(
    model: Model, settings: Settings, before: State, state: State, at: Evaluation, passes: Flag
) -> State:
    """Amend the `state` that a step made of the one `before`, whose trial `at` perhaps `passes`."""
    last, first, search = before.polish, state.polish, state.search
    assert last is not None and first is not None
    status, error = state.report.status, state.report.kkt.error
    wanted = (status == int(Status.success)) & ~first.exact
    if state.smoothing is not None:
        wanted &= state.smoothing.level == 0
    # Regularisation can hold a convex programme just short of the test, and polishing removes it.
    short = (status == RUNNING) & (error > settings.tol) & (error <= jnp.sqrt(settings.tol))
    wanted |= short & (state.progress.idle == settings.polish_idle) & state.on_route
    rounds = jnp.where(wanted, settings.polish_rounds, first.rounds)
    first = first._replace(rounds=rounds, exact=jnp.array(False))

    def go_on() -> tuple:
        polish, step = next_round(model, settings, at, last, search.step)
        kept, failed = last.exact & passes, ~at.finite | ~(search.length > 0)
        rounds = jnp.where(kept, -1, jnp.where(failed, 0, polish.rounds))
        report = select(kept, reported(model, before, at), before.report)
        # The trial point is the solution plus all the steps so far.
        taken = jax.tree.map(
            lambda old, new: jnp.where(before.fraction > 0, old + new, new),
            before.search.step,
            step,
        )
        report = report._replace(evaluations=report.evaluations + 1)
        return report, before.slack, polish._replace(rounds=rounds), taken

    otherwise = state.report, state.slack, first, search.step
    report, slack, polish, step = when(last.active, go_on, otherwise)
    begun, solved = last.active | wanted, (report.kkt.error <= settings.tol) & ~polish.active
    status = jnp.where(begun, jnp.where(solved, int(Status.success), RUNNING), status)
    # A round changes nothing else, so that after a failure the solve can go on where it was.
    names = "progress", "shift", "damping", "new_phase", "convex"
    same = {
        name: select(last.active, getattr(before, name), getattr(state, name)) for name in names
    }
    return state._replace(
        report=report._replace(status=status),
        slack=slack,
        search=search._replace(step=step),
        fraction=jnp.where(last.active & polish.active, 1, jnp.where(begun, 0, state.fraction)),
        forced=state.forced | begun,
        restoration=state.restoration._replace(active=state.restoration.active & ~begun),
        polish=polish,
        **same,
    )
