"""Turn a scalar graph into instructions that each apply one pattern to a group of rows."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from .blocks import Loop
from .fusion import Pattern, Task, fuse
from .graph import Graph, TooLarge

GROUP = 4
"""The rows that one instruction writes. They are adjacent, and start at a multiple of this."""
COPY = Pattern(None, (None,))
JUMP = Pattern(None, ())


class Instruction(NamedTuple):
    pattern: Pattern
    target: int
    """The first row written; for `JUMP`, where to go while any lane of its row is true."""
    sources: list[tuple[int, ...]]
    """For each row written, the rows of its operands."""


def rounded(count: int) -> int:
    return -(-count // GROUP) * GROUP


class Assembler:
    """Writes one program. Rows from `first_free` on are its own to use."""

    def __init__(self, graph: Graph, rows: dict[int, int], first_free: int):
        self.code: list[Instruction] = []
        self.height = first_free
        self._graph, self._rows = graph, dict(rows)
        self._spare: list[int] = []

    def locate(self, targets: Sequence[int]) -> list[int]:
        """Compute `targets`, and say which rows hold them."""
        self._compute(targets)
        return [self._rows[node] for node in targets]

    def assign(self, targets: Sequence[int], first_row: int) -> None:
        """Compute `targets`, and put them in adjacent rows."""
        rows = self.locate(targets)
        # A row that is still to be read must not be overwritten first.
        if any(first_row <= row < first_row + i // GROUP * GROUP for i, row in enumerate(rows)):
            staging = self._reserve(len(rows))
            self._copy(rows, staging)
            rows = list(range(staging, staging + len(rows)))
        self._copy(rows, first_row)

    def _copy(self, rows: list[int], first_row: int) -> None:
        for start in range(0, len(rows), GROUP):
            self.code.append(
                Instruction(
                    COPY, first_row + start, [(row,) for row in rows[start : start + GROUP]]
                )
            )

    def _reserve(self, count: int) -> int:
        self.height += rounded(count)
        return self.height - rounded(count)

    def _compute(self, targets: Sequence[int]) -> None:
        nodes = self._graph.nodes
        order = self._graph.needed(targets, self._rows.__contains__)
        blocks = [i for i in order if nodes[i].name == "block"]
        if not blocks:
            return self._schedule(order, targets)
        block = nodes[blocks[0]]
        if not isinstance(block.payload, Loop):
            raise TooLarge
        # Up to the first loop, keep whatever the rest will read.
        early = self._graph.needed(block.operands, self._rows.__contains__)
        later = set(order) - set(early)
        self._schedule(
            early, [*targets, *(operand for i in later for operand in nodes[i].operands)]
        )
        loop = block.payload
        carry = self._reserve(len(loop.carry))
        self._copy([self._rows[i] for i in block.operands[len(loop.fixed) :]], carry)
        self._rows.update({node: carry + i for i, node in enumerate(loop.carry)})
        top = len(self.code)
        self.assign(loop.after, carry)
        self.code.append(Instruction(JUMP, top, [(carry + len(loop.carry) - 1,)]))
        self._rows[blocks[0]] = -1
        self._rows.update(
            {i: carry + nodes[i].payload for i in order if nodes[i].operands == (blocks[0],)}
        )
        return self._compute(targets)

    def _schedule(self, order: list[int], kept: Sequence[int]) -> None:
        """List scheduling: full groups first, and otherwise whatever most work waits on."""
        tasks, patterns = fuse(self._graph, order, kept)
        readers, missing, slack = defaultdict(list), {}, dict.fromkeys(tasks, 0)
        for i, task in tasks.items():
            inner = {operand for operand in task.operands if operand in tasks}
            missing[i] = len(inner)
            for operand in inner:
                readers[operand].append(i)
        for i in reversed(tasks):
            slack[i] = min((slack[reader] - 1 for reader in readers[i]), default=0)
        unread = Counter({i: len(readers[i]) for i in tasks}) + Counter(set(kept))
        ready: dict[int, list[tuple[int, int]]] = defaultdict(list)
        alive: Counter = Counter()

        def release(i: int) -> None:
            heapq.heappush(ready[tasks[i].pattern], (slack[i], i))

        for i in tasks:
            if not missing[i]:
                release(i)
        while ready:
            kind = min(ready, key=lambda kind: (len(ready[kind]) < GROUP, ready[kind][0]))
            group = [heapq.heappop(ready[kind])[1] for _ in range(min(GROUP, len(ready[kind])))]
            if not ready[kind]:
                del ready[kind]
            sources = [tuple(self._rows[operand] for operand in tasks[i].operands) for i in group]
            self._retire([tasks[i] for i in group], tasks, unread, alive)
            target = self._spare.pop() if self._spare else self._reserve(GROUP)
            self.code.append(Instruction(patterns[kind], target, sources))
            alive[target] = len(group)
            for offset, i in enumerate(group):
                self._rows[i] = target + offset
                for reader in readers[i]:
                    missing[reader] -= 1
                    if not missing[reader]:
                        release(reader)

    def _retire(
        self, done: list[Task], tasks: dict[int, Task], unread: Counter, alive: Counter
    ) -> None:
        """Free each group of rows whose last reader is among `done`."""
        for operand in (
            operand for task in done for operand in set(task.operands) if operand in tasks
        ):
            unread[operand] -= 1
            if not unread[operand]:
                group = self._rows.pop(operand) // GROUP * GROUP
                alive[group] -= 1
                if not alive[group]:
                    self._spare.append(group)
