"""One solve, iteration by iteration."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..lab.comparison import HessianComparison
from ..modelling.problem import Problem
from ..modelling.tracing import model_at
from ..modelling.trees import named_entries
from ..results.solution import History, Solution
from .style import COLOURS, curves, labelled


def _history(solution: Solution) -> History:
    if solution.history is None or np.ndim(solution.status):
        raise ValueError("This picture needs one solution from `solve(..., history=True)`.")
    return jax.tree.map(
        lambda rows: np.asarray(rows)[: int(solution.stats.iterations) + 1], solution.history
    )


def _along(ax: Axes | None, ylabel: str, by_label: dict[str, Any]) -> Axes:
    ax = labelled(ax, "iteration", ylabel)
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    shown = {
        label: np.where(np.asarray(values) > 0, values, np.nan)
        for label, values in by_label.items()
    }
    return curves(ax, np.arange(len(next(iter(shown.values())))), shown, marker=".")


def convergence(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The residuals of the optimality test. Exact zeros leave gaps."""
    return _along(ax, "relative residual", dict(vars(_history(solution).kkt)))


def hessian_error(comparisons: HessianComparison, *, ax: Axes | None = None) -> Axes:
    """The approximate Hessian's errors, from `lab.compare_along`."""
    errors = {
        "Frobenius": comparisons.relative_error,
        "spectral": comparisons.spectral_error,
        "on the tangent space": comparisons.tangent_error,
    }
    return _along(ax, "relative error of the Hessian", errors)


def conditioning(comparisons: HessianComparison, *, ax: Axes | None = None) -> Axes:
    """Both Hessians' condition numbers, from `lab.compare_along`."""
    return _along(
        ax,
        "condition number",
        {"exact": comparisons.exact_condition, "approximate": comparisons.approximate_condition},
    )


def landscape(
    problem: Problem,
    solution: Solution,
    args: PyTree = None,
    *,
    limits: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """For two variables: contours, the infeasible region in grey, and the path with its stages.

    `limits` is `((left, right), (bottom, top))`; by default it frames the path.
    """
    history = _history(solution)
    entries = named_entries(history.x, "x", 1)
    if len(entries) != 2:
        raise ValueError(f"A landscape needs 2 variables, but this problem has {len(entries)}.")
    path = np.array(list(entries.values()))
    if limits is None:
        margin = 0.4 * max(np.ptp(path, axis=1).max(), 1e-3)
        limits = np.stack([path.min(1) - margin, path.max(1) + margin], 1)
    model, _ = model_at(problem, solution.x, args)
    grid = np.meshgrid(*(np.linspace(low, high, 200) for low, high in limits))
    points = jnp.asarray(np.stack(grid, -1).reshape(-1, 2), model.dtype)
    objective, rows, slacks = jax.vmap(
        lambda x: (
            model.objective(model.clip(x)),
            model.constraints(model.clip(x)),
            model.bound_slacks(x),
        )
    )(points)
    slack = (
        np.min(np.hstack([rows[:, model.is_ineq], slacks.reshape(-1, 4)]), 1)
        .clip(-1e30, 1e30)
        .reshape(grid[0].shape)
    )

    ax = labelled(ax, *entries)
    levels = np.unique(np.nanquantile(objective, np.linspace(0.02, 0.98, 10)))
    contours = ax.contour(
        *grid, objective.reshape(slack.shape), levels, colors="0.45", linewidths=0.7
    )
    ax.clabel(contours, fmt="%.3g", fontsize=8)
    if np.any(slack < 0):
        ax.contourf(*grid, slack, [-np.inf, 0], colors="0.87")
        ax.fill([], [], color="0.87", label="infeasible")
    for number, row in enumerate(np.asarray(rows).T[~model.is_ineq]):
        ax.contour(*grid, row.reshape(slack.shape), [0], colors=COLOURS[2])
        ax.plot([], [], color=COLOURS[2], label=None if number else "equality")
    stage_ends = np.append(np.diff(history.stage) != 0, True)
    ax.plot(*path, ".-", color=COLOURS[0], label="iterations")
    ax.plot(*path[:, stage_ends], "o", color=COLOURS[1], fillstyle="none", label="ends of stages")
    ax.plot(*path[:, -1], "*", color="black", markersize=11, label="solution")
    ax.legend(fontsize=8)
    return ax
