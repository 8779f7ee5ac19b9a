"""Penalty functions against the constraint's value."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from matplotlib.axes import Axes

from ..penalties import AbstractPenalty
from .style import curves, labelled


def _by_shape(phi: Any, shapes: Sequence[Any] | None) -> dict[str, Any]:
    if shapes is None:
        return {type(phi).__name__: phi}
    return {
        (shape if isinstance(shape, str) else f"A = {shape:.3g}"): dataclasses.replace(
            phi, shape=shape
        )
        for shape in shapes
    }


def _axis(
    phi: Any, ax: Axes | None, ylabel: str, span: tuple[float, float]
) -> tuple[Axes, Any, Any]:
    ax = labelled(ax, "c / c0" if hasattr(phi, "c0") else "c", ylabel)
    ax.axvspan(span[0], 0, color="0.93", zorder=0)  # The infeasible side.
    ratios = jnp.linspace(*span, 400)
    return ax, ratios, ratios * getattr(phi, "c0", 1)


def penalty(
    phi: AbstractPenalty,
    shapes: Sequence[Any] | None = None,
    *,
    span: tuple[float, float] = (-1, 3),
    ax: Axes | None = None,
) -> Axes:
    """`phi` against `c / c0`, once for each value or rule in `shapes`."""
    ax, ratios, c = _axis(phi, ax, "penalty", span)
    return curves(
        ax, ratios, {label: shaped(c) for label, shaped in _by_shape(phi, shapes).items()}
    )


def error_term(
    phi: AbstractPenalty,
    shapes: Sequence[Any] | None = None,
    *,
    span: tuple[float, float] = (-1, 3),
    ax: Axes | None = None,
) -> Axes:
    """A variable penalty's error term, the weight of the Hessian that Prasad drops."""
    ax, ratios, c = _axis(phi, ax, "error term", span)
    ax.axhline(0, color="0.5", linewidth=0.8)
    return curves(
        ax,
        ratios,
        {label: shaped.error_term(c) for label, shaped in _by_shape(phi, shapes).items()},
    )
