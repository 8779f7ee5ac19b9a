"""The one loop that runs every solver, written for a single lane."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ..control_flow import seldom, select, varying_like, when
from ..jaxprs.report import SILENT
from ..lanes import Machine, seconds_since
from ..linalg.vectors import Scalar
from ..modelling.model import Form, Matrices, Model, Parameters
from ..modelling.trees import flatten
from ..results.points import flat_point, restore_point
from ..results.solution import History, Solution, Stats
from ..results.status import RUNNING, Status, is_any, is_solved
from ..sensitivity.implicit import Found
from ..solvers.base import AbstractSolver, Start
from ..solvers.incumbent import at_point_of, improves
from ..solvers.report import COUNTS, Report
from .verbose import Step, Table

_LIMITS = Status.max_steps, Status.time_limit
_SETTINGS = "solver", "tol", "max_steps", "time_limit"
# JAX's flags that cannot change a trace. Any other may.
_IDLE_FLAG = re.compile("cache|log|dump|traceback")


class Case(NamedTuple):
    """The arrays that define one lane."""

    parameters: Parameters
    x0: PyTree
    warm_start: Solution | None
    key: Array


class _Attempt(NamedTuple):
    """A warm start that fails is followed by a cold one."""

    warm: Bool[Array, ""]
    spent: Stats
    """By the attempt before."""


class Lane(NamedTuple):
    state: Any
    """The solver's."""
    best: Report
    matrices: Matrices | None
    attempt: _Attempt | None
    began: tuple[Scalar, Scalar] | None
    """The time of the first step, as a coarse part and the rest."""
    sender: Scalar | None
    """Of the rows that `verbose` prints."""

    @property
    def report(self) -> Report:
        """The solver's, with the work of every attempt."""
        report = self.state.report
        if self.attempt is None:
            return report
        spent = self.attempt.spent
        return report._replace(**{k: getattr(report, k) + getattr(spent, k) for k in COUNTS})


@dataclasses.dataclass(frozen=True)
class Driver:
    """A solver and its settings, applied to problems of one form."""

    form: Form
    solver: AbstractSolver
    tol: Scalar
    max_steps: Int[Array, ""] | int
    history: bool = False
    table: Table | None = None
    time_limit: Scalar | None = None

    @property
    def method(self) -> str:
        if not self.solver.solves_as_programme(self.form):
            return "general"
        return "linear programme" if self.form.degree == 1 else "quadratic programme"

    def machine(self, case: Case) -> tuple[Machine, PyTree]:
        """And its inputs: the case, and the arrays among the settings."""
        arrays, rest = eqx.partition(
            {name: getattr(self, name) for name in _SETTINGS}, eqx.is_array
        )
        blank = dataclasses.replace(self, **rest)

        def of_inputs(method: Callable) -> Callable:
            def call(inputs: tuple[Case, dict], *lane: Lane) -> Any:
                driver = dataclasses.replace(blank, **eqx.combine(inputs[1], rest))
                return method(driver, inputs[0], *lane)

            return call

        def source() -> Any:
            model = blank.form.source and blank.form.source()
            flags = [(k, repr(v)) for k, v in jax.config.values.items() if not _IDLE_FLAG.search(k)]
            sparse = blank.form.structure and blank.form.structure.proximal
            return None if model is None or blank.table else (model, sparse, rest, sorted(flags))

        record = of_inputs(Driver._record) if self.history else None
        rows = int(self.max_steps) + 1 if self.history else 0
        start, running = of_inputs(Driver.start), of_inputs(Driver._running)
        step, finish = of_inputs(Driver.step), of_inputs(Driver._finish)
        return Machine(start, running, step, finish, record, rows, source), (case, arrays)

    def start(self, case: Case) -> Lane:
        model, attempt = Model(self.form, case.parameters), None
        start = Start(flatten(case.x0, model.dtype), None, None, case.key)
        if (given := case.warm_start) is not None:
            x, duals = flat_point(self.form, given.x, given.multipliers)
            usable = is_solved(given.status) | is_any(given.status, *_LIMITS)
            start = Start(jnp.where(usable, x, start.x), duals, usable, case.key)
            attempt = _Attempt(usable, Stats(*[jnp.zeros((), jnp.int32)] * 3))
        matrices = self.solver.matrices(model, model.clip(start.x))
        state = self.solver.init(Model(self.form, case.parameters, matrices), start)
        sender = None if self.table is None else jnp.zeros((), model.dtype)
        began = None if self.time_limit is None else (jnp.zeros((), model.dtype),) * 2
        return varying_like(Lane(state, state.report, matrices, attempt, began, sender), case)

    def _running(self, case: Case, lane: Lane) -> Bool[Array, ""]:
        return lane.state.report.status == RUNNING

    def step(self, case: Case, lane: Lane) -> Lane:
        model, before = Model(self.form, case.parameters, lane.matrices), lane
        lane = lane._replace(state=self.solver.step(model, lane.state, self.tol))
        report, success = lane.report, int(Status.success)
        polishing, polished = (self.solver.is_polishing(each.state) for each in (lane, before))
        stepped = lane
        # The solution from which polishing begins is marked, and stays the best point.
        solved = (report.kkt.error <= self.tol) & polishing & jnp.logical_not(polished)
        better = improves(self.solver, report, lane.best, model.is_ineq, self.tol) | solved
        marked = report._replace(status=jnp.where(solved, success, report.status))
        lane = lane._replace(best=select(better & (lane.best.status != success), marked, lane.best))
        if lane.attempt is not None:
            lane = self._cold_if_failed(model, case, lane)
        spent = (report.iterations >= self.max_steps) & jnp.logical_not(polishing)
        lane = _ended(lane, spent, Status.max_steps)
        if self.time_limit is not None:
            lane = self._timed(before.report.evaluations, lane)
        if self.table is not None:
            lane = lane._replace(sender=self._print(before, stepped, lane, polished))
        return varying_like(lane._replace(matrices=None), case)._replace(matrices=lane.matrices)

    def _cold_if_failed(self, model: Model, case: Case, lane: Lane) -> Lane:
        """So that a warm start solves whatever a cold one does."""
        assert lane.attempt is not None
        report, no = lane.report, jnp.array(False)
        failed = ~is_any(report.status, RUNNING, Status.success, Status.stopped)
        failed &= lane.attempt.warm & (lane.best.status != int(Status.success))

        def cold() -> tuple[Any, _Attempt]:
            duals = jax.tree.map(jnp.zeros_like, report.duals)
            start = Start(flatten(case.x0, model.dtype), duals, no, case.key)
            spent = Stats(*(getattr(report, name) for name in COUNTS))
            return self.solver.init(model, start), _Attempt(no, spent)

        state, attempt = seldom(failed, cold, (lane.state, lane.attempt))
        return lane._replace(state=state, attempt=attempt)

    def _timed(self, evaluations: Int[Array, ""], lane: Lane) -> Lane:
        """`evaluations` are those before this step."""
        assert lane.began is not None and self.time_limit is not None
        dtype = self.form.dtype

        def now() -> tuple[Scalar, Scalar]:
            coarse = seconds_since(jnp.zeros((), dtype), evaluations.astype(dtype))
            return coarse, seconds_since(coarse, coarse)

        coarse, rest = when(evaluations == 0, now, lane.began)
        ended = (lane.report.status + lane.report.evaluations).astype(dtype)
        late = seconds_since(coarse, ended) - rest >= self.time_limit
        return _ended(lane._replace(began=(coarse, rest)), late, Status.time_limit)

    def _print(self, before: Lane, stepped: Lane, after: Lane, polishing: Array | bool) -> Scalar:
        """`stepped` is the lane as the solver left it, and `after` as the driver does."""
        assert self.table is not None and before.sender is not None
        report, iteration = stepped.report, self.solver.iteration(stepped.state)
        polished = polishing & (report.status == int(Status.success))
        new = report.iterations > before.report.iterations
        new |= (before.state.report.evaluations == 0) | polished
        new |= iteration is not None and iteration.transition >= 0
        step = Step(before.sender == 0, new, polished, after.report.status != RUNNING)
        sender = jnp.where(before.report.status == RUNNING, before.sender, SILENT)
        return self.table.add(sender, step, report, iteration)

    def outcome(self, case: Case, lane: Lane) -> Report:
        """What the lane returns. One that is cut short, or still running, gives its best point."""
        model, report, success = Model(self.form, case.parameters), lane.report, int(Status.success)
        short = is_any(report.status, RUNNING, Status.stalled, *_LIMITS)
        report = select(short, at_point_of(lane.best, report), report)
        status = jnp.where(lane.best.status == success, success, report.status)
        report = report._replace(status=status)
        report = self.solver.concluded(model, lane.state._replace(report=report))
        # A success stands only if the shared optimality test passes.
        error = report.kkt.error if self.solver.uses_derivatives() else report.kkt.feasibility
        unproven = (report.status == success) & ~(error <= self.tol)
        return report._replace(status=jnp.where(unproven, int(Status.stalled), report.status))

    def _finish(self, case: Case, lane: Lane) -> Found:
        report = self.outcome(case, lane)
        if lane.sender is not None:  # Never true, but so the rows are needed.
            report = report._replace(stages=jnp.where(lane.sender < SILENT, 0, report.stages))
        return varying_like(Found(solution_of(self.form, report), report.widths), case)

    def _record(self, case: Case, lane: Lane) -> tuple[Array, History]:
        report, success = lane.report, int(Status.success)
        unpolished = (lane.best.status == success) & (report.status != success)
        report = select(unpolished, at_point_of(lane.best, report), report)
        x = self.form.x.restore(report.x)
        return report.iterations, History(
            x, report.objective, report.kkt, report.parameter, report.stages, report.evaluations
        )


def _ended(lane: Lane, condition: Array, status: Status) -> Lane:
    """The lane with this status, if it is running and the condition holds."""
    report = lane.state.report
    after = jnp.where((report.status == RUNNING) & condition, int(status), report.status)
    return lane._replace(state=lane.state._replace(report=report._replace(status=after)))


def solution_of(form: Form, report: Report) -> Solution:
    return Solution(
        *restore_point(form, report.x, report.objective, report.constraints, report.duals),
        status=report.status,
        kkt=report.kkt,
        stats=Stats(report.iterations, report.stages, report.evaluations),
    )
