"""The compiled program behind both entry points: trace, run, attach the derivative."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..control_flow import in_shard_map, varying_like
from ..lanes import on_lane
from ..linalg.vectors import Scalar
from ..modelling.model import Parameters
from ..modelling.sparsity import with_structure
from ..modelling.tracing import trace
from ..modelling.trees import flatten, is_float
from ..results.solution import Solution
from ..sensitivity import implicit
from ..sensitivity.implicit import Found
from ..solvers.presets import resolve
from ..solvers.primal_dual.central import CentralPath
from . import arguments
from .backends import check_backend, policy_for
from .driver import Case, Driver
from .verbose import Table

# A history has a row for each allowed step, so with one the default limit is no higher than this.
_RECORDED = 500


class Options(NamedTuple):
    """The settings of a solve. Arrays in it may change without recompiling."""

    solver: Any
    tol: Any
    max_steps: Any
    history: bool
    verbose: bool
    smoothing: Any
    diagnose: bool
    backend: Any
    time_limit: Any

    def resolved(self, dtype: np.dtype) -> "Options":
        solver = resolve(self.solver)
        kind = type(solver)  # Binding a module's method takes longer than a small solve.
        tol = kind.default_tol(solver, dtype) if self.tol is None else self.tol
        max_steps = self.max_steps
        if max_steps is None:
            max_steps = min(kind.default_max_steps(solver), _RECORDED if self.history else np.inf)
        arguments.check_limits(tol, max_steps, self.smoothing, self.time_limit)
        check_backend(self.backend)
        if self.smoothing is not None and not solver.stores_matrices():
            raise ValueError(
                "`smoothing` needs a solver that stores matrices, such as the default."
            )

        def number(value: Any) -> Any:
            return np.asarray(value, dtype) if isinstance(value, int | float) else value

        # The history's length is a shape, so with one the limit is fixed at compile time.
        steps = int(max_steps) if self.history else np.int32(min(max_steps, 2**31 - 1))
        return self._replace(
            solver=solver,
            tol=number(tol),
            max_steps=steps,
            smoothing=number(self.smoothing),
            time_limit=number(self.time_limit),
        )


@eqx.filter_jit
def compiled_solve(
    problem: Any,
    x0: PyTree,
    args: PyTree,
    warm_start: Solution | None,
    key: Array,
    options: Options,
    mapping: tuple[tuple[int | None, ...] | None, int | None],
    dtype: np.dtype,
) -> Solution:
    """`problem` has the fields of a `Problem`. `mapping` is the batch axis of each leaf of
    `(x0, args)` and the batch's size, or Nones.
    """
    axes, size = mapping
    x0 = jax.tree.map(lambda leaf: leaf.astype(dtype), x0)
    x0, args = jax.tree.map(lambda leaf: _strong(leaf, dtype), (x0, args))
    batch = () if warm_start is None else np.shape(warm_start.status)
    if batch not in ((), (size,)):
        raise ValueError(f"`warm_start` is a batch of shape {batch}, for {size or 1} problem(s).")

    def one(x0: PyTree, args: PyTree, warm_start: Solution | None) -> Solution:
        return _one_lane(problem, x0, args, warm_start, key, options, size is not None, dtype)

    if axes is not None:
        in_axes = *jax.tree.unflatten(jax.tree.structure((x0, args)), axes), 0 if batch else None
        one = eqx.filter_vmap(one, in_axes=in_axes)
    solution = one(x0, args, warm_start)
    if options.verbose:  # So JAX knows of the printing, and neither drops nor outruns it.
        jax.debug.callback(lambda _: None, solution.stats.stages)
    return solution


@eqx.filter_jit
def _one_lane(
    problem: Any,
    x0: PyTree,
    args: PyTree,
    warm_start: Solution | None,
    key: Array,
    options: Options,
    in_batch: bool,
    dtype: np.dtype,
) -> Solution:
    """It is traced once, and its native program built once, whatever the batch's size."""
    arrays, rest = eqx.partition(options, eqx.is_array)
    options = eqx.combine(jax.lax.stop_gradient(arrays), rest)

    # A GPU's default for float32 products keeps only three digits.
    with jax.default_matmul_precision("highest"):
        form, closed_over = trace(problem, x0, args, dtype)
        if in_shard_map():
            # A trace fixes which inputs vary between devices, so make them all vary, and repeat it.
            inputs = problem, x0, args
            problem, x0, args = varying_like(
                inputs, (inputs, closed_over, warm_start, key, options)
            )
            form, closed_over = trace(problem, x0, args, dtype)
        options.solver.check(form)
        arguments.check_warm_start(warm_start, form)
        parameters = [*filter(eqx.is_array, jax.tree.leaves(args)), *closed_over]
        programme = options.solver.solves_as_programme(form)
        structured = with_structure(form, parameters, flatten(x0, dtype), programme)
        own_form = form if options.solver.sparsity() is None else structured
        policy = policy_for(options.backend, own_form, options.solver)
        # On arrays, the spare lanes of a block would print as well.
        block = None if not in_batch else 1 if options.verbose else policy.block
        policy = dataclasses.replace(policy, block=block)

        def run(driver: Driver, case: Case) -> Found:
            named = dataclasses.replace(policy, method=driver.method)
            found, history = on_lane("solve", *driver.machine(jax.lax.stop_gradient(case)), named)
            return found._replace(solution=dataclasses.replace(found.solution, history=history))

        tol = jnp.asarray(options.tol, dtype)
        driver = Driver(
            own_form,
            options.solver,
            tol,
            options.max_steps,
            options.history,
            Table(options.solver.transition_names(), in_batch) if options.verbose else None,
            options.time_limit,
        )
        found = run(driver, Case(parameters, x0, warm_start, key))
    lanes = implicit.Lanes(structured, options.solver.stores_matrices(), policy)

    def relax(parameters: Parameters, barrier: Scalar, x: PyTree) -> Found:
        solver = CentralPath(barrier=barrier)
        tol = jnp.asarray(solver.default_tol(dtype), dtype)
        central, case = (
            Driver(structured, solver, tol, solver.default_max_steps()),
            Case(parameters, x, None, jnp.zeros(2, jnp.uint32)),
        )
        with jax.default_matmul_precision("highest"):
            return run(central, case)

    if options.smoothing is None:
        solution = implicit.differentiable(lanes, parameters, found, tol)
    else:
        barrier = jnp.asarray(options.smoothing, dtype)
        solution = implicit.smoothed(lanes, parameters, found.solution, barrier, relax)
    diagnosis = implicit.diagnose(lanes, parameters, found, tol) if options.diagnose else None
    return dataclasses.replace(solution, diagnosis=diagnosis)


def _strong(leaf: Any, dtype: np.dtype) -> Any:
    """A Python float that went through `jit` takes the working precision."""
    return leaf.astype(dtype) if is_float(leaf) and jax.typeof(leaf).weak_type else leaf
