"""Any other solver, stepped from the host. Its step calls back for the functions' values."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..modelling.host import on_host
from ..modelling.model import Model
from ..results.status import RUNNING
from ..solvers import AbstractSolver
from ..solvers.base import Start
from ..solvers.report import Report
from .problem import HostProblem
from .sizes import SIZES_KEPT, Shape, form_of_size

# The runs under way. Compiled code outlives them, and knows each only by its number.
_runs: dict[int, "CallingRun"] = {}
_numbers = itertools.count()


def _derivative(order: int, shape: Shape) -> Callable:
    """Of all the values, with its own derivative up to the second."""
    size = (1 + shape[1] + shape[2], *[shape[0]] * order)
    following = _derivative(order + 1, shape) if order < 2 else None
    return on_host(
        lambda x, number: _runs[int(number)].answer(order, x, size), size, jacobian=following
    )


@functools.lru_cache(SIZES_KEPT)
def _steps_for(shape: Shape) -> tuple[Callable, Callable]:
    values = _derivative(0, shape)
    form = form_of_size(shape, lambda parameters, x: values(x, parameters[1]))

    def start(solver: AbstractSolver, parameters: list, x: Array) -> Any:
        solver.check(form)
        return solver.init(Model(form, parameters), Start(x, None, None, jnp.zeros(2, jnp.uint32)))

    def step(solver: AbstractSolver, parameters: list, state: Any, tol: Array) -> Any:
        return solver.step(Model(form, parameters), state, tol)

    return eqx.filter_jit(start), eqx.filter_jit(step)


class CallingRun:
    """Iterating over it gives the report after each step, until one has a status."""

    gradient = None

    def __init__(self, problem: HostProblem, tol: float, solver: AbstractSolver):
        self.problem, self.tol, self.solver = problem, np.asarray(tol), solver
        self._raised: BaseException | None = None
        self._answers: dict[int, tuple[bytes, np.ndarray]] = {}
        for function in problem.functions:
            function.differences.central = True

    def answer(self, order: int, x: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
        """After an error, NaN ends the step, and then the error is raised as it was."""
        key, known = self._answers.get(order, (b"", np.full(size, np.nan)))
        if self._raised is None and key != x.tobytes():
            try:
                with jax.enable_x64(True):  # This may be another thread.
                    known = self._evaluate(order, x, size)
                self._answers[order] = x.tobytes(), known
            except BaseException as error:
                self._raised = error
        return known if self._raised is None else np.full(size, np.nan)

    def _evaluate(self, order: int, x: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
        if order == 1:
            return self.problem.derivatives(x, np.zeros(size[0])).jacobian
        return self.problem.hessians(x) if order else self.problem.values(x)

    def __iter__(self) -> Iterator[Report]:
        start, step = _steps_for(self.problem.shape)
        number = next(_numbers) % 2**31
        parameters, _runs[number] = [self.problem.box, np.int32(number)], self
        try:
            state = start(self.solver, parameters, self.problem.start)
            while True:
                report = jax.tree.map(np.asarray, jax.block_until_ready(state).report)
                if self._raised is not None:
                    raise self._raised
                yield report
                if report.status != RUNNING:
                    return
                state = step(self.solver, parameters, state, self.tol)
        finally:
            del _runs[number]
