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
    solved = state.report.status == int(Status.success)
    wanted = solved & ~first.exact
    if state.smoothing is not None:
        wanted &= state.smoothing.level == 0
    first = first._replace(rounds=jnp.where(wanted, settings.polish_rounds, first.rounds))

    def go_on() -> tuple:
        polish, step = next_round(model, settings, at, last, search.step)
        kept = last.exact & passes
        failed = ~at.finite | ~(search.length > 0)
        report = select(kept, reported(model, before, at), before.report)
        # The trial point is the solution plus all the steps so far.
        taken = jax.tree.map(
            lambda old, new: jnp.where(before.fraction > 0, old + new, new),
            before.search.step,
            step,
        )
        return (
            report._replace(evaluations=report.evaluations + 1),
            polish._replace(rounds=jnp.where(kept, -1, jnp.where(failed, 0, polish.rounds))),
            taken,
        )

    report, polish, step = when(last.active, go_on, (state.report, first, search.step))
    status, begun = jnp.where(polish.active, RUNNING, int(Status.success)), last.active | solved
    return state._replace(
        report=report._replace(status=jnp.where(begun, status, report.status)),
        search=search._replace(step=step),
        fraction=jnp.where(begun, last.active, state.fraction),
        restoration=state.restoration._replace(active=state.restoration.active & ~begun),
        new_phase=state.new_phase & ~begun,
        polish=polish,
    )
