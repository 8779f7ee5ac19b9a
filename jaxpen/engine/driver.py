"""The one loop that runs every solver, written for a single lane."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ..linalg.vectors import Scalar
from ..modelling.model import Form, Model, Parameters
from ..modelling.trees import flatten
from ..native.loops import varying_like, when, while_loop
from ..results.points import flat_point, restore_point
from ..results.solution import History, Solution, Stats
from ..results.status import RUNNING, Status
from ..solvers.base import AbstractSolver, Report, Start


class Case(NamedTuple):
    """The arrays that define one lane."""

    parameters: Parameters
    x0: PyTree
    warm_start: Solution | None
    key: Array


class Lane(NamedTuple):
    state: Any
    history: History | None

    @property
    def running(self) -> Bool[Array, "..."]:
        return self.state.report.status == RUNNING


@dataclasses.dataclass(frozen=True)
class Driver:
    """A solver and its settings, applied to problems of one form."""

    form: Form
    solver: AbstractSolver
    tol: Scalar
    max_steps: Int[Array, ""] | int
    history: bool = False
    verbose: bool = False

    def run(self, case: Case) -> Solution:
        """Solve one lane from start to finish."""
        if self.verbose:
            jax.debug.print(_HEADER)
        lane = while_loop(
            lambda lane: lane.running, lambda lane: self.step(case, lane), self.start(case)
        )
        return self.finish(lane)

    def start(self, case: Case) -> Lane:
        model = Model(self.form, case.parameters)
        start = Start(flatten(case.x0, model.dtype), None, None, case.key)
        if case.warm_start is not None:
            x, duals = flat_point(self.form, case.warm_start)
            usable = case.warm_start.success
            start = Start(jnp.where(usable, x, start.x), duals, usable, case.key)
        state = varying_like(self.solver.init(model, start), case)
        if not self.history:
            return Lane(state, None)

        def unused(row: Array) -> Array:
            fill = jnp.nan if row.dtype == model.dtype else 0
            return jnp.full((self.max_steps + 1, *row.shape), fill, row.dtype)

        return Lane(state, jax.tree.map(unused, self._row(state.report)))

    def step(self, case: Case, lane: Lane) -> Lane:
        state = self.solver.step(Model(self.form, case.parameters), lane.state, self.tol)
        report, before = state.report, lane.state.report
        exhausted = (report.status == RUNNING) & (report.iterations >= self.max_steps)
        status = jnp.where(exhausted, int(Status.max_steps), report.status)
        if self.verbose:
            new = (report.iterations > before.iterations) | (before.evaluations == 0)
            when(new, lambda: _print_row(report), None)
        history = lane.history
        if history is not None:
            history = jax.tree.map(
                lambda rows, row: rows.at[report.iterations].set(row), history, self._row(report)
            )
        return Lane(state._replace(report=report._replace(status=status)), history)

    def finish(self, lane: Lane) -> Solution:
        report = lane.state.report
        kkt = report.kkt
        # Success is the shared test's to give, whatever the solver believed.
        error = kkt.error if self.solver.uses_derivatives() else kkt.feasibility
        unproven = (report.status == int(Status.success)) & ~(error <= self.tol)
        return Solution(
            *restore_point(self.form, report.x, report.objective, report.rows, report.duals),
            status=jnp.where(unproven, int(Status.stalled), report.status),
            kkt=kkt,
            stats=Stats(report.iterations, report.stages, report.evaluations),
            history=lane.history,
        )

    def _row(self, report: Report) -> History:
        x = self.form.x.restore(report.x)
        return History(
            x, report.objective, report.kkt, report.parameter, report.stages, report.evaluations
        )


_HEADER = "iter stage       objective  feasibility stationarity complementarity  parameter  evals"
_ROW = "{:4d} {:5d} {:15.8e} {:12.2e} {:12.2e} {:15.2e} {:10.2e} {:6d}"


def _print_row(report: Report) -> None:
    kkt = report.kkt
    residuals = kkt.feasibility, kkt.stationarity, kkt.complementarity
    counts = report.iterations, report.stages
    jax.debug.print(
        _ROW, *counts, report.objective, *residuals, report.parameter, report.evaluations
    )
