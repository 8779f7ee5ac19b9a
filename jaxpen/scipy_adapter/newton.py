"""The default solver, stepped from the host.

Its step evaluates the functions at one point, which its state names. So the host evaluates them
there and hands over the numbers, and one compiled step serves every problem of a size.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..engine.backends import policy_for
from ..engine.driver import Case, Driver, Lane
from ..hessians import AbstractHessian
from ..lanes import on_lane
from ..linalg.matrices import Dense
from ..linalg.vectors import Rows, Scalar, Vector
from ..modelling.model import Model, Point
from ..modelling.sparsity import Curvature
from ..modelling.trees import Layout, flatten
from ..results.status import RUNNING, Status
from ..solvers import PrimalDual
from ..solvers.primal_dual.trial import next_trial
from ..solvers.report import Report
from .driving import Reports, case_of
from .problem import Derivatives, HostProblem
from .quasi_newton import QuasiNewton
from .sizes import SIZES_KEPT, Shape, form_of_size

# Differences can be too noisy for the tolerance. This one applies once the error is below it,
# and has not halved for so many trials.
_NOISY_TOL, _PATIENCE = 1e-5, 4
# Curvature is checked by differences if that takes no more calls than this, or than so far.
_FEW_CALLS = 100


class _Supplied(AbstractHessian):
    """Reads the functions and their derivatives from the model's parameters."""

    curvature: ClassVar[Curvature] = Curvature.LAGRANGIAN

    def sparsity(self) -> None:
        return None

    def __call__(
        self, model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
    ) -> tuple[Point, Dense]:
        _, values, jacobian, hessian = model.parameters
        return Point(x, values[0], jacobian[0], values[1:], Dense(jacobian[1:])), Dense(hessian)


class _Turn(NamedTuple):
    """The state, and what it asks for. It crosses to the host as one vector, which is quicker."""

    x: Any
    weights: Any
    """Of the values, in the Hessian."""
    reports: Reports
    lane: Lane


class _Steps(NamedTuple):
    start: Callable
    step: Callable
    read: Callable
    """From that vector: the point, the weights and the reports."""


@functools.lru_cache(SIZES_KEPT)
def _steps_for(shape: Shape) -> _Steps:
    n, m = shape[0], shape[1] + shape[2]
    form, solver = form_of_size(shape, None), PrimalDual(_Supplied())
    policy = policy_for("auto", form, solver)
    supplied = Layout(jax.tree.structure([0] * 6), ((), (), (2, n), (m + 1,), (m + 1, n), (n, n)))

    def turn(driver: Driver, case: Case, lane: Lane) -> _Turn:
        trial, weight = next_trial(Model(form, case.parameters), lane.state)
        return _Turn(trial.x, jnp.append(weight, -trial.y), Reports.of(driver, case, lane), lane)

    def start(box: Array, x: Array) -> _Turn:
        driver, case = Driver(form, solver, jnp.zeros(()), 0), case_of([box], x)
        return turn(driver, case, driver.start(case))

    like = jax.eval_shape(start, np.zeros((2, n)), np.zeros(n))
    layout, told = Layout.of(like), Layout.of(like[:3])

    def step(inputs: tuple[Array, Array]) -> Array:
        last = jax.tree.map(lambda a, b: a.astype(b.dtype), layout.restore(inputs[0]), like)
        tol, max_steps, *parameters = supplied.restore(inputs[1])
        driver, case = Driver(form, solver, tol, max_steps), case_of(parameters, None)
        return flatten(turn(driver, case, driver.step(case, last.lane)), form.dtype)

    def native(function: Callable) -> Callable:
        return jax.jit(lambda *given: on_lane("solve", function, given, policy))

    first = native(lambda given: flatten(start(*given), form.dtype))
    return _Steps(first, native(step), told.restore)


@dataclasses.dataclass
class _Noise:
    """Notices that the error has stopped falling at the level of the differences' noise."""

    least: float = np.inf
    idle: int = 0

    def tol(self, report: Report, wanted: float) -> float:
        error = float(np.max(jax.tree.leaves(report.kkt)))
        self.idle = self.idle + 1 if self.least / 2 < error < _NOISY_TOL else 0
        self.least = min(self.least, error) if error < _NOISY_TOL else np.inf
        return max(wanted, _NOISY_TOL) if self.idle >= _PATIENCE else wanted


class NewtonRun:
    """Iterating over it gives the reports after each step, until one has a status."""

    def __init__(self, problem: HostProblem, tol: float, max_steps: int):
        self._max_steps = max_steps
        self.problem, self.tol, self._steps = problem, tol, _steps_for(problem.shape)
        self._estimate, self._noise, self._checked = QuasiNewton(problem.n), _Noise(), False
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self.gradient: np.ndarray | None = None

    def __iter__(self) -> Iterator[Reports]:
        turn = np.asarray(self._steps.start(self.problem.box, self.problem.start))
        while True:
            yield (reports := self._steps.read(turn)[2])
            if reports.latest.status != RUNNING:
                return
            turn = self._advance(turn)

    def _advance(self, turn: np.ndarray) -> np.ndarray:
        problem, (x, weights, (before, _)) = self.problem, self._steps.read(turn)
        # Only the best differences show the noise; the cheaper ones can still be improved on.
        noisy = problem.is_differenced and problem.is_precise
        tol = self._noise.tol(before, self.tol) if noisy else self.tol
        values = problem.values(x)

        def step(
            jacobian: np.ndarray, hessian: np.ndarray, tol: float = tol
        ) -> tuple[np.ndarray, Report]:
            parts = (
                [tol, self._max_steps],
                problem.box.ravel(),
                values,
                jacobian.ravel(),
                hessian.ravel(),
            )
            after = np.asarray(self._steps.step(turn, np.concatenate(parts)))
            report = self._steps.read(after)[2].latest
            # Noisy derivatives loosen the test of stationarity, but not that of feasibility.
            excused = tol > self.tol and report.kkt.feasibility > self.tol
            if excused and report.status == Status.success:
                return step(jacobian, hessian, self.tol)
            return after, report

        def with_derivatives() -> tuple[np.ndarray, Report, Derivatives]:
            found = problem.derivatives(x, weights)
            self._last = found.jacobian, found.hessian + self._estimate.moved_to(x, found, weights)
            return *step(*self._last), found

        # Values decide whether a trial is refused, and a refused one needs no derivatives.
        if self._last and problem.is_differenced and np.isfinite(self._last[0]).all():
            after, report = step(*self._last)
            refused = (report.iterations, report.stages) == (before.iterations, before.stages)
            if refused and report.status == RUNNING:
                return after
        after, report, found = with_derivatives()
        if report.status not in (RUNNING, Status.max_steps) and not problem.is_precise:
            after, report, found = with_derivatives()
        if report.status == Status.success and self._may_be_saddle(found):
            hessian = np.nan_to_num(problem.lacking_hessian(x, weights), posinf=0, neginf=0)
            after, report = step(found.jacobian, found.hessian + hessian)
        if np.array_equal(report.x, x):
            self.gradient = found.jacobian[0]
        return after

    def _may_be_saddle(self, found: Derivatives) -> bool:
        """An estimate that is positive by design shows no saddle in a direction never tried."""
        if self._checked or not found.lacking.any():
            return False
        self._checked, free = True, int(np.sum(np.less(*self.problem.box)))
        calls = free * (free + 3) // 2 if self.problem.is_differenced else free
        affordable = calls <= max(_FEW_CALLS, self.problem.objective.calls)
        return affordable and not self._estimate.has_explored(free)
