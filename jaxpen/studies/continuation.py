"""Follow a branch of solutions: each case starts from the last one solved along an axis."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..control_flow import select
from ..results.solution import Solution
from ..results.status import Status, is_solved
from .blocks import Blocks
from .cases import Cases
from .workers import Arrays


def lines_along(cases: Cases, name: Any) -> np.ndarray:
    """The numbers of the cases, with a row for each line along the axis that has this parameter."""
    axes = [k for k, axis in enumerate(cases.axes) if isinstance(name, str) and name in axis]
    if not axes:
        raise ValueError(
            f"`continuation` must name a swept parameter, one of {', '.join(cases.parameters)}; "
            f"not {name!r}."
        )
    numbers = np.moveaxis(np.arange(cases.size).reshape(cases.shape), axes[0], -1)
    return numbers.reshape(-1, numbers.shape[-1])


class Follower:
    """Solves some lines side by side, in one compiled call."""

    def __init__(self, blocks: Blocks):
        self._blocks, self._compiled = blocks, eqx.filter_jit(self._follow)

    def solve(self, lines: np.ndarray) -> Arrays:
        """The results have the two axes of `lines`."""
        blank = self._blocks.restored(self._blocks.empty(len(lines)))[0]
        none = dataclasses.replace(blank, status=blank.status + int(Status.stalled))
        found = self._compiled(none, self._blocks.columns(lines.T))
        return [np.asarray(leaf).swapaxes(0, 1) for leaf in jax.tree.leaves(found)]

    def _follow(self, none: Solution, columns: dict) -> tuple[Solution, dict]:
        def step(last: Solution, own: dict) -> tuple:
            results = self._blocks.traced(own, last, False)
            solved = is_solved(results[0].status)
            return jax.vmap(select)(solved, results[0], last), results

        return jax.lax.scan(step, none, columns)[1]
