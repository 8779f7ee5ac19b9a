"""What the stand-ins for IPOPT share: its options, and a solve in double precision."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .engine.entry import solve, solve_batch
from .importing import ImportedModel
from .jit.store import kept_by_default
from .results.optimality import KKT
from .results.solution import Solution, Stats
from .solvers import PrimalDual

# IPOPT's tolerance is on a scaled error, so tiny ones are common and mean "exactly".
_LEAST_TOL = 1e-12
# IPOPT prints its iterations from this level on.
_VERBOSE_LEVEL = 5
# These ask for what jaxpen does in any case, or for quiet.
_ALREADY = frozenset(("sb", "honor_original_bounds", "print_user_options", "wantsol"))


class Settings(NamedTuple):
    options: dict[str, Any]
    """Those of `solve`."""
    warm: bool
    """Whether to start from the multipliers that are given."""
    relax_integers: bool


def _is_yes(value: Any) -> bool:
    return {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}[
        str(value).lower()
    ]


def _is_adaptive(strategy: str) -> bool:
    return {"adaptive": True, "monotone": False}[strategy]


def read_options(given: Mapping[str, Any]) -> Settings:
    """IPOPT's options, whose values may be text. Those that mean nothing here get one warning."""
    rest = {name: value for name, value in given.items() if name not in _ALREADY}

    def take(**wanted: tuple[str, Callable]) -> dict[str, Any]:
        found = {}
        for ours, (name, convert) in wanted.items():
            try:
                found.update({ours: convert(rest.pop(name))} if name in rest else {})
            except (KeyError, TypeError, ValueError):
                raise ValueError(f"The option {name} cannot be {given[name]!r}.") from None
        return found

    options = take(
        solver=("method", str),
        tol=("tol", lambda value: max(float(value), _LEAST_TOL * (float(value) > 0))),
        max_steps=("max_iter", lambda value: int(float(value))),
        verbose=("print_level", lambda value: int(value) >= _VERBOSE_LEVEL),
    )
    if limits := take(cpu=("max_cpu_time", float), wall=("max_wall_time", float)):
        options["time_limit"] = min(limits.values())
    if "solver" not in options:
        barrier = {
            "initial_barrier": ("mu_init", float),
            "adaptive_barrier": ("mu_strategy", _is_adaptive),
        }
        options["solver"] = PrimalDual(**take(bound_push=("bound_push", float), **barrier))
    flags = take(warm=("warm_start_init_point", _is_yes), relax=("relax_integers", _is_yes))
    if str(rest.get("bound_relax_factor")) in ("0", "0.0"):
        del rest["bound_relax_factor"]
    if rest:
        warnings.warn(f"jaxpen ignores these options: {', '.join(rest)}.", stacklevel=3)
    return Settings(options, flags.get("warm", False), flags.get("relax", False))


def run(
    model: ImportedModel, settings: Settings, duals: np.ndarray, reduced_costs: np.ndarray
) -> Solution:
    """The solution, in NumPy's arrays. Multipliers are in the sense of `model.duals`, and are
    used only for a warm start. If the model's start is a batch, so are they and its `args`.
    """
    options, batch = dict(settings.options), np.shape(reduced_costs)[:-1]
    if settings.warm and (duals.any() or reduced_costs.any()):
        multipliers = model._multipliers(duals, reduced_costs)
        real, count = np.zeros(batch), np.zeros(batch, np.int32)
        point: Any = model.x0, real, multipliers.ineq, multipliers.eq, multipliers, count
        unknown: Any = [real] * 3, [count] * 3
        point += KKT(*unknown[0]), Stats(*unknown[1])
        options["warm_start"] = Solution(*point)
    with jax.enable_x64(True), kept_by_default():
        entry: Any = solve_batch if batch else solve
        solution = entry(
            model.problem, model.x0, model.args, **options, **{"in_axes": 0} if batch else {}
        )
        return jax.tree.map(np.asarray, solution)


def reduced_costs(model: ImportedModel, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the model's optimum in the lower bounds, and in the upper."""
    lower, upper = map(np.asarray, (solution.multipliers.lower, solution.multipliers.upper))
    return model.sense * lower, -model.sense * upper
