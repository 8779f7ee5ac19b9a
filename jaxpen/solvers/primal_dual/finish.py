"""From a solution to its polished form: when the rounds begin, and when they end."""

import jax
import jax.numpy as jnp

from ...modelling.model import Model
from ...native.loops import select, when
from ...results.status import RUNNING, Status
from .iterate import Evaluation, Flag
from .iteration import reported
from .polishing import first_guess, is_worth_polishing, next_round
from .settings import Settings
from .state import State


def polish(
    model: Model, settings: Settings, before: State, state: State, at: Evaluation, passes: Flag
) -> State:
    """Amend the `state` that a step made of the one `before`, whose trial `at` perhaps `passes`."""
    last, search = before.polish, state.search
    assert last is not None

    def begin() -> tuple:
        first = first_guess(model, settings, at, search.step)
        wanted = is_worth_polishing(settings, at, first.guess, search.step, search.length)
        if state.smoothing is not None:
            wanted &= state.smoothing.level == 0
        first = first._replace(rounds=jnp.where(wanted, first.rounds, 0))
        return state.report, first, jax.tree.map(jnp.zeros_like, search.step)

    def go_on() -> tuple:
        polish, step = next_round(model, settings, at, last, search.step)
        kept = last.moved & passes
        ended = kept | ~at.finite | ~(search.length > 0)
        report = select(kept, reported(model, before, at), before.report)
        return (
            report._replace(evaluations=report.evaluations + 1),
            polish._replace(rounds=jnp.where(ended, 0, polish.rounds)),
            jax.tree.map(jnp.add, before.search.step, step),
        )

    begun = last.active | (state.report.status == int(Status.success))
    report, polish, step = when(
        begun, lambda: when(last.active, go_on, begin()), (state.report, last, search.step)
    )
    status = jnp.where(polish.active, RUNNING, int(Status.success))
    return state._replace(
        report=report._replace(status=jnp.where(begun, status, report.status)),
        search=search._replace(step=step),
        fraction=jnp.where(begun, 1, state.fraction),
        restoration=state.restoration._replace(active=state.restoration.active & ~begun),
        new_phase=state.new_phase & ~begun,
        polish=polish,
    )
