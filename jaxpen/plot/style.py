"""What the pictures share."""

import itertools
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442"]
_DASHES = ["-", "--", "-.", ":"]


def labelled(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def curves(ax: Axes, x: Any, by_label: Mapping[str, Any], **style: Any) -> Axes:
    """A curve for each label, told apart by both colour and dashes."""
    looks = zip(itertools.cycle(COLOURS), itertools.cycle(_DASHES))
    for (label, y), (colour, dashes) in zip(by_label.items(), looks, strict=False):
        ax.plot(x, y, label=label, color=colour, linestyle=dashes, **style)
    ax.grid(alpha=0.3)
    if len(by_label) > 1:
        ax.legend()
    return ax
