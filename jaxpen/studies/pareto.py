"""A Pareto front, by the epsilon-constraint method."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..engine.entry import solve_batch
from ..modelling.problem import Function, Problem
from ..modelling.trees import working_dtype
from ..results.solution import Solution
from ..results.status import is_solved
from ..solvers.presets import resolve
from .outputs import Outputs
from .study import Study
from .sweep import sweep

# Each point is compared with every other.
_MOST_POINTS = 40_000
# Two solves of one minimum differ by about the tolerance, so a gain is so many times that.
_MARGIN = 100


def pareto(
    problem: Problem,
    x0: PyTree,
    args: PyTree = None,
    *,
    objectives: Mapping[str, Function],
    points: int = 50,
    limits: Mapping[str, Any] | None = None,
    outputs: Outputs | None = None,
    **options: Any,
) -> Study:
    """The trade-off between the problem's objective and one or two more, which are minimised too.

    It is a sweep over upper limits on those, named `limit.NAME`. For each objective its outputs
    have `NAME`, and `rate.NAME`: the change in the first objective for each unit of this one.
    The output `dominated` marks the points that another beats, and those that failed.

    Args:
        objectives: by name, functions of `(x, args)`.
        points: how many limits each takes, for at most 40,000 points in all. They run from its
            own minimum to its largest value at the minima of the others.
        limits: by name, the limits to take in place of those.

    The other arguments are those of `sweep`.
    """
    names, limits = list(objectives) if isinstance(objectives, Mapping) else [], dict(limits or {})
    if len(names) not in (1, 2) or not all(map(callable, objectives.values())):
        raise ValueError("`objectives` must be a dict of one or two functions of (x, args).")
    if wrong := set(limits) - set(names) | {"objective", "dominated"} & set(names):
        raise ValueError(f"{min(wrong)!r} cannot name an objective here. They are: {names}.")
    counts = [np.size(limits[name]) if name in limits else points for name in names]
    if min(counts) < 1 or np.prod(counts) > _MOST_POINTS:
        raise ValueError(f"A front has 1 to {_MOST_POINTS:,} points, not {np.prod(counts):,}.")
    tol = options.get("tol") or resolve(options.get("solver")).default_tol(working_dtype(x0, args))
    if set(names) - set(limits):
        least, most = _ranges(problem, x0, args, objectives, options)
        # At an objective's own minimum its limit leaves no interior, and has no multiplier.
        spans = np.linspace(least + tol**0.5 * (most - least), most, points).T
        limits = dict(zip(names, spans, strict=True)) | limits

    def derived(solution: Solution, both: dict) -> dict:
        own = dict(outputs(_without_limits(solution), both["model"])) if outputs else {}
        own |= {name: objectives[name](solution.x, both["model"]) for name in names}
        return own | {f"rate.{n}": -solution.multipliers.ineq["limit"][n] for n in names}

    limited = dataclasses.replace(_inner(problem), ineq=_Limited(problem.ineq, dict(objectives)))
    grid = {f"limit.{name}": np.asarray(limits[name], float) for name in names}
    both = {"model": args} | dict.fromkeys(grid, 0.0)
    study = sweep(limited, x0, both, grid=grid, outputs=derived, **options)
    values = np.column_stack([study.solution.objective, *(study.outputs[n] for n in names)])
    dominated = _dominated(values, np.asarray(is_solved(study.solution.status)), _MARGIN * tol)
    return dataclasses.replace(study, outputs=study.outputs | {"dominated": dominated})


class _OfModel(eqx.Module):
    """A function of the user's `args`, which are under the key "model".

    These are modules, and not closures, so that a second front compiles no solve.
    """

    function: Callable

    def __call__(self, *given: Any) -> Any:
        return self.function(*given[:-1], given[-1]["model"])


class _Limited(eqx.Module):
    ineq: Function | None
    objectives: dict[str, Function]

    def __call__(self, x: PyTree, both: dict) -> dict:
        room = {n: both[f"limit.{n}"] - f(x, both["model"]) for n, f in self.objectives.items()}
        return {"ineq": self.ineq and self.ineq(x, both["model"]), "limit": room}


class _Weighted(eqx.Module):
    objectives: list[Function]

    def __call__(self, x: PyTree, both: dict) -> Any:
        return jnp.hstack([f(x, both["model"]) for f in self.objectives]) @ both["weights"]


def _inner(problem: Problem) -> Problem:
    parts: Any = (getattr(problem, field.name) for field in dataclasses.fields(Problem))
    return Problem(*(_OfModel(part) if callable(part) else part for part in parts))


def _without_limits(solution: Solution) -> Solution:
    multipliers = dataclasses.replace(solution.multipliers, ineq=solution.multipliers.ineq["ineq"])
    return dataclasses.replace(solution, ineq=solution.ineq["ineq"], multipliers=multipliers)


def _ranges(
    problem: Problem, x0: PyTree, args: PyTree, objectives: Mapping[str, Function], options: dict
) -> tuple[np.ndarray, np.ndarray]:
    """The further objectives' least and largest values, over the minima of each objective alone."""
    functions: list[Callable] = [problem.objective, *objectives.values()]
    alone = solve_batch(
        dataclasses.replace(_inner(problem), objective=_Weighted(functions)),
        x0,
        {"model": args, "weights": np.eye(len(functions), dtype=working_dtype(x0, args))},
        in_axes=(None, {"model": None, "weights": 0}),
        **{k: options[k] for k in ("solver", "tol", "max_steps", "key") if k in options},
    )
    for k, name in enumerate(["objective", *objectives]):
        if not alone.success[k]:
            raise ValueError(
                f"Minimising {name!r} alone failed, so the front has no known end. Pass `limits`. "
                f"{alone.lane(k).message}"
            )
    table = np.array(
        [[f(alone.lane(k).x, args) for f in functions[1:]] for k in range(len(functions))]
    )
    table = table.reshape(len(functions), -1)
    return table.min(0), table.max(0)


def _dominated(values: np.ndarray, solved: np.ndarray, share: float) -> np.ndarray:
    """Whether another point is no worse in any objective, and clearly better in one."""
    found, marks = values[solved], ~solved
    margin = share * np.max(np.abs(found), 0, initial=0)
    for k in np.flatnonzero(solved):
        no_worse = found[np.all(found <= values[k] + margin / _MARGIN, 1)]
        marks[k] = np.any(no_worse < values[k] - margin)
    return marks
