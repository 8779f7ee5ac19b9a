"""`scipy.optimize.minimize`, on jaxpen's solvers."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..engine.entry import solve
from ..modelling.problem import Problem
from ..results.solution import Solution
from ..results.status import Status
from ..solvers.presets import resolve
from .constraints import read_bounds, read_constraints
from .functions import as_vector_function

# What stands in for each of SciPy's own methods.
_METHODS = dict.fromkeys(("nelder-mead", "powell", "cobyla", "cobyqa"), "powell") | dict.fromkeys(
    ("cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "slsqp", "dogleg")
    + tuple(f"trust-{kind}" for kind in ("constr", "ncg", "exact", "krylov")),
    "primal_dual",
)
# Where finite differences leave too much noise for the tolerance, this one is tried next.
_NOISY_TOL = 1e-5


def minimize(
    fun: Callable,
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable | None = None,
    options: dict | None = None,
    **more_options: Any,
) -> Any:
    """Minimise with SciPy's arguments and result, in float64. Also usable as its `method=`.

    Functions that JAX can trace are differentiated exactly. Others run on the host, with
    `jac` and `hess` if given and finite differences if not; `hessp` is not used.

    Args:
        method: a jaxpen solver or preset. SciPy's own names select `primal_dual`, or
            `powell` for its derivative-free methods.
        callback: called for each iteration once the solve has ended. If it raises
            `StopIteration`, that iterate is returned, with status 99.
        options: `maxiter`, `disp`, `solver`, and a tolerance as `tol`, `ftol` or `gtol`.

    Returns:
        An `OptimizeResult`, whose `status` is a `jaxpen.Status` value and whose `solution`
        is the whole `Solution`.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # Slow to import.

    options = (options or {}) | more_options
    method = options.pop("solver", method)
    solver = resolve(_METHODS.get(method.lower(), method) if isinstance(method, str) else method)
    asked: list[Any] = [options.pop(name) for name in ("tol", "ftol", "gtol") if name in options]
    asked += [] if tol is None else [tol]
    max_steps, display = options.pop("maxiter", None), options.pop("disp", False)
    if options:
        warnings.warn(
            f"Unknown solver options: {', '.join(options)}", OptimizeWarning, stacklevel=2
        )
    args = args if isinstance(args, tuple) else (args,)
    start = np.atleast_1d(np.asarray(x0, float))
    if start.ndim != 1:
        raise ValueError("'x0' must only have one dimension.")
    box = read_bounds(bounds, start.size)
    inside = np.clip(start, *box)

    def value(x: Any) -> Any:
        return fun(x, *args)[0] if jac is True else fun(x, *args)

    def bound_to_args(function: Any) -> Callable | None:
        return (lambda x: function(x, *args)) if callable(function) else None

    gradient = (lambda x: fun(x, *args)[1]) if jac is True else bound_to_args(jac)
    with jax.enable_x64(True):
        objective, _, objective_hosted = as_vector_function(
            value, gradient, bound_to_args(hess), inside, box
        )
        ineq, eq, rows_hosted = read_constraints(constraints, inside, box)
        problem = Problem(objective, ineq, eq, *box)
        steps = None if max_steps is None else int(max_steps)
        # SciPy's tolerances are on changes in the value, so tiny ones are common and mean
        # "exactly".
        tol = max(min(asked, default=solver.default_tol(start.dtype)), 1e-12)
        for attempt in (tol, _NOISY_TOL):
            solution = solve(
                problem,
                start,
                solver=solver,
                tol=attempt,
                max_steps=steps,
                history=callback is not None,
            )
            noisy = (objective_hosted or rows_hosted) and solution.kkt.error < _NOISY_TOL
            if solution.success or not noisy:
                break
        slope = (
            np.array(jax.jacrev(objective)(solution.x, None)[0])
            if solver.uses_derivatives()
            else None
        )
        solution = jax.tree.map(np.array, solution)
    result = OptimizeResult(
        x=solution.x,
        fun=float(solution.objective),
        jac=slope,
        success=bool(solution.success),
        status=int(solution.status),
        message=Status(int(solution.status)).message,
        nit=int(solution.stats.iterations),
        nfev=int(solution.stats.evaluations),
        njev=int(solution.stats.evaluations) * solver.uses_derivatives(),
        maxcv=float(max(np.max(-solution.ineq, initial=0), np.max(np.abs(solution.eq), initial=0))),
        solution=solution,
    )
    if callback is not None:
        _replay(callback, solution, result)
    if display:
        print(solution)
    return result


def _replay(callback: Callable, solution: Solution, result: Any) -> None:
    assert solution.history is not None
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    for k in range(1, result.nit + 1):
        state = type(result)(
            x=solution.history.x[k].copy(), fun=float(solution.history.objective[k]), nit=k
        )
        try:
            callback(intermediate_result=state) if wants_result else callback(state.x)
        except StopIteration:
            result.update(
                state, success=False, status=99, message="`callback` raised `StopIteration`."
            )
            del result["jac"], result["maxcv"]
            return
