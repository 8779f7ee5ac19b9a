"""`nlpsol`, for programs that call CasADi's. It needs the `casadi` extra."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from . import plug_in
from .importing import ImportedModel, from_casadi
from .importing.casadi.problems import DEFAULTS, expressions_of
from .importing.statement import refuse_integers
from .results.status import Status
from .tables.extras import require

__all__ = ["nlpsol"]

_ca = require("casadi")
# These are about CasADi's own printing and evaluation.
_NO_EFFECT = frozenset(
    ("print_time", "record_time", "expand", "show_eval_warnings", "jit", "calc_lam_p")
)
# IPOPT's name for each status, and CasADi's.
_RETURNS = {
    Status.success: ("Solve_Succeeded", "SUCCESS"),
    Status.max_steps: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.time_limit: ("Maximum_WallTime_Exceeded", "LIMITED"),
    Status.infeasible: ("Infeasible_Problem_Detected", "INFEASIBLE"),
    Status.unbounded: ("Diverging_Iterates", "UNKNOWN"),
    Status.nonfinite: ("Invalid_Number_Detected", "NAN"),
    Status.invalid_bounds: ("Invalid_Problem_Definition", "UNKNOWN"),
    Status.stalled: ("Search_Direction_Becomes_Too_Small", "UNKNOWN"),
    Status.stopped: ("User_Requested_Stop", "UNKNOWN"),
}


def nlpsol(name: str, *arguments: Any) -> "_Solver":
    """As `casadi.nlpsol(name, solver, nlp, options)`. The solver's name may be left out.

    The result is called with numbers, by place or by name, and has `stats()`.
    """
    if arguments and isinstance(arguments[0], str):
        arguments = arguments[1:]
    if len(arguments) not in (1, 2):
        raise TypeError("Call it as `nlpsol(name, nlp)` or `nlpsol(name, nlp, options)`.")
    given = dict(arguments[1]) if len(arguments) == 2 else {}
    given = dict(given.pop("ipopt", {})) | {k.removeprefix("ipopt."): v for k, v in given.items()}
    discrete, strict = given.pop("discrete", ()), bool(given.pop("error_on_fail", False))
    settings = plug_in.read_options({k: v for k, v in given.items() if k not in _NO_EFFECT})
    if any(discrete) and not settings.relax_integers:
        raise refuse_integers("those in the option `discrete`")
    return _Solver(name, expressions_of(arguments[0]), settings, strict)


class _Solver:
    def __init__(self, name: str, nlp: dict, settings: plug_in.Settings, strict: bool):
        self._nlp, self._settings, self._strict = nlp, settings, strict
        self._models: dict[bytes, ImportedModel] = {}
        self._stats: dict[str, Any] = {}
        x, p, f, g = (nlp[key] for key in "xpfg")
        sizes = [a.numel() for a in (x, p, x, x, g, g, x, g)]
        inputs, names = [_ca.MX.sym("a", size) for size in sizes], _ca.nlpsol_in()
        defaults = {"default_in": [DEFAULTS.get(key, 0.0) for key in names]}
        # CasADi's own rules for defaults, scalars, rows and several columns.
        self._inputs = _ca.Function(
            name, inputs, inputs, names, [f"own_{n}" for n in names], defaults
        )
        y = type(x).sym("y", g.numel())
        self._outputs = _ca.Function(
            "results", [x, p, y], [f, g, -_ca.gradient(f + _ca.dot(y, g), p)]
        )
        results = [
            _ca.MX.zeros(size) for size in (sizes[0], 1, sizes[4], sizes[0], sizes[4], sizes[1])
        ]
        self._signature = _ca.Function(name, inputs, results, names, _ca.nlpsol_out(), defaults)

    def __getattr__(self, name: str) -> Any:
        if name == "name" or (name.endswith(("_in", "_out")) and name[0] != "_"):
            return getattr(self._signature, name)
        raise AttributeError(f"jaxpen's `nlpsol` has no `{name}`. For batches, use `from_casadi`.")

    def stats(self) -> dict[str, Any]:
        """Of the last call. Of several columns, the first that failed, or else the last."""
        return dict(self._stats)

    def __call__(self, *by_place: Any, **by_name: Any) -> Any:
        found = self.call(list(by_place) if by_place else by_name)
        return tuple(found) if by_place else found

    def call(self, given: Any) -> Any:
        began = time.perf_counter(), time.process_time()
        inputs = self._inputs.call(given)
        if isinstance(given, Mapping):
            inputs = [inputs[name] for name in self._inputs.name_out()]
        if not isinstance(inputs[0], _ca.DM):
            raise TypeError(
                "jaxpen's `nlpsol` takes numbers, not symbols. To differentiate a solve, use "
                "`jaxpen.from_casadi` and `jax.grad`."
            )
        count = inputs[0].size2()
        x0, p, *limits, lam_x0, lam_g0 = (a.full().T.reshape(count, a.size1()) for a in inputs)
        one = 0 if count == 1 else slice(None)
        model = self._model(*limits)
        model = dataclasses.replace(model, x0=x0[one], args=np.hstack([p, *limits])[one])  # type: ignore[arg-type]
        solution = plug_in.run(model, self._settings, -lam_g0[one], -lam_x0[one])

        costs = sum(plug_in.reduced_costs(model, solution))
        x, lam_x, lam_g = (
            _ca.DM(np.reshape(np.asarray(a), (count, np.shape(a)[-1])).T)
            for a in (solution.x, -costs, -model.duals(solution))
        )
        f, g, lam_p = self._outputs(x, inputs[1], lam_g)
        self._record(solution, began)
        results = [x, f, g, lam_x, lam_g, lam_p]
        return (
            dict(zip(_ca.nlpsol_out(), results, strict=True))
            if isinstance(given, Mapping)
            else results
        )

    def _model(
        self, lbx: np.ndarray, ubx: np.ndarray, lbg: np.ndarray, ubg: np.ndarray
    ) -> ImportedModel:
        """The limits are parameters. Only which are finite, and which are equal, is fixed."""
        for side, low, high in (("x", lbx, ubx), ("g", lbg, ubg)):
            wrong = np.argwhere(~(low <= high) | (low == np.inf) | (high == -np.inf))
            if len(wrong):
                at = tuple(wrong[0])
                raise RuntimeError(
                    f"Ill-posed problem: lb{side}[{at[1]}] is {low[at]} "
                    f"and ub{side}[{at[1]}] is {high[at]}."
                )
        finite = [np.isfinite(limit).any(0) for limit in (lbx, ubx, lbg, ubg)]
        equal = np.all(lbg == ubg, 0)
        key = np.concatenate([*finite, equal]).tobytes()
        if key not in self._models:
            kind, names = type(self._nlp["x"]), list(DEFAULTS)[2:]
            symbols = [kind.sym(name, len(own)) for name, own in zip(names, finite, strict=True)]
            limits = {
                name: _where(own, symbol, DEFAULTS[name])
                for name, own, symbol in zip(names, finite, symbols, strict=True)
            }
            limits["ubg"] = _where(equal, symbols[2], limits["ubg"])
            with jax.enable_x64(True):
                nlp = self._nlp | {"p": _ca.vertcat(self._nlp["p"], *symbols)}
                self._models[key] = from_casadi(nlp, **limits)
        return self._models[key]

    def _record(self, solution: Any, began: tuple[float, float]) -> None:
        failed = np.flatnonzero(solution.status)
        shown = (
            solution.lane(failed[0] if len(failed) else -1) if solution.status.ndim else solution
        )
        ipopt, unified = _RETURNS[Status(shown.status)]
        self._stats = {
            "success": bool(shown.success),
            "return_status": ipopt,
            "unified_return_status": f"SOLVER_RET_{unified}",
            "iter_count": int(shown.stats.iterations),
            "n_call_nlp_f": int(shown.stats.evaluations),
            "t_wall_total": time.perf_counter() - began[0],
            "t_proc_total": time.process_time() - began[1],
            "message": shown.message,
        }
        if self._strict and not shown.success:
            raise RuntimeError(f"nlpsol process failed: {ipopt}. {shown.message}")


def _where(mask: np.ndarray, chosen: Any, otherwise: Any) -> Any:
    if not len(mask):
        return chosen
    both = _ca.vertcat(otherwise * _ca.DM.ones(len(mask)), chosen)
    return both[(np.arange(len(mask)) + len(mask) * mask).tolist()]
