"""SciPy's methods, options and callbacks."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..solvers import AbstractSolver
from ..solvers.presets import resolve
from .differences import Steps

# What stands in for each of SciPy's own methods.
_METHODS = dict.fromkeys(("nelder-mead", "powell", "cobyla", "cobyqa"), "powell") | dict.fromkeys(
    ("cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "slsqp", "dogleg")
    + tuple(f"trust-{kind}" for kind in ("constr", "ncg", "exact", "krylov")),
    "primal_dual",
)
# SciPy's tolerances are on changes in the value, so tiny ones are common and mean "exactly".
_LEAST_TOL = 1e-12


class Settings(NamedTuple):
    solver: AbstractSolver
    tol: float
    max_steps: float | None
    most_calls: float
    steps: Steps
    display: bool


def read_options(method: Any, tol: float | None, options: dict) -> Settings:
    from scipy.optimize import OptimizeWarning  # Slow to import.

    options = {name: value for name, value in options.items() if value is not None}

    def take(*names: str) -> list:
        return [options.pop(name) for name in names if name in options]

    method = options.pop("solver", method)
    solver = resolve(_METHODS.get(method.lower(), method) if isinstance(method, str) else method)
    asked = take("tol", "ftol", "gtol") + ([] if tol is None else [tol])
    settings = Settings(
        solver,
        max(min(asked, default=solver.default_tol(np.dtype(float))), _LEAST_TOL),
        options.pop("maxiter", None),
        min(take("maxfev", "maxfun"), default=np.inf),
        Steps(options.pop("eps", None), options.pop("finite_diff_rel_step", None)),
        any(take("disp")),
    )
    if options:
        warnings.warn(
            f"Unknown solver options: {', '.join(options)}", OptimizeWarning, stacklevel=3
        )
    return settings


def read_callback(callback: Callable, method: Any) -> Callable[[Any], bool]:
    """A function of the intermediate result, which says whether to stop."""
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:  # Some built-in functions have no signature.
        parameters = []
    places = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    wants_result = [p.name for p in parameters] == ["intermediate_result"]
    wants_state = sum(p.default is p.empty for p in places) == 2
    if str(method).lower() == "trust-constr":
        wants_state |= len(places) > 1 or any(p.kind is p.VAR_POSITIONAL for p in parameters)

    def stops(result: Any) -> bool:
        try:
            if wants_state:
                return bool(callback(result.x.copy(), result))
            callback(intermediate_result=result) if wants_result else callback(result.x)
        except StopIteration:
            return True
        return False

    return stops
