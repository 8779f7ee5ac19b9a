"""The one loop that runs every solver, written for a single lane."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ..linalg.vectors import Scalar
from ..modelling.model import Form, Model, Parameters
from ..modelling.trees import flatten
from ..native import Machine
from ..native.loops import varying_like, when
from ..results.points import flat_point, restore_point
from ..results.solution import History, Solution, Stats
from ..results.status import RUNNING, Status
from ..sensitivity.implicit import Found
from ..solvers.base import AbstractSolver, Report, Start


class Case(NamedTuple):
    """The arrays that define one lane."""

    parameters: Parameters
    x0: PyTree
    warm_start: Solution | None
    key: Array


@dataclasses.dataclass(frozen=True)
class Driver:
    """A solver and its settings, applied to problems of one form."""

    form: Form
    solver: AbstractSolver
    tol: Scalar
    max_steps: Int[Array, ""] | int
    history: bool = False
    verbose: bool = False

    def machine(self) -> Machine:
        record, rows = (self._record, int(self.max_steps) + 1) if self.history else (None, 0)
        return Machine(self._start, self._running, self._step, self._finish, record, rows)

    def _start(self, case: Case) -> Any:
        if self.verbose:
            jax.debug.print(_HEADER)
        model = Model(self.form, case.parameters)
        start = Start(flatten(case.x0, model.dtype), None, None, case.key)
        if case.warm_start is not None:
            x, duals = flat_point(self.form, case.warm_start)
            usable = case.warm_start.success
            start = Start(jnp.where(usable, x, start.x), duals, usable, case.key)
        return varying_like(self.solver.init(model, start), case)

    def _running(self, case: Case, state: Any) -> Bool[Array, ""]:
        return state.report.status == RUNNING

    def _step(self, case: Case, state: Any) -> Any:
        before = state.report
        state = self.solver.step(Model(self.form, case.parameters), state, self.tol)
        report = state.report
        exhausted = (report.status == RUNNING) & (report.iterations >= self.max_steps)
        status = jnp.where(exhausted, int(Status.max_steps), report.status)
        if self.verbose:
            new = (report.iterations > before.iterations) | (before.evaluations == 0)
            when(new, lambda: _print_row(report), None)
        return varying_like(state._replace(report=report._replace(status=status)), case)

    def _finish(self, case: Case, state: Any) -> Found:
        model = Model(self.form, case.parameters)
        report = self.solver.concluded(model, state)
        kkt = report.kkt
        # Success is the shared test's to give, whatever the solver believed.
        error = kkt.error if self.solver.uses_derivatives() else kkt.feasibility
        unproven = (report.status == int(Status.success)) & ~(error <= self.tol)
        solution = Solution(
            *restore_point(self.form, report.x, report.objective, report.rows, report.duals),
            status=jnp.where(unproven, int(Status.stalled), report.status),
            kkt=kkt,
            stats=Stats(report.iterations, report.stages, report.evaluations),
        )
        return varying_like(Found(solution, report.widths), case)

    def _record(self, case: Case, state: Any) -> tuple[Array, History]:
        report = state.report
        x = self.form.x.restore(report.x)
        return report.iterations, History(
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
