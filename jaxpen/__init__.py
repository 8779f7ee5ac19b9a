"""Constrained nonlinear optimisation that you can jit, vmap and differentiate."""

import importlib
from typing import Any

from . import hessians, inner, lab, penalties, problems, solvers
from .engine.backends import explain
from .engine.entry import SolveError, solve, solve_batch
from .importing import ImportedModel, from_casadi, from_pyomo, read_nl
from .inner import Newton
from .lab import compare_hessians
from .lab.gradients import check_gradients
from .modelling.host import on_host
from .modelling.named import Named
from .modelling.problem import Problem
from .results.solution import Solution
from .results.status import Status
from .scipy_adapter import minimize
from .solvers import SUMT, PrimalDual
from .studies.covariance import covariance
from .studies.multistart import multistart
from .studies.pareto import pareto
from .studies.study import Study, load
from .studies.sweep import sweep
from .tables.reading import read_table

__version__ = "0.1.0"
__all__ = [
    "SUMT",
    "ImportedModel",
    "Named",
    "Newton",
    "PrimalDual",
    "Problem",
    "Solution",
    "SolveError",
    "Status",
    "Study",
    "check_gradients",
    "compare_hessians",
    "covariance",
    "explain",
    "from_casadi",
    "from_pyomo",
    "hessians",
    "inner",
    "lab",
    "load",
    "minimize",
    "multistart",
    "on_host",
    "pareto",
    "penalties",
    "problems",
    "read_nl",
    "read_table",
    "solve",
    "solve_batch",
    "solvers",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name in ("casadi", "plot", "pyomo", "torch"):  # Each needs an extra.
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module 'jaxpen' has no attribute {name!r}")
