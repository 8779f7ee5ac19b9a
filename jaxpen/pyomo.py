"""Importing this registers `SolverFactory("jaxpen")`, in both of Pyomo's interfaces."""

import datetime
import importlib.metadata
import io
import time
from typing import Any

import jax
import numpy as np

from . import plug_in
from .importing.pyomo import Components, read_components
from .importing.statement import NoVariablesError
from .results.solution import Solution
from .results.status import Status
from .tables.extras import require

require("pyomo.contrib.solver.common.solution_loader")

from pyomo.common.collections import ComponentMap  # noqa: E402
from pyomo.common.tee import TeeStream, capture_output  # noqa: E402
from pyomo.contrib.solver.common import base, config, factory, results, solution_loader, util  # noqa: E402
from pyomo.core.staleflag import StaleFlagManager  # noqa: E402
from pyomo.repn.plugins.nl_writer import NLWriter  # noqa: E402

__all__: list[str] = []

_Condition = results.TerminationCondition
_CONDITIONS = {
    Status.success: _Condition.convergenceCriteriaSatisfied,
    Status.max_steps: _Condition.iterationLimit,
    Status.time_limit: _Condition.maxTimeLimit,
    Status.infeasible: _Condition.locallyInfeasible,
    Status.invalid_bounds: _Condition.provenInfeasible,
    Status.unbounded: _Condition.unbounded,
    Status.stalled: _Condition.minStepLength,
}
# A point that is cut short counts as feasible up to this relative violation.
_FEASIBLE = 1e-6


class _Loader(solution_loader.SolutionLoader):
    def __init__(
        self, block: Any, read: Components | None = None, solution: Solution | None = None
    ):
        self._pyomo_model, self._read, self._solution = block, read, solution

    def get_number_of_solutions(self) -> int:
        return int(self._solution is not None)

    def _found(self, error: type[Exception]) -> tuple[Components, Solution]:
        if self._read is None or self._solution is None:
            raise error()
        return self._read, self._solution

    def get_vars(self, vars_to_load: Any = None) -> Any:
        read, solution = self._found(util.NoSolutionError)
        return _chosen(read.variables, solution.x, vars_to_load)

    def get_duals(self, cons_to_load: Any = None) -> dict:
        read, solution = self._found(util.NoDualsError)
        return dict(_chosen(read.constraints, read.model.duals(solution), cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        read, solution = self._found(util.NoReducedCostsError)
        return _chosen(
            read.variables, sum(plug_in.reduced_costs(read.model, solution)), vars_to_load
        )

    def load_import_suffixes(self) -> None:
        super().load_import_suffixes()
        read, solution = self._found(util.NoDualsError)
        sides = plug_in.reduced_costs(read.model, solution)
        for name, values in zip(("ipopt_zL_out", "ipopt_zU_out"), sides, strict=True):
            if (suffix := self._pyomo_model.component(name)) is not None:
                suffix.update(_chosen(read.variables, values, None))


def _chosen(components: list, values: Any, wanted: Any) -> Any:
    found = ComponentMap(zip(components, np.asarray(values).tolist(), strict=True))
    return found if wanted is None else ComponentMap((k, found[k]) for k in wanted if k in found)


def _exported(block: Any, name: str, components: list) -> np.ndarray:
    suffix = block.component(name)
    known = (
        suffix if hasattr(suffix, "export_enabled") and suffix.export_enabled() else ComponentMap()
    )
    return np.array([known.get(component, 0.0) for component in components], float)


class _Solver(base.SolverBase):
    CONFIG = config.SolverConfig()
    # Programs written for IPOPT set these. No file is written, so they have no effect.
    CONFIG.declare("writer_config", NLWriter.CONFIG())
    _keeps_any_point = False

    def available(self) -> Any:
        return base.Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        parts = importlib.metadata.version("jaxpen").split(".")
        return tuple(int(part) for part in parts if part.isdigit())

    def solve(self, model: Any, **overrides: Any) -> Any:
        found, began, log = results.Results(), time.perf_counter(), io.StringIO()
        found.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        found.solver_config = chosen = self.config(value=overrides, preserve_implicit=True)
        found.solver_name, found.solver_version = self.name, self.version()
        found.solution_loader = _Loader(model)
        StaleFlagManager.mark_all_as_stale()
        with TeeStream(log, *chosen.tee) as tee:
            try:
                self._solve(model, chosen, found, tee.STDOUT)
            except NoVariablesError:
                found.termination_condition = _Condition.emptyModel
        found.solver_log, found.timing_info.wall_time = log.getvalue(), time.perf_counter() - began
        if (
            chosen.raise_exception_on_nonoptimal_result
            and found.solution_status != results.SolutionStatus.optimal
        ):
            raise util.NoOptimalSolutionError(
                f"{util.NoOptimalSolutionError.default_message}\n{found.solver_log}"
            )
        if chosen.load_solutions:
            found.solution_loader.load_solution()
        return found

    def _solve(self, block: Any, chosen: Any, found: Any, log: Any) -> None:
        limit = {} if chosen.time_limit is None else {"max_wall_time": chosen.time_limit}
        settings = plug_in.read_options(limit | chosen.solver_options.value())
        with jax.enable_x64(True):
            read = read_components(block, settings.relax_integers)
        costs = sum(_exported(block, f"ipopt_z{side}_in", read.variables) for side in "LU")
        start: Any = _exported(block, "dual", read.constraints), costs
        if settings.options.get("verbose"):
            with capture_output(log):
                solution = plug_in.run(read.model, settings, *start)
        else:
            solution = plug_in.run(read.model, settings, *start)
        print(solution, file=log)

        status = Status(int(solution.status))
        found.termination_condition = _CONDITIONS.get(status, _Condition.error)
        if status == Status.infeasible and read.model._linear:
            found.termination_condition = _Condition.provenInfeasible
        found.extra_info.iteration_count = int(solution.stats.iterations)
        cut_short = status in (Status.max_steps, Status.time_limit, Status.stalled, Status.stopped)
        if solution.success:
            found.solution_status = results.SolutionStatus.optimal
        elif cut_short:
            feasible = solution.kkt.feasibility <= _FEASIBLE
            found.solution_status = results.SolutionStatus["feasible" if feasible else "unknown"]
        elif self._keeps_any_point:
            found.solution_status = results.SolutionStatus[
                "infeasible" if status == Status.infeasible else "unknown"
            ]
        else:
            return
        found.solution_loader = _Loader(block, read, solution)
        if read.objective is not None or self._keeps_any_point:
            found.incumbent_objective = read.model.sense * float(solution.objective)


class _LegacySolver(base.LegacySolverWrapper, _Solver):
    """As with IPOPT there, a failed solve loads its last point, and does not raise."""

    _keeps_any_point = True

    def _map_config(self, *, suffixes: Any = None, keepfiles: bool = False, **rest: Any) -> None:
        """The model's own `Suffix` components say what to load, and there are no files to keep."""
        super()._map_config(keepfiles=False, **rest)


factory.SolverFactory.register("jaxpen", doc="The jaxpen solver")(_Solver, _LegacySolver)
