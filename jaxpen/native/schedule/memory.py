"""Give each vector a buffer, and turn its instructions into calls of kernels."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...jit.subset import PACK_BYTES
from ..instructions.opcodes import Field, Op, arity
from ..ir.graph import NODE, Numbers
from ..ir.rolled.storage import OWN, At, Listed, Storage
from ..runtime.kernels import KERNELS, strips
from ..runtime.kernels.strips import Kind
from ..runtime.queue import Base
from .code import Column, Kernel, Nested, Run
from .scheduler import Schedule

# The bytes of a strip: long enough to pay for reading an instruction, and short enough that a
# few dozen fit in the L1 cache.
_STRIP = 1024


@dataclasses.dataclass
class _Step:
    """A run of scalar instructions, a run of strips of one length, or one block."""

    rows: np.ndarray
    kind: int
    """Zero, that length, or -1."""
    time: int
    loops: tuple[list[int], ...]
    """The first and last time of each loop around it, outermost first."""


class Allotted(NamedTuple):
    """A vector's slots, and the first and last step that needs them."""

    node: int
    start: int
    size: int
    born: int
    last: int


class Memory:
    """`code` is the schedule's, with `Kernel`s in place of the instructions on vectors."""

    def __init__(self, graph: Storage, schedule: Schedule, results: Numbers):
        self._graph, self._slot, self._steps = graph, schedule.slot, list[_Step]()
        self._words, self._lengths = graph.words, graph.lengths
        steps = self._split(schedule.code, ())
        self._born: dict[int, int] = {}
        self._last: dict[int, int] = {}
        self._find_lifetimes(results)
        self.slots = graph.padded(schedule.slots)
        self._start: dict[int, int] = {}
        self.buffers: list[Allotted] = []
        self._allocate()
        self._scratch, self.tables = self.slots, list[np.ndarray]()
        self._table_starts: dict[int, int] = {}
        self._table_bytes = 0
        self.kernels: set[int] = set()
        self.work = self.fusible = 0
        """The scalar operations of all the code, and the instructions of the runs that are hot."""
        self.code = self._translate(steps)

    def _split(self, code: Nested, loops: tuple[list[int], ...]) -> Nested:
        span, parts = [len(self._steps), 0], list[_Step | Nested]()
        loops = (*loops, span) if code.is_loop else loops
        for part in code.parts:
            if isinstance(part, Nested):
                parts.append(self._split(part, loops))
                continue
            ops, lengths = (
                self._words[part[:, Column.NODE], Field.OP],
                self._kinds(part[:, Column.NODE]),
            )
            kept = (ops != Op.JOIN) & ((ops != Op.EXPORT) | (lengths == 0))
            part, kinds = part[kept], np.where(ops == Op.BLOCK, -1, lengths)[kept]
            firsts = np.flatnonzero((np.diff(kinds, prepend=-2) != 0) | (kinds < 0))
            for rows, kind in zip(np.split(part, firsts)[1:], kinds[firsts].tolist(), strict=True):
                parts.append(step := _Step(rows, kind, len(self._steps), loops))
                self._steps.append(step)
        span[1] = len(self._steps) - 1
        return code._replace(parts=parts)

    def _kinds(self, nodes: Numbers) -> np.ndarray:
        words = self._words[nodes]
        return self._lengths[
            np.where(words[:, Field.OP] == Op.ASSIGN, words[:, Field.VARIABLE], nodes)
        ]

    def _instructions(self, step: _Step) -> Iterator[tuple[int, int, list[int]]]:
        """Of strips: the opcode, the node written and those read, depth first."""
        nodes = step.rows[np.argsort(step.rows[:, Column.DEPTH_FIRST]), Column.NODE]
        for node, (*read, op) in zip(nodes.tolist(), self._words[nodes].tolist(), strict=True):
            yield (Op.COPY, read[1], read[:1]) if op == Op.ASSIGN else (op, node, read[: arity(op)])

    def _accesses(self, step: _Step) -> tuple[list[int], list[int]]:
        """The nodes that it writes, and those that it reads."""
        if step.kind > 0:
            rows = list(self._instructions(step))
            return [row[1] for row in rows], [node for row in rows for node in row[2]]
        words = self._words[step.rows[:, Column.NODE]]
        if step.kind == 0:
            return [], np.unique(words[words[:, Field.OP] == Op.PICK, Field.A]).tolist()
        node = int(step.rows[0, Column.NODE])
        places = (a for call in self._graph.blocks[node].calls for a in call.arguments)
        return [node], [a.node for a in places if isinstance(a, At) and a.node != OWN]

    def _find_lifetimes(self, results: Numbers) -> None:
        born, last, owner = self._born, self._last, self._graph.owner
        for step in self._steps:
            for node in (node for nodes in self._accesses(step) for node in nodes):
                if self._lengths[node]:
                    root = owner(node).node
                    first = born.setdefault(
                        root, -1 if self._words[root, Field.OP] == Op.INPUT else step.time
                    )
                    # What a loop finds on entry must last through all its turns.
                    end = next((end for begin, end in step.loops if begin > first), step.time)
                    last[root] = max(last.get(root, 0), end)
        for node in np.unique(results[self._graph.in_vector(results)] & NODE).tolist():
            born.setdefault(root := owner(node).node, -1)
            last[root] = len(self._steps)

    def _allocate(self) -> None:
        """Buffers of like size are used again, the latest first, since it is still in the cache."""
        graph, free = self._graph, collections.defaultdict[int, list[int]](list)
        ending = collections.defaultdict[int, list[tuple[int, int]]](list)
        time = -1
        for node, born in sorted(self._born.items(), key=lambda pair: pair[1]):
            for ended in range(time, born):
                for size, start in ending.pop(ended, ()):
                    free[size].append(start)
            time, block = born, graph.blocks.get(node)
            if block is not None and isinstance(block.home, int):
                self._start[node] = block.home
            elif block is not None or self._last[node] > born:
                packs = (
                    graph.padded(max(self._lengths[node], block.room if block else 0))
                    // graph.lanes
                )
                grain = 1 << max(int(packs).bit_length() - 4, 0)
                # An odd number of packs keeps buffers out of each other's sets in the cache.
                size = int(-(-packs // grain) * grain | 1) * graph.lanes
                if not free[size]:
                    free[size].append(self.slots)
                    self.slots += size
                self._start[node] = free[size].pop()
                self.buffers.append(Allotted(node, self._start[node], size, born, self._last[node]))
                if born >= 0:
                    ending[self._last[node]].append((size, self._start[node]))

    def slots_of(self, array: Numbers) -> np.ndarray:
        """Negative for an input that is not needed."""
        nodes = array & NODE
        found = np.array(self._slot[nodes], np.int64)
        inside = self._lengths[nodes] > 0
        distinct, which = np.unique(nodes[inside], return_inverse=True)
        starts = np.array([self._address(node) for node in distinct.tolist()], np.int64)[which]
        found[inside] = np.where(starts < 0, -1, starts + (array[inside] >> 32))
        return found

    def _address(self, node: int) -> int:
        if not self._lengths[node]:
            return int(self._slot[node])
        root, offset = self._graph.owner(node)
        return self._start[root] + offset if root in self._start else -1

    def _translate(self, code: Nested, seldom: bool = False) -> Nested:
        parts: list = []
        for part in code.parts:
            if isinstance(part, Nested):
                parts.append(self._translate(part, seldom or part.seldom))
            elif part.kind == 0:
                parts.append(self._scalars(part.rows))
            else:
                parts += self._block(part) if part.kind < 0 else self._strips(part, seldom)
        return code._replace(parts=parts)

    def _scalars(self, rows: np.ndarray) -> np.ndarray:
        picks, rows = np.flatnonzero(rows[:, Column.OP] == Op.PICK), rows.copy()
        if picks.size:
            vectors, places = self._words[rows[picks, Column.NODE], : Field.C].T
            entries = self._words[places, Field.A].astype(np.int64) << 32 | vectors
            rows[picks, Column.OP], rows[picks, Column.A] = Op.COPY, self.slots_of(entries)
        self.work += len(rows)
        return rows

    def _table(self, table: np.ndarray) -> tuple[int, int]:
        self.tables.append(table)
        self._table_bytes += table.nbytes
        return Base.TABLES, self._table_bytes - table.nbytes

    def _kernel(self, function: object, arguments: list[tuple[int, int]], cost: int) -> Kernel:
        self.kernels.add(number := KERNELS.index(function))
        self.work += cost
        return Kernel(number, cost, arguments)

    def _block(self, step: _Step) -> list[Kernel]:
        graph, own = self._graph, int(step.rows[0, Column.NODE])

        def argument(a: At | Listed | int) -> tuple[int, int]:
            if isinstance(a, At):
                start = self._address(own if a.node == OWN else a.node)
                return Base.SLOTS, (start + a.offset) * graph.word
            if not isinstance(a, Listed):
                return (a, 0) if isinstance(a, Base) else (Base.ZERO, a)
            if a.number not in self._table_starts:
                self._table_starts[a.number] = self._table(graph.tables.arrays[a.number])[1]
            return Base.TABLES, self._table_starts[a.number]

        calls = graph.blocks[own].calls
        return [self._kernel(f, list(map(argument, given)), cost) for f, given, cost in calls]

    def _run(self, step: _Step) -> Run:
        """What only this run needs gets a strip of the scratch space."""
        word, rows = self._graph.word, list(self._instructions(step))
        last_read = {node: k for k, (_, _, read) in enumerate(rows) for node in read}
        end, held, free, instructions = self._scratch * word, dict[int, int](), list[int](), []

        def place(node: int) -> tuple[int, int]:
            if node in held:
                return held[node], Kind.STRIP
            return self._address(node) * word, Kind.WHOLE if self._lengths[node] else Kind.SCALAR

        for k, (op, node, read) in enumerate(rows):
            operands = list(map(place, read))
            free += [held[spent] for spent in set(read) if last_read[spent] == k and spent in held]
            if node not in self._start:
                held[node], end = (free.pop(), end) if free else (end, end + _STRIP)
            if op != Op.COPY or operands[0] != place(node):
                instructions.append((op, place(node), operands))
        self.slots = max(self.slots, end // word)
        return Run(instructions, self._graph.padded(step.kind) * word, _STRIP, False)

    def _strips(self, step: _Step, seldom: bool) -> list[Kernel]:
        run, word, code = self._run(step), self._graph.word, list[int]()
        if not (count := len(run.instructions)):
            return []
        # Each scalar gets a pack, after the strips.
        places = [
            place for _, result, operands in run.instructions for place in (result, *operands)
        ]
        ends = (offset + _STRIP for offset, kind in places if kind == Kind.STRIP)
        first, scalars = max(ends, default=self._scratch * word), dict[int, int]()
        for op, result, operands in run.instructions:
            code += [op, *result]
            for offset, kind in operands:
                if kind == Kind.SCALAR:
                    offset = scalars.setdefault(offset, first + PACK_BYTES * len(scalars))
                code += [offset, kind]
            code += [0, 0] * (3 - len(operands))
        self.slots = max(self.slots, (first + PACK_BYTES * len(scalars)) // word)
        pairs = [offset for slot, pack in scalars.items() for offset in (pack, slot)]
        table = self._table(np.array([len(scalars), *pairs, *code], np.int64).astype(np.int32))
        numbers = [(Base.ZERO, number) for number in (count, run.size, _STRIP)]
        kernel = self._kernel(
            strips.run_strips, [table, *numbers, (Base.SLOTS, 0)], count * step.kind
        )
        # Inside the loop of problems, and another.
        hot = len(step.loops) >= 2 and not seldom and count >= 2
        self.fusible += count * hot
        return [kernel._replace(fused=run._replace(hot=hot))]
