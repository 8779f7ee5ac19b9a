"""Find the groups that repeat, stage after stage, so that they can be one `scan`.

A simulation that a modeller has unrolled is deep and narrow. JAX would take minutes to trace
its thousands of small groups, and again for each derivative.
"""

import collections
from typing import NamedTuple

import numpy as np

from .schedule import Group, Schedule

# A loop must have so many turns, and save so many groups, to pay for its own tracing.
_FEWEST_TURNS, _FEWEST_SAVED = 4, 40
# So many later groups that are like a first one are tried as the start of its second turn.
_MOST_TRIES = 256


class Feed(NamedTuple):
    """An array that a loop's body reads."""

    inside: np.ndarray
    """Its places in the body."""
    outside: np.ndarray
    """Where it comes from. If that changes, there is a row for each turn."""
    renewed: np.ndarray | None
    """If it is carried, the places in the body of its next value."""


class Loop(NamedTuple):
    body: list[Group]
    """Its places count from zero: the results of one turn, then the feeds."""
    feeds: list[Feed]
    results: list[tuple[np.ndarray, np.ndarray]]
    """Of each group that is read after the loop: its places in the body, and those of each turn."""
    turns: int
    places: int


def with_loops(schedule: Schedule) -> list[Group | Loop]:
    groups, numbers = schedule.groups, dict[tuple, int]()
    signatures = [
        numbers.setdefault((op, data, *(array.shape for array in operands)), len(numbers))
        for op, data, operands, _ in groups
    ]
    alike = collections.defaultdict[int, collections.deque](collections.deque)
    last_reader = np.zeros(len(schedule.degrees), int)
    for k, group in enumerate(groups):
        alike[signatures[k]].append(k)
        for array in group.operands:
            last_reader[array] = k
    last_reader[schedule.outputs] = len(groups)

    def loop_at(first: int) -> Loop | None:
        later = alike[signatures[first]]
        while later and later[0] <= first:
            later.popleft()
        for second, _ in zip(later, range(_MOST_TRIES), strict=False):
            period, end = second - first, second
            while end < len(groups) and signatures[end] == signatures[end - period]:
                end += 1
            if _pays(period, turns := (end - first) // period):
                table = _wiring(groups[first : first + turns * period], period)
                if _pays(period, len(table)):
                    end = first + len(table) * period
                    return _loop(groups[first:second], table, schedule.degrees, last_reader >= end)
        return None

    steps, first = list[Group | Loop](), 0
    while first < len(groups):
        steps.append(loop := loop_at(first) or groups[first])
        first += loop.turns * len(loop.body) if isinstance(loop, Loop) else 1
    return steps


def _pays(period: int, turns: int) -> bool:
    return turns >= _FEWEST_TURNS and (turns - 1) * period >= _FEWEST_SAVED


def _wiring(groups: list[Group], period: int) -> np.ndarray:
    """The places that each turn reads, for as long as the turns are wired alike.

    An operand is a result of the same turn, one of the turn before, or from before the loop.
    """
    start = groups[0].results[0]
    size, rows = groups[period].results[0] - start, list[np.ndarray]()
    for turn, first in enumerate(range(0, len(groups), period)):
        row = np.concatenate(
            [a.ravel() for g in groups[first : first + period] for a in g.operands]
        )
        if turn:
            second = rows[1] if turn > 1 else row
            current = (rows[0] >= start) | (second >= start + size)
            repeats = np.where(second >= start, row == second + (turn - 1) * size, row < start)
            if not np.all(
                np.where(current, (rows[0] >= start) & (row == rows[0] + turn * size), repeats)
            ):
                break
        rows.append(row)
    return np.array(rows)


def _loop(first: list[Group], table: np.ndarray, degrees: np.ndarray, later: np.ndarray) -> Loop:
    """From the groups of the first turn, the `_wiring`, and which places are read later."""
    start = first[0].results[0]
    size, fed = first[-1].results[-1] + 1 - start, table[0] < start
    columns, which = np.unique(table[:, fed], axis=1, return_inverse=True)
    inside = table[0] - start
    inside[fed] = size + which.ravel()

    carried, fixed = columns[1] >= start, np.all(columns == columns[:1], 0)
    kinds = np.stack([carried, fixed, degrees[columns].max(0)])
    feeds = []
    for kind in np.unique(kinds, axis=1).T:
        own = np.flatnonzero(np.all(kind == kinds.T, 1))
        outside = columns[0, own] if kind[0] or kind[1] else columns[:, own]
        feeds.append(Feed(size + own, outside, columns[1, own] - start if kind[0] else None))

    body, results, taken = [], [], 0
    for group in first:
        operands = []
        for array in group.operands:
            operands.append(inside[taken : taken + array.size].reshape(array.shape))
            taken += array.size
        body.append(group._replace(operands=operands, results=group.results - start))
        every = group.results + size * np.arange(len(table))[:, None]
        if later[every].any():
            results.append((body[-1].results, every))
    return Loop(body, feeds, results, len(table), size + columns.shape[1])
