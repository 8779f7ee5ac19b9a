"""Constrained nonlinear optimisation that you can jit, vmap and differentiate."""

from . import hessians, inner, penalties, problems, solvers
from .inner import Newton
from .problem import Problem
from .solution import Solution
from .solve import SolveError, solve, solve_batch
from .solvers import SUMT, PrimalDual
from .status import Status
