"""From what a reader found to a `Problem`."""

import dataclasses
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..modelling.named import Named, Names, values_of
from ..modelling.problem import Problem
from ..results.solution import Multipliers, Solution
from .expressions import LINEAR, PARAMETER, Function, Graph, with_guarded_branches, with_long_sums
from .parameters import Parameters

_LOG = logging.getLogger("jaxpen")


class Symbols(NamedTuple):
    nodes: Sequence[int]
    values: np.ndarray
    names: Names | None


class Statement(NamedTuple):
    """Optimise `objective`, with `low <= rows <= high` and `lower <= variables <= upper`.

    All are nodes of the graph. A row is an equality if its two limits are one node.
    """

    graph: Graph
    variables: Symbols
    parameters: Symbols
    objective: int
    sense: int
    rows: Sequence[int]
    row_names: Names
    low: Sequence[int]
    high: Sequence[int]
    lower: Sequence[int]
    upper: Sequence[int]


class NoVariablesError(ValueError):
    """A model has nothing to solve for."""


def refuse_integers(which: str) -> ValueError:
    return ValueError(
        f"The model has integer variables ({which}), and jaxpen solves only continuous problems. "
        "To treat them as continuous, pass `relax_integers=True` (`--relax-integers` in the "
        "shell, or the solver option `relax_integers=yes`)."
    )


@dataclasses.dataclass(frozen=True)
class _Values:
    """The objective, or with names the constraints, as a function of `(x, args)`."""

    function: Function
    parameters: Parameters
    size: int
    names: Names | None

    def __call__(self, x: PyTree, args: PyTree) -> Any:
        x = values_of(x)
        if getattr(x, "shape", None) != (self.size,):
            raise ValueError(
                f"`x0` must be `model.x0`, or a vector of {self.size} numbers, but has shape "
                f"{jax.tree.map(np.shape, x)}. To set some by name, use `model.x0.replace`."
            )
        x = jnp.asarray(x)
        values = self.function(x, self.parameters.flat(args, x.dtype))
        return values[0] if self.names is None else Named(values, self.names)


@dataclasses.dataclass(frozen=True)
class _Bound:
    function: Function
    parameters: Parameters
    missing: bytes
    """Which entries are infinite whatever the parameters."""

    def __call__(self, args: PyTree) -> Array:
        return self.function(self.parameters.flat(args))


class _Sides(NamedTuple):
    """For each row, the places of its multipliers among those of `eq`, then `ineq`, then a zero."""

    low: np.ndarray
    high: np.ndarray
    names: Names


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ImportedModel:
    """A modeller's problem, for `solve(model.problem, model.x0, model.args)`."""

    problem: Problem
    """It minimises, so the objective of a model that maximises is negated."""
    x0: Any
    """The model's own start: a vector, which is `Named` if the variables have names."""
    args: dict[str, Any]
    """The parameters by name. The problem also takes them as one vector, in the model's order."""
    sense: int
    """1 to minimise and -1 to maximise. The model's optimum is `sense * solution.objective`."""
    suffixes: dict[str, dict[str, np.ndarray]]
    """Those of an `.nl` file, under "variables", "constraints", "objectives" or "problem"."""
    _sides: _Sides
    _linear: bool

    def duals(self, solution: Solution) -> Named:
        """For each of the model's constraints, the derivative of its optimum in the limit."""
        eq, ineq = map(values_of, (solution.multipliers.eq, solution.multipliers.ineq))
        xp: Any = np if isinstance(eq, np.ndarray) else jnp
        y = xp.concatenate([eq, ineq, xp.zeros((*eq.shape[:-1], 1), eq.dtype)], -1)
        low, high, names = self._sides
        return Named(self.sense * (y[..., low] - y[..., high]), names)

    def _multipliers(self, duals: np.ndarray, reduced_costs: np.ndarray) -> Multipliers:
        """The inverse of `duals`, with the like for the bounds."""
        eq, ineq = (len(f.names.labels) if f else 0 for f in (self.problem.eq, self.problem.ineq))  # type: ignore[attr-defined]
        y, z = np.zeros((*duals.shape[:-1], eq + ineq + 1)), self.sense * reduced_costs
        y[..., self._sides.low], y[..., self._sides.high] = self.sense * duals, -self.sense * duals
        return Multipliers(y[..., eq:-1].clip(0), y[..., :eq], z.clip(0), (-z).clip(0))

    def __repr__(self) -> str:
        return (
            f"ImportedModel: {'maximise' if self.sense < 0 else 'minimise'} over "
            f"{np.size(values_of(self.x0))} variable(s), with {len(self._sides.low)} "
            f"constraint(s). Parameters: {', '.join(self.args)[:200] or 'none'}."
        )


def imported(statement: Statement, suffixes: dict | None = None) -> ImportedModel:
    graph, (x, x0, x_names), (p, p0, p_names), *_ = statement
    if not len(x):
        raise NoVariablesError("The model has no free variables, so there is nothing to solve.")
    if not jax.config.read("jax_enable_x64"):
        _LOG.warning(
            "The model is in float64, but JAX will solve it in float32. To keep its precision, "
            'first call `jax.config.update("jax_enable_x64", True)`.'
        )
    eq, ineq, sides = _split_rows(statement)
    outputs = [graph.scale(statement.sense, statement.objective), *eq.values(), *ineq.values()]
    outputs = with_long_sums(graph, with_guarded_branches(graph, outputs))
    parameters = Parameters(p_names or Names(()))

    def values(nodes: list[int], labels: Any) -> Any:
        names = None if labels is None else Names(tuple(labels))
        return _Values(Function(graph, [x, p], nodes), parameters, len(x), names) if nodes else None

    def bound(nodes: Sequence[int], absent: float) -> Any:
        if max(map(graph.degrees.__getitem__, nodes)) > PARAMETER:
            raise ValueError("A bound depends on a variable. State it as a constraint instead.")
        numbers = list(map(graph.value, nodes))
        if None not in numbers:
            return np.array(numbers)
        missing = np.array([number == absent for number in numbers]).tobytes()
        return _Bound(
            Function(graph, [p], with_guarded_branches(graph, nodes)), parameters, missing
        )

    problem = Problem(
        values(outputs[:1], None),
        values(outputs[1 + len(eq) :], ineq),
        values(outputs[1 : 1 + len(eq)], eq),
        bound(statement.lower, -math.inf),
        bound(statement.upper, math.inf),
    )
    start = x0 if x_names is None else Named(x0, x_names)
    linear = all(graph.degrees[node] <= LINEAR for node in outputs)
    args = parameters.by_name(p0)
    return ImportedModel(problem, start, args, statement.sense, suffixes or {}, sides, linear)


def _split_rows(statement: Statement) -> tuple[dict[str, int], dict[str, int], _Sides]:
    """The equalities and the inequalities by name. A range gives `name.lower` and `name.upper`."""
    graph, labels = statement.graph, statement.row_names.labels
    eq, ineq = dict[str, int](), dict[str, int]()
    equal, places = np.zeros(len(labels), bool), np.full((2, len(labels)), -1)
    rows = zip(labels, statement.low, statement.rows, statement.high, strict=True)
    for k, (label, low, row, high) in enumerate(rows):
        least, most = (graph.value(limit) for limit in (low, high))
        if least == math.inf or most == -math.inf or least != least or most != most:
            raise ValueError(f"The constraint {label} has the limits {least} and {most}.")
        if low == high:
            equal[k], places[0, k], eq[label] = True, len(eq), graph.subtract(row, low)
            continue
        both = least != -math.inf and most != math.inf
        if least != -math.inf:
            places[0, k], ineq[label + ".lower" * both] = len(ineq), graph.subtract(row, low)
        if most != math.inf:
            places[1, k], ineq[label + ".upper" * both] = len(ineq), graph.subtract(high, row)
    places += len(eq) * ((places >= 0) & ~equal)
    return eq, ineq, _Sides(places[0], places[1], statement.row_names)


def numbered(stem: str, count: int) -> Names:
    return Names(tuple(f"{stem}[{k}]" for k in range(count)))
