"""Where a solve runs: the user's choice, and a way to see the outcome."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ..jaxprs import equations
from ..lanes import Policy, Route, Tuning, choose, lanes_p
from ..modelling.model import Form
from ..solvers import AbstractSolver
from .limits import stored_entries

BACKENDS = ("auto", "native", "arrays")
# Without matrices a step is a few long vector operations, which XLA runs in SIMD by itself.
_LONGEST_VECTOR = 2000


def check_backend(backend: Any) -> None:
    if not isinstance(backend, Tuning) and backend not in BACKENDS:
        raise ValueError(f'`backend` must be "auto", "native" or "arrays", not {backend!r}.')


def policy_for(backend: str | Tuning, form: Form, solver: AbstractSolver) -> Policy:
    """A `Tuning` is "native" with its choices made."""
    n, m = form.x.size, form.ineq.size + form.eq.size
    entries = 16 * (n + m)
    if solver.stores_matrices():
        used = form.smoothed if solver.smooths_kinks() and form.smoothed else form
        entries = stored_entries(used, solver.sparsity())
    # The array path runs a CPU's cache full of lanes together, or an accelerator's worth.
    budget, most = 2**18, 64
    if jax.default_backend() != "cpu":  # The workspace is about three times the budget.
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**36)
        budget, most = memory // 64, 2**16
    block = max(min(budget // (entries * form.dtype.itemsize), most), 1)
    if backend == "arrays":
        return Policy(block, avoid='`backend` is "arrays"')
    if backend == "auto":
        long = not solver.stores_matrices() and n > _LONGEST_VECTOR
        return Policy(block, avoid="XLA is quicker on vectors this long" * long)
    return Policy(block, insist=True, tuning=backend if isinstance(backend, Tuning) else Tuning())


def explain(function: Callable, *args: Any, **kwargs: Any) -> list[Route]:
    """How each solve and derivative in `function(*args, **kwargs)` runs on the CPU, and why.

    Nothing is solved. For example, `explain(solve_batch, problem, x0, args)`.
    """
    traced = eqx.filter_make_jaxpr(function)(*args, **kwargs)[0]
    calls = [eqn for eqn in equations(traced) if eqn.primitive is lanes_p]
    return [choose(eqn.params["call"], [atom.aval for atom in eqn.invars])[0] for eqn in calls]
