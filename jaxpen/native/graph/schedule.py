"""Turn a graph into instructions on numbered slots."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..llvm.translate import Compiled
from . import passes
from .builder import Graph, Numbers, numbers
from .opcodes import Op


class Nested(NamedTuple):
    """A region's code: arrays of instructions, and inner regions."""

    is_loop: bool
    guard: int
    """A slot."""
    parts: list


@dataclasses.dataclass(frozen=True)
class Schedule:
    """An instruction is a row, as `passes.allocate` writes it."""

    code: Nested
    slot: Numbers
    """For each live node."""
    slots: int
    constants: Numbers
    """The nodes in the slots that follow the tables."""
    operations: int


@functools.cache
def _kernels() -> Compiled:
    names = "read_from place fuse link_readers sequence group find_last_reads allocate"
    return Compiled(*(getattr(passes, name) for name in names.split()))


def _region_tree(graph: Graph) -> passes.Regions:
    parent = numbers([region.parent for region in graph.regions])
    depth = np.zeros_like(parent)
    for i in range(1, len(parent)):
        depth[i] = depth[parent[i]] + 1
    return passes.Regions(
        parent=parent,
        depth=depth,
        is_loop=numbers([region.is_loop for region in graph.regions]),
        end=numbers([region.end for region in graph.regions]),
        first_child=numbers(np.cumsum([0, *np.bincount(parent[1:], minlength=len(parent))])),
        children=numbers(np.argsort(parent[1:], kind="stable") + 1),
    )


class Scheduler:
    """Places and fuses at once, which rewrites the graph. `finish` then orders the nodes."""

    def __init__(self, graph: Graph, results: Numbers):
        self._graph, self._run = graph, _kernels()
        # A record's fields are typed as addresses, but here they are the NumPy arrays.
        self._tree: Any = _region_tree(graph)
        self._words = words = graph.words[: len(graph)]
        uses, self._live = self._find_live(results)
        guards = [(graph.regions[i].guard, graph.regions[i].parent) for i in self._live]
        self._kept = np.append(results, numbers([guard for guard, _ in guards]))

        def unset(fill: int = -1, times: int = 1) -> Numbers:
            return np.full(times * len(words) + 1, fill, np.int32)

        work: Any = passes.Work(words=words, count=len(words), uses=uses, readers=0)
        self._work = work
        work.region, work.segment, work.position, work.slot = (unset() for _ in range(4))
        work.scratch, work.links, work.first_reader = unset(), unset(), unset(0)
        work.region[results] = 0
        for guard, parent in guards:
            self._run[passes.read_from](work, self._tree, guard, parent)
        self._run[passes.place](work, self._tree)
        self._run[passes.fuse](work)
        work.segment[:-1][uses == 0] = -1
        calls = words[(uses > 0) & (words[:, 3] == Op.CALL), 2]
        self.scalar_functions = np.unique(words[calls, 0]).tolist()
        self.operations = int(np.count_nonzero(work.segment >= 0))

    def _find_live(self, results: Numbers) -> tuple[Numbers, list[int]]:
        """The uses of each node, and the regions that matter, whose guards are then needed."""
        live: list[int] = []
        while True:
            guards = numbers([self._graph.regions[i].guard for i in live])
            uses = self._graph.uses(np.append(results, guards))
            marks = self._words[(uses > 0) & np.isin(self._words[:, 3], (Op.VARIABLE, Op.EXPORT))]
            found = np.unique(marks[:, 2]).tolist()
            if found == live:
                return uses, live
            live = found

    def _layout(self, region: int) -> Iterator[int | tuple[int, list]]:
        """A region's segments by number, and its inner regions with theirs."""
        first, last = self._tree.first_child[region : region + 2]
        for k in range(first, last):
            yield 2 * region + k
            yield (child := int(self._tree.children[k])), list(self._layout(child))
        yield from (2 * region + last, 2 * region + last + 1)

    def finish(self, window: int) -> Schedule:
        """Within each `window` of instructions, gather equal opcodes. Zero gathers nothing."""
        work, run, words = self._work, self._run, self._words
        work.readers = np.empty(3 * self.operations + 1, np.int32)
        work.order = np.empty(self.operations + 1, np.int32)
        run[passes.link_readers](work)
        members = np.flatnonzero(work.segment >= 0)
        members = numbers(members[np.argsort(work.segment[members], kind="stable")])
        ends = np.cumsum(
            [0, *np.bincount(work.segment[members], minlength=3 * len(self._tree.end))]
        )
        code = np.zeros((self.operations, 6), np.int32)

        def arrange(layout: list) -> list:
            parts: list = []
            for item in layout:
                if isinstance(item, tuple):
                    parts.append((item[0], arrange(item[1])))
                    continue
                start, count = work.size, ends[item + 1] - ends[item]
                run[passes.sequence](work, members[ends[item] :], count)
                for first in range(start, work.size, window) if window else ():
                    run[passes.group](work, first, min(first + window, work.size))
                parts.append(code[start : work.size])
            return parts

        arranged = arrange(list(self._layout(0)))
        leaves = np.flatnonzero((work.uses > 0) & (words[:, 3] < Op.ALIAS))
        leaves = leaves[np.argsort(words[leaves, 3] > Op.WHOLE, kind="stable")]
        work.slot[leaves] = self._graph.table_size + np.arange(len(leaves))
        work.scratch.fill(-1)
        work.scratch[self._kept[work.segment[self._kept] >= 0]] = self.operations
        run[passes.find_last_reads](work, self._tree)
        slots = run[passes.allocate](work, self._graph.table_size + len(leaves), code)
        aliases = np.flatnonzero(words[:, 3] == Op.ALIAS)
        work.slot[aliases] = work.slot[words[aliases, 0]]
        constants = leaves[words[leaves, 3] <= Op.WHOLE]
        root = Nested(False, 0, self._nested(arranged))
        return Schedule(root, work.slot, slots, constants, self.operations)

    def _nested(self, arranged: list) -> list:
        parts: list = []
        for part in arranged:
            if not isinstance(part, tuple):
                # An assignment whose value was computed in place is left with nothing to do.
                parts.append(part[part[:, 0] != Op.ASSIGN])
            elif part[0] in self._live:
                region = self._graph.regions[part[0]]
                guard = int(self._work.slot[region.guard])
                parts.append(Nested(region.is_loop, guard, self._nested(part[1])))
            else:
                parts += self._nested(part[1])
        return parts
