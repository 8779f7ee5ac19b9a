"""The results of a sweep. Failed cases are left blank."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ..modelling.trees import named_entries
from ..results.solution import Solution
from ..studies.study import Study
from .style import COLOURS, curves, labelled

_MOST_LINES = 6


def _solved(study: Study, column: str) -> np.ndarray:
    columns = study.columns(constraints=True)
    if column not in columns:
        raise ValueError(f"The study has no column {column!r}. It has: {', '.join(columns)}.")
    return np.where(study.solution.success, columns[column], np.nan)


def _varying(study: Study) -> dict[str, np.ndarray]:
    return {
        name: v
        for name, v in study.cases.parameters.items()
        if v.ndim == 1 and len(np.unique(v)) > 1 and name not in study.cases.tabled
    }


def _mesh(study: Study, values: np.ndarray, ax: Axes | None, **style: Any) -> tuple[Axes, Any]:
    axes = _varying(study)
    if (
        not study.cases.is_grid
        or len(axes) != 2
        or np.prod([len(v) for v in axes.values()]) != len(study)
    ):
        raise ValueError("A map needs a sweep over a grid with two axes.")
    x, y = axes.values()
    values = values.reshape(len(x), len(y))[np.ix_(np.argsort(x), np.argsort(y))]
    ax = labelled(ax, *axes)
    return ax, ax.pcolormesh(
        np.sort(x), np.sort(y), values.T, shading="nearest", rasterized=True, **style
    )


def heatmap(study: Study, column: str = "objective", *, ax: Axes | None = None) -> Axes:
    """Any column of a grid with two axes."""
    ax, mesh = _mesh(study, _solved(study, column), ax, cmap="viridis")
    ax.figure.colorbar(mesh, ax=ax, label=column)
    return ax


def lines(study: Study, column: str = "objective", *, ax: Axes | None = None) -> Axes:
    """A column against the first parameter: on a grid, a line for a few values of the rest."""
    values, varying = _solved(study, column), _varying(study)
    name = next(iter(varying), None)
    parameters = study.cases.take(np.arange(len(study)))
    x = np.arange(len(study)) if name is None else parameters[name]
    ax = labelled(ax, name or "case", column)
    if name is None or not study.cases.is_grid:
        return curves(ax, x, {column: values}, marker=".", linewidth=0)
    numbers = np.arange(len(study)).reshape(study.cases.shape)
    rows = np.moveaxis(numbers, study.cases.axes.index((name,)), -1).reshape(-1, len(varying[name]))
    others = [k for k in (*study.cases.tabled, *varying) if k != name and parameters[k].ndim == 1]
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_LINES).astype(int))][
        :, np.argsort(varying[name])
    ]
    by_label = {
        ", ".join(f"{k} = {parameters[k][row[0]]:.4g}" for k in others): values[row] for row in rows
    }
    return curves(ax, x[rows[0]], by_label)


def overview(study: Study, *, ax: Axes | None = None) -> Axes:
    """The objective, as a heat map where the study allows one, and otherwise as lines."""
    sizes = [len(values) for values in _varying(study).values()]
    is_map = (
        study.cases.is_grid
        and len(sizes) == 2
        and min(sizes) > _MOST_LINES
        and np.prod(sizes) == len(study)
    )
    return (heatmap if is_map else lines)(study, ax=ax)


def front(study: Study, *, ax: Axes | None = None) -> Axes:
    """The result of `pareto`. A third objective is the colour, and dominated points are grey."""
    names = [name[6:] for name in study.cases.parameters if name.startswith("limit.")]
    if not names or "dominated" not in study.outputs:
        raise ValueError("`front` draws the result of `jaxpen.pareto`.")
    beaten, y = study.outputs["dominated"], _solved(study, "objective")
    x, *third = (study.outputs[name] for name in names)
    ax = labelled(ax, names[0], "objective")
    ax.scatter(x[beaten], y[beaten], 12, "0.7", marker="x")
    dots = ax.scatter(x[~beaten], y[~beaten], 12, third[0][~beaten] if third else COLOURS[0])
    if third:
        ax.figure.colorbar(dots, ax=ax, label=names[1])
    ax.grid(alpha=0.3)
    return ax


def _binding(solution: Solution, bounds: bool) -> tuple[np.ndarray, np.ndarray]:
    """The names of the limits, and for each limit and case whether it binds."""
    multipliers, solved = solution.multipliers, solution.success
    entries = named_entries(multipliers.ineq, "ineq", 1)
    values = list(named_entries(solution.ineq, "ineq", 1).values())
    for side in ("lower", "upper") if bounds else ():
        named = named_entries(getattr(multipliers, side), "x", 1)
        entries |= {f"{name} at {side}": z for name, z in named.items()}
        values += named_entries(solution.x, "x", 1).values()
    y, sizes = (
        np.where(solved, np.reshape(part, (-1, len(solved))), 0)
        for part in (list(entries.values()), np.abs(values))
    )
    largest = y.max(1, keepdims=True)
    objective = np.max(np.abs(solution.objective[solved]), initial=0)
    floor = 1e-6 * max(np.max(y, initial=0), 1e-3 * objective)
    # A multiplier per pascal is tiny, but its product with the constraint's range is not.
    effect = largest * np.max(sizes, 1, keepdims=True, initial=0, where=np.isfinite(sizes))
    binding = y > np.maximum(1e-4 * largest, np.where(effect > 1e-4 * objective, 0, floor))
    return np.array(list(entries), str), binding


def active_map(study: Study, *, bounds: bool = True, ax: Axes | None = None) -> Axes:
    """Which inequalities, and with `bounds` which bounds, bind over a grid with two axes.

    Those are the study's own, if it was made with `active=True`. Otherwise a constraint binds
    where its multiplier is above 1e-4 of its largest in the study, and that largest is not itself
    negligible. The commonest sets get a colour each.
    """
    solved, (names, binding) = study.solution.success, _binding(study.solution, bounds)
    if study.active is not None:
        binding = np.array([study.active.get(name, solved & False) for name in names])
    always = binding[:, solved].all(1)
    sets, which, counts = np.unique(
        binding[:, solved].T, axis=0, return_inverse=True, return_counts=True
    )
    order = np.argsort(-counts)[: len(COLOURS) - 2]
    ranks = np.full(len(sets), len(order))
    ranks[order] = np.arange(len(order))
    values = np.full(len(study), np.nan)
    values[solved] = ranks[which.ravel()]

    colours = [*COLOURS[: len(order)], "0.6"]
    ax, _ = _mesh(study, values, ax, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(order) + 0.5)
    labels = [", ".join(names[sets[i] & ~always]) or "none" for i in order] + ["other sets"] * (
        len(sets) > len(order)
    )
    title = "binding" + (f", besides {always.sum()} that always do" if always.any() else "")
    patches = [
        Patch(color=colour, label=label) for colour, label in zip(colours, labels, strict=False)
    ]
    ax.legend(
        handles=patches, title=title, loc="upper center", bbox_to_anchor=(0.5, -0.18), fontsize=9
    )
    return ax
