"""Refuse, before compiling, a problem that a dense solver cannot hold."""

import contextlib
import os

import jax

from ..modelling.model import Form
from ..solvers import AbstractSolver

MAX_DENSE_VARIABLES = 20_000
# The matrices themselves, their products, and the workspace of differentiation.
_COPIES = 8


def host_memory() -> float:
    """The machine's memory in bytes; infinite where the system does not say."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return float("inf")


def check_memory(form: Form, solver: AbstractSolver) -> None:
    """Raise if the solver's matrices for one problem would not fit."""
    n, m = form.x.size, form.ineq.size + form.eq.size
    needed = _COPIES * n * (n + m) * form.dtype.itemsize
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", host_memory())
    if solver.stores_matrices() and (needed > available or n > MAX_DENSE_VARIABLES):
        raise ValueError(
            f"{n:,} variables and {m:,} constraints are too many for a dense solver: it takes "
            f"at most {MAX_DENSE_VARIABLES:,} variables, and would need about "
            f"{needed / 1e9:,.0f} GB of memory where there are {available / 1e9:,.0f} GB. "
            'Pass `solver="matrix_free"`.'
        )
