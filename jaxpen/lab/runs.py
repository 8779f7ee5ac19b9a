"""The comparison of Hessians along a solve, and across problems and settings."""

import dataclasses
import itertools
import time
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..engine.entry import solve
from ..hessians.models import AbstractHessian, Exact, GaussNewton, Prasad
from ..inner import AbstractMinimiser, Newton
from ..modelling.problem import Problem
from ..penalties import IVPF, LVPF, AbstractPenalty
from ..problems import Reference, get
from ..results.solution import Solution
from ..results.status import Status
from ..solvers import SUMT, Schedule
from .comparison import Approximation, HessianComparison, compare_hessians


def _compared(solver: SUMT) -> Approximation:
    """Gauss and Newton's model if the solver uses it, and otherwise Prasad's."""
    own = getattr(solver.inner, "hessian", None)
    return own if isinstance(own, GaussNewton) else Prasad()


def compare_along(
    problem: Problem,
    x0: PyTree,
    args: PyTree = None,
    *,
    penalty: AbstractPenalty,
    r0: ArrayLike = 0.01,
    ratio: ArrayLike = 20.0,
    inner: Newton | None = None,
    max_steps: int = 100,
    tol: float | None = None,
) -> tuple[Solution, HessianComparison]:
    """Solve by unscaled SUMT, and compare the Hessians at each row of the history.

    `inner` is `Newton(Prasad())` by default. Rows past the last iteration hold NaN.
    """
    solver = SUMT(penalty, inner or Newton(Prasad()), Schedule(r0, ratio), scaling=False)
    solution = solve(problem, x0, args, solver=solver, history=True, max_steps=max_steps, tol=tol)
    assert solution.history is not None

    def at(x: PyTree, r: Array) -> HessianComparison:
        comparison = compare_hessians(
            problem, x, args, penalty=penalty.at_stage(r / r0), r=r, hessian=_compared(solver)
        )
        return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(r), jnp.nan, leaf), comparison)

    return solution, jax.jit(jax.vmap(at))(solution.history.x, solution.history.parameter)


def hessian_study(
    problems: Sequence[str | Reference],
    *,
    penalties: Mapping[str, Any] | None = None,
    shapes: Sequence[Any] = ("safeguarded",),
    hessians: Mapping[str, AbstractHessian] | None = None,
    minimisers: Mapping[str, AbstractMinimiser] | None = None,
    r0: Sequence[float] = (0.01,),
    c0: Sequence[float] = (0.05,),
    ratio: Sequence[float] = (50.0,),
    scaling: bool = False,
    max_steps: int = 200,
    tol: float | None = None,
) -> dict[str, np.ndarray]:
    """Solve each problem with every combination of settings; a dict of columns, a row each.

    The grid of `(r0, c0, ratio)` is one batch, and `seconds` is its time per solve after
    compilation. `objective_error` is relative, to the nearest listed minimum.
    `hessian_error` and `tangent_error` are those of `compare_hessians` at the last point,
    and NaN with `scaling`, which minimises another function.

    Args:
        problems: names from `jaxpen.problems`, or `Reference` objects of your own.
        penalties: by name, variable penalties whose `c0` and `shape` the study sets.
        hessians: by name, models for `Newton`, which corrects an approximate one by SR1 updates.
            The default is `Exact` and `Prasad`, unless there are `minimisers`.
        minimisers: by name, any others, such as `Newton(Prasad(), secant=False)`. The column
            `hessian` has these names too, and the column `sr1` says which rows are corrected.
    """
    penalties = penalties or {"ivpf": IVPF(), "lvpf": LVPF()}
    hessians = hessians or ({} if minimisers else {"exact": Exact(), "prasad": Prasad()})
    if twice := set(hessians) & set(minimisers or {}):
        raise ValueError(f"`hessians` and `minimisers` both have the name {min(twice)!r}.")
    inners = {name: Newton(model) for name, model in hessians.items()} | dict(minimisers or {})
    grid = np.array(list(itertools.product(r0, c0, ratio)), float)
    cases = [get(problem) if isinstance(problem, str) else problem for problem in problems]
    parts = []
    for case, penalty, shape, name in itertools.product(cases, penalties, shapes, inners):
        template = dataclasses.replace(penalties[penalty], shape=shape)
        solver = SUMT(template, inner := inners[name], scaling=scaling)
        names = {"problem": case.name, "penalty": penalty, "shape": str(shape), "hessian": name}
        corrected = np.full(len(grid), isinstance(inner, Newton) and inner.uses_secant())
        settings = dict(zip(("r0", "c0", "ratio"), grid.T, strict=True))
        parts.append(
            {k: np.full(len(grid), v) for k, v in names.items()}
            | settings
            | _run_grid(case, solver, grid, max_steps, tol)
            | {"sr1": corrected}
        )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _run_grid(
    case: Reference, solver: SUMT, grid: np.ndarray, max_steps: int, tol: float | None
) -> dict[str, np.ndarray]:
    def configured(setting: Array) -> SUMT:
        r0, c0, ratio = setting
        return eqx.tree_at(lambda s: (s.penalty.c0, s.schedule), solver, (c0, Schedule(r0, ratio)))

    def run(setting: Array) -> Solution:
        return solve(
            case.problem,
            case.x0,
            case.args,
            solver=configured(setting),
            max_steps=max_steps,
            tol=tol,
            history=True,
        )

    def errors(setting: Array, solution: Solution) -> tuple[Array, Array]:
        assert solution.history is not None
        r = solution.history.parameter[solution.stats.iterations]
        penalty = configured(setting).penalty.at_stage(r / setting[0])
        comparison = compare_hessians(
            case.problem, solution.x, case.args, penalty=penalty, r=r, hessian=_compared(solver)
        )
        return comparison.relative_error, comparison.tangent_error

    compiled = jax.jit(jax.vmap(run)).lower(grid).compile()
    began = time.perf_counter()
    solutions = jax.block_until_ready(compiled(grid))
    seconds = (time.perf_counter() - began) / len(grid)
    unknown = np.full(len(grid), np.nan)
    overall, tangent = (
        (unknown, unknown) if solver.scaling else jax.jit(jax.vmap(errors))(grid, solutions)
    )
    minima = np.array([case.objective, *case.other_minima], float)
    objective = np.asarray(solutions.objective)
    columns = {
        "status": [Status(status).name for status in solutions.status.tolist()],
        "iterations": solutions.stats.iterations,
        "stages": solutions.stats.stages,
        "objective": objective,
        "objective_error": np.min(
            np.abs(objective[:, None] - minima) / np.maximum(np.abs(minima), 1), axis=1
        ),
        "feasibility": solutions.kkt.feasibility,
        "hessian_error": overall,
        "tangent_error": tangent,
        "seconds": np.full(len(grid), seconds),
    }
    return {name: np.asarray(values) for name, values in columns.items()}
