"""A problem together with what is known about it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..modelling.problem import Problem

Numbers = list[float]


@dataclasses.dataclass(frozen=True)
class Reference:
    """A built-in problem, its start and its answer, which holds at `args`."""

    name: str
    problem: Problem
    x0: Any
    """The published start, or an arbitrary one where none was published."""
    x: Numbers | None
    """A minimiser; None if there is none or none is listed."""
    objective: float | None
    source: str
    ineq_multipliers: Numbers | None = None
    eq_multipliers: Numbers | None = None
    """None where the multipliers are not unique, do not exist or are not listed."""
    other_minima: tuple[float, ...] = ()
    """The objective at worse local minima."""
    other_starts: tuple[Numbers, ...] = ()
    interior: Numbers | None = None
    """A point with `ineq > 0` and `eq == 0`."""
    convex: bool = False
    smooth: bool = True
    has_multipliers: bool = True
    args: dict[str, float] | None = None
    ranges: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    """For a workload, the interval over which each entry of `args` varies."""


def stated(
    objective: Callable,
    ineq: Callable | None = None,
    eq: Callable | None = None,
    lower: Any = None,
    upper: Any = None,
) -> Problem:
    """A problem without parameters, from functions that take each coordinate."""

    def of_vector(function: Callable) -> Callable:
        return lambda x, args: function(*x)

    return Problem(
        of_vector(objective), ineq and of_vector(ineq), eq and of_vector(eq), lower, upper
    )
