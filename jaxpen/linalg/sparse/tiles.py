"""The sparse `L D L^T` in array operations, which any device runs.

The columns are cut into sets of at most `side`, so that the factor is a sparse matrix of square
tiles. One `scan` runs the tree of those sets from its leaves, a level at a time. A diagonal tile
holds `L` below its diagonal and `D` on it, and any other tile holds `L D`.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from ...control_flow import varying_like
from ..patterns import Indices, pairs_within
from . import symbolic
from .ordering import Finder, Ordered, kernels

Stack = Float[Array, "tiles side side"]
# A step of the scan costs as much as so many multiplications: on a CPU, and on an accelerator,
# where it launches about ten kernels of some microseconds each for thousands of problems.
_STEP_COST = {False: 1000, True: 100_000}
# On a CPU, tiles pay once a column has about so many entries for each of their rows. They are also
# needed past so many multiplications, each of which would otherwise take four indices.
_ENTRIES_FOR_SIDE, _MOST_UNTILED = 10, 10_000_000
_SIDES, _PARALLEL_SIDE = (8, 16, 32), 32
_MOST_UNROLLED = 4


def _side_on_cpu(ordered: Ordered) -> int:
    column = 2 * ordered.work / ordered.entries
    least = 1 if ordered.work <= _MOST_UNTILED else _SIDES[0]
    return max([least, *(side for side in _SIDES if _ENTRIES_FOR_SIDE * side <= column)])


def _schedule(levels: Sequence[Indices], costs: Sequence[int], step_cost: int) -> list[Indices]:
    """Cut phases of work into steps, each of which has a fixed number of items from every phase.

    `levels` has the level of each item of each phase. A phase of a level may begin in the step in
    which the phase before it ends. Each result numbers a phase's items; -1 is none.
    """
    count = 1 + max(int(level.max(initial=0)) for level in levels)
    sizes = np.stack([np.bincount(level, minlength=count) for level in levels])

    def spans(widths: Sequence[int]) -> np.ndarray:
        return np.maximum(-(-sizes // np.array(widths)[:, None]) - 1, 0)

    options = [{max(-(-int(row.max()) // 3**k), 1) for k in range(9)} for row in sizes]
    widths = min(
        itertools.product(*map(sorted, options)),
        key=lambda widths: (spans(widths).sum() + count) * (step_cost + np.dot(widths, costs)),
    )
    extra = spans(widths)
    begin, results = np.cumsum(extra.sum(0) + 1) - extra.sum(0) - 1, []
    for level, size, width, own in zip(levels, sizes, widths, extra, strict=True):
        order, steps = np.argsort(level, kind="stable"), np.full((extra.sum() + count) * width, -1)
        steps[(begin * width - np.cumsum(size) + size)[level[order]] + np.arange(len(order))] = (
            order
        )
        results.append(steps.reshape(-1, width))
        begin = begin + own
    return results


def _at(steps: Indices, *columns: tuple[Indices, Any]) -> Indices:
    """For each column of the items, and its value in an empty place: that of each step."""
    return np.stack([np.append(values, spare)[steps] for values, spare in columns], 1).astype(
        np.int32
    )


def _get(array: Array, places: Array | Indices) -> Array:
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _put(array: Array, places: Array | Indices, values: Array, how: str = "set") -> Array:
    update = getattr(array.at[places], how)
    return update(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _diagonals(tiles: Stack) -> Float[Array, "tiles side"]:
    return jnp.sum(jnp.where(np.eye(tiles.shape[-1], dtype=bool)[None], tiles, 0), -1)


def _eliminated(tiles: Stack, definite: bool) -> Stack:
    """Each tile's own `L D L^T`. One that should be positive and is not may give NaN."""
    side = tiles.shape[-1]
    if definite:
        lower = jax.lax.linalg.cholesky(tiles, symmetrize_input=False)
        roots = _diagonals(lower)[:, None]
        return lower * jnp.where(np.eye(side, dtype=bool)[None], roots, 1 / roots)

    def eliminate(k: Array, tiles: Stack) -> Stack:
        column, later = tiles[:, :, k], (jnp.arange(side) > k)[None]
        multiples = jnp.where(later, column / column[:, k, None], column)[..., None]
        rest = jnp.where(later[:, None], tiles - multiples * column[:, None], tiles)
        return jnp.where((jnp.arange(side) == k)[None, None], multiples, rest)

    return jax.lax.fori_loop(0, side, eliminate, tiles)


_unit_solve = functools.partial(jax.lax.linalg.triangular_solve, lower=True, unit_diagonal=True)


class Tiles:
    def __init__(self, graph: sparse.csr_array, orders: Sequence[Ordered], definite: bool):
        """Only the size is found at once. Most solves run natively, and never need the rest."""
        self._definite, parallel = definite, jax.default_backend() != "cpu"
        self._parallel = parallel
        self._step_cost, n = _STEP_COST[parallel], graph.shape[0]
        best = min(orders, key=lambda o: o.work + self._step_cost * int(o.heights()[-1]))
        self.side = side = _PARALLEL_SIDE if parallel else _side_on_cpu(best)

        leader, level, spare = np.zeros((3, n + 1), np.int32)
        kernels()[symbolic.gather_subtrees](best.tree, side, leader, level, spare)
        sets = np.unique(leader[:-1], return_inverse=True)[1]
        members = np.argsort(sets, kind="stable")
        within = np.arange(n) - np.searchsorted(sets[members], sets[members])
        self._place = np.empty(n, np.int32)
        """Of each of the matrix's rows, among the sets laid end to end."""
        self._place[best.order[members]] = side * sets[members] + within
        self._sets = count = int(sets.max()) + 1
        belongs = sparse.csr_array((np.ones(n, bool), (np.arange(n), self._place // side)))
        self._ordered: Any = best
        if side > 1:
            self._ordered = Ordered.of((belongs.T @ graph @ belongs).tocsr(), np.arange(count))
        self.size: int = (self._ordered.entries + 2) * side**2
        """Of the factor. An identity and a tile of zeros serve the empty places of a step."""

    @functools.cached_property
    def _pattern(self) -> tuple[Indices, Indices, Indices, Finder]:
        """The row and the column of each tile, and the diagonal tile of each column."""
        rows, heights = self._ordered.rows_of(np.arange(self._sets))
        columns = np.repeat(np.arange(self._sets), heights)
        return rows, columns, np.cumsum(heights) - heights, Finder(rows, heights)

    def _steps(self, with_updates: bool) -> list:
        (rows, columns, diagonal, find), side = self._pattern, self.side
        level, below = self._ordered.heights()[:-1], np.flatnonzero(rows != columns)
        (identity, zero), none = len(rows) + np.arange(2), self._sets
        pivots = level, [(diagonal, identity), (np.arange(none), none)]
        own = columns[below]
        panels = (
            level[own],
            [(below, zero), (diagonal[own], identity), (rows[below], none), (own, none)],
        )
        phases = [pivots, panels] if side > 1 else [] if with_updates else [panels]
        if with_updates:
            a, b = (below[k] for k in pairs_within(own))
            targets = (find(rows[b], rows[a]), zero)
            phases.append(
                (
                    level[columns[a]],
                    [targets, (a, zero), (b, zero), (diagonal[columns[a]], identity)],
                )
            )
        costs = [side ** (2 + with_updates)] * len(phases)
        steps = _schedule([levels for levels, _ in phases], costs, self._step_cost)
        return [_at(own, *items) for own, (_, items) in zip(steps, phases, strict=True)]

    @functools.cached_property
    def _solve_steps(self) -> list:
        return self._steps(with_updates=False)

    @functools.cached_property
    def _factor_steps(self) -> list:
        return self._steps(with_updates=True)

    def _run(self, step: Callable, carry: Array, steps: list, reverse: bool = False) -> Array:
        """A `scan`. On an accelerator a short one is unrolled, so that its empty places vanish."""
        if not self._parallel or len(steps[0]) > _MOST_UNROLLED:
            return jax.lax.scan(lambda *a: (step(*a), None), carry, steps, reverse=reverse)[0]
        for phases in list(zip(*steps, strict=True))[:: -1 if reverse else 1]:
            carry = step(carry, [own[:, own[0] < len(self._pattern[0])] for own in phases])
        return carry

    def _pivots(self, factor: Array) -> Float[Array, "sets side"]:
        side, diagonal = self.side, np.append(self._pattern[2], len(self._pattern[0]))
        return _get(
            factor, (diagonal[:, None] * side**2 + np.arange(side) * (side + 1)).astype(np.int32)
        )

    def factorise(self, places: tuple[Indices, Indices], entries: Array) -> tuple[Array, Array]:
        """The pivots in the matrix's order, and the factor. `places` are those of the entries."""
        side, (rows, _, diagonal, find) = self.side, self._pattern
        low, high = np.sort(self._place[np.stack(places)], 0)
        targets = (find(low // side, high // side) * side + high % side) * side + low % side
        # A row that a set lacks is one of the identity.
        absent = np.setdiff1d(np.arange((self._sets + 1) * side), self._place)
        ones = np.append(diagonal, len(rows))[absent // side] * side**2 + absent % side * (side + 1)
        values = jnp.concatenate([entries, jnp.ones(len(ones), entries.dtype)])
        tiles = _put(
            jnp.zeros(self.size, entries.dtype), np.append(targets, ones).astype(np.int32), values
        )

        def step(tiles: Stack, phases: list[Array]) -> Stack:
            if side > 1:
                (own, _), (panel, pivot, _, _), _ = phases
                tiles = _put(tiles, own, _eliminated(_get(tiles, own), self._definite))
                solved = _unit_solve(_get(tiles, pivot), _get(tiles, panel), transpose_a=True)
                tiles = _put(tiles, panel, solved)
            target, *others = phases[-1]
            a, b, pivot = (_get(tiles, places) for places in others)
            a *= -1 / _diagonals(pivot)[:, None]
            return _put(tiles, target, a * b if side == 1 else a @ b.mT, "add")

        factor = self._run(step, tiles.reshape(-1, side, side), self._factor_steps).ravel()
        return _get(self._pivots(factor).ravel(), self._place), factor

    def substitute(self, factor: Array, right: Array) -> Array:
        side, per_pivot = self.side, 1 / self._pivots(factor)
        tiles = factor[: self.size].reshape(-1, side, side)

        def within(x: Array, phases: list[Array], transposed: bool) -> Array:
            if side == 1:
                return x
            tile, own = phases[0]
            part = _get(x, own)[..., None]
            part = _unit_solve(_get(tiles, tile), part, left_side=True, transpose_a=transposed)
            return _put(x, own, part[..., 0])

        def down(x: Array, phases: list[Array]) -> Array:
            x, (tile, _, row, column) = within(x, phases, False), phases[-1]
            known = _get(x, column) * _get(per_pivot, column)
            return _put(x, row, -jnp.sum(_get(tiles, tile) * known[:, None], 2), "add")

        def up(x: Array, phases: list[Array]) -> Array:
            tile, _, row, column = phases[-1]
            change = jnp.sum(_get(tiles, tile) * _get(x, row)[..., None], 1) * _get(
                per_pivot, column
            )
            return within(_put(x, column, -change, "add"), phases, True)

        sources = np.full(per_pivot.size, len(right), np.int32)
        sources[self._place] = np.arange(len(right))
        x = varying_like(_get(jnp.pad(right, (0, 1)), sources).reshape(per_pivot.shape), factor)
        x = self._run(down, x, self._solve_steps) * per_pivot
        return _get(self._run(up, x, self._solve_steps, reverse=True).ravel(), self._place)
