"""Turn a graph into instructions on numbered slots."""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ...jit.translate import Compiled
from ..instructions.opcodes import Field, Op
from ..instructions.writer import HELPERS
from ..ir.graph import NODE, PROBLEMS, Graph, Numbers, small
from . import latency, passes
from .code import SCALAR_COLUMNS, Nested

# The instructions among which calls are gathered.
_CALL_WINDOW = 1024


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
    order: Numbers
    """The node of each instruction."""


@functools.cache
def _kernels() -> Compiled:
    names = "read_from place fuse link_readers sequence group find_last_reads allocate"
    entries = [getattr(passes, name) for name in names.split()]
    return Compiled(*entries, latency.gather_calls, latency.interleave)


def _region_tree(graph: Graph) -> passes.Regions:
    parent = small([region.parent for region in graph.regions])
    depth = np.zeros_like(parent)
    for i in range(1, len(parent)):
        depth[i] = depth[parent[i]] + 1
    return passes.Regions(
        parent=parent,
        depth=depth,
        is_loop=small([region.is_loop for region in graph.regions]),
        end=small([region.end for region in graph.regions]),
        first_child=small(np.cumsum([0, *np.bincount(parent[1:], minlength=len(parent))])),
        children=small(np.argsort(parent[1:], kind="stable") + 1),
    )


class Scheduler:
    """Places and fuses at once, which rewrites the graph. `finish` then orders the nodes."""

    def __init__(self, graph: Graph, results: Numbers, lengths: np.ndarray | None = None):
        """`lengths` are those of a rolled graph's nodes."""
        self._graph, self._run, self._lengths = graph, _kernels(), lengths
        results = results & NODE
        # A record's fields are typed as addresses, but here they are the NumPy arrays.
        self._tree: Any = _region_tree(graph)
        self._words = words = graph.words[: len(graph)]
        uses, self._live = self._find_live(results)
        guards = [(graph.regions[i].guard, graph.regions[i].parent) for i in self._live]
        self._kept = np.append(results, small([guard for guard, _ in guards]))

        def unset(fill: int = -1, times: int = 1) -> Numbers:
            return np.full(times * len(words) + 1, fill, np.int32)

        work: Any = passes.Work(words=words, count=len(words), uses=uses, readers=0)
        self._work = work
        work.region, work.segment, work.position, work.slot = (unset() for _ in range(4))
        work.scratch, work.links, work.first_reader = unset(), unset(), unset(0)
        work.region[results] = PROBLEMS
        for guard, parent in guards:
            self._run[passes.read_from](work, self._tree, guard, parent)
        self._run[passes.place](work, self._tree)
        self._run[passes.fuse](work)
        work.segment[:-1][uses == 0] = -1
        calls = words[(uses > 0) & (words[:, Field.OP] == Op.CALL), Field.C]
        self.scalar_functions = np.unique(words[calls, Field.A]).tolist()
        self.operations = int(np.count_nonzero(work.segment >= 0))

    def _find_live(self, results: Numbers) -> tuple[Numbers, list[int]]:
        """The uses of each node, and the regions that matter, whose guards are then needed."""
        live = [PROBLEMS]
        while True:
            guards = small([self._graph.regions[i].guard for i in live])
            uses = self._graph.uses(np.append(results, guards))
            marks = self._words[
                (uses > 0) & np.isin(self._words[:, Field.OP], (Op.VARIABLE, Op.EXPORT))
            ]
            found = np.union1d(marks[:, Field.REGION], [PROBLEMS]).tolist()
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

    def finish(self, window: int, called: Collection[int] = ()) -> Schedule:
        """Within each `window` of instructions, gather equal opcodes. Zero gathers nothing.

        Or, if some opcodes are `called`, order the rest for straight-line code. Those get arrays
        of instructions to themselves.
        """
        work, run, words = self._work, self._run, self._words
        work.readers = np.empty(3 * self.operations + 1, np.int32)
        work.order = np.empty(self.operations + 1, np.int32)
        run[passes.link_readers](work)
        members = np.flatnonzero(work.segment >= 0)
        members = small(members[np.argsort(work.segment[members], kind="stable")])
        ends = np.cumsum(
            [0, *np.bincount(work.segment[members], minlength=3 * len(self._tree.end))]
        )
        code = np.zeros((self.operations, SCALAR_COLUMNS), np.int32)
        work.kind = self._kinds()
        depth_first, work.stretch = np.empty_like(work.position), np.empty_like(work.order)

        def arrange(layout: list) -> list:
            parts: list = []
            for item in layout:
                if isinstance(item, tuple):
                    parts.append((item[0], arrange(item[1])))
                    continue
                start, count = work.size, ends[item + 1] - ends[item]
                run[passes.sequence](work, members[ends[item] :], count)
                depth_first[work.order[start : work.size]] = np.arange(start, work.size)
                for first in range(start, work.size, window) if window else ():
                    run[passes.group](work, first, min(first + window, work.size))
                cuts = [start, *(self._gather_calls(start, called) if called else []), work.size]
                for first, last in itertools.pairwise(cuts):
                    if called:
                        self._interleave(first, last)
                    work.stretch[first:last] = first
                    parts.append(slice(first, last))
            return parts

        arranged = arrange(list(self._layout(0)))
        leaves = np.flatnonzero((work.uses > 0) & (words[:, Field.OP] < Op.ALIAS))
        leaves = leaves[np.argsort(words[leaves, Field.OP] > Op.WHOLE, kind="stable")]
        work.slot[leaves] = self._graph.table_size + np.arange(len(leaves))
        work.scratch.fill(-1)
        work.scratch[self._kept[work.segment[self._kept] >= 0]] = self.operations
        run[passes.find_last_reads](work, self._tree)
        slots = run[passes.allocate](work, self._graph.table_size + len(leaves), code)
        aliases = np.flatnonzero(words[:, Field.OP] == Op.ALIAS)
        work.slot[aliases] = work.slot[words[aliases, Field.A]]
        constants = leaves[words[leaves, Field.OP] <= Op.WHOLE]
        if self._lengths is not None:
            code = np.column_stack([code, order := work.order[:-1], depth_first[order]])
        root = Nested(False, 0, self._nested(arranged, code))
        return Schedule(root, work.slot, slots, constants, self.operations, work.order[:-1])

    def _gather_calls(self, start: int, apart: Collection[int]) -> list[int]:
        """Reorder the last segment. Returns where the opcodes that stand `apart` begin or end."""
        work, stop = self._work, self._work.size
        order, phases = work.order[start:stop], work.scratch
        called = np.zeros(len(Op), np.int32)
        called[[*apart, *HELPERS]] = 1
        if not called[self._words[order, Field.OP]].any():
            return []
        for first in range(start, stop, _CALL_WINDOW):
            last = min(first + _CALL_WINDOW, stop)
            self._run[latency.gather_calls](work, first, last, called, phases)
        moved = np.lexsort([phases[start:stop], np.arange(len(order)) // _CALL_WINDOW])
        self._reorder(start, order[moved])
        changes = np.diff(small(np.isin(self._words[order, Field.OP], list(apart))))
        return (start + 1 + np.flatnonzero(changes)).tolist()

    def _interleave(self, start: int, stop: int) -> None:
        order = np.empty(stop - start, np.int32)
        self._run[latency.interleave](self._work, start, stop, order)
        self._reorder(start, order)

    def _reorder(self, start: int, order: Numbers) -> None:
        places = np.arange(start, start + len(order))
        self._work.order[places], self._work.position[order] = order, places

    def _kinds(self) -> np.ndarray:
        kinds = self._words[:, Field.OP].copy()
        if self._lengths is not None:
            lengths = self._lengths[: len(kinds)].copy()
            assigned = kinds == Op.ASSIGN
            lengths[assigned] = lengths[self._words[assigned, Field.VARIABLE]]
            vectors = (lengths > 0) & (kinds != Op.BLOCK) & (kinds != Op.EXPORT)
            which = np.unique(lengths[vectors], return_inverse=True)[1]
            kinds[vectors] = len(Op) + which % (passes.KINDS - len(Op))
        return kinds

    def _nested(self, arranged: list, code: np.ndarray) -> list:
        parts: list = []
        for part in arranged:
            if not isinstance(part, tuple):
                parts.append(code[part])
            elif part[0] in self._live:
                region = self._graph.regions[part[0]]
                guard = int(self._work.slot[region.guard])
                parts.append(
                    Nested(region.is_loop, guard, self._nested(part[1], code), region.seldom)
                )
            else:
                parts += self._nested(part[1], code)
        return parts
