"""An elementwise operation becomes one vector operation for each group of its entries.

A group's entries read the same nodes. So in a compressed Jacobian, each direction in which a
term really varies becomes one vector, whatever colours its entries have.
"""

import collections
import functools
import itertools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ....jit.translate import Compiled
from ...instructions.opcodes import Field, Op
from ..graph import NODE, Numbers
from . import grouping
from .grouping import FACTS, SCALARS, Action, Fact
from .storage import HOLE, SHORTEST, Storage, entries_of

# A vector is computed whole while a group needs one entry in so many. Picking them costs more.
_SPARSEST = 2
# So few groups stay apart. Among more, one is small if it has under this share of the entries,
# unless it is long enough to pay for a call of its own.
_FEW_GROUPS, _MOST_PARTS, _LONG = 2, 16, 256

_Result = tuple[int, int, int, int]
"""The facts of a group from `ACTION` on."""


class _Waiting(NamedTuple):
    nodes: list[int]
    varying: list[int]
    """The operands that differ from entry to entry."""
    scalar: bool
    """Whether no vector is involved."""


@functools.cache
def _kernels() -> Compiled:
    return Compiled(grouping.classify, grouping.write_results)


class Elementwise:
    def __init__(self, graph: Storage):
        self._graph, self._run = graph, _kernels()
        self._stand_ins = graph.leaves(Op.INPUT, (3,)).tolist()
        self._simplified = functools.cache(lambda *row: int(graph.node_op(*row)))
        self._record: Any = grouping.Grouping(
            false=int(graph.false),
            facts=np.zeros((grouping.MOST_GROUPS, FACTS), np.int64),
            buckets=np.zeros(grouping.BUCKETS + 1, np.int32),
        )

    def __call__(self, op: int, rows: Numbers) -> Numbers:
        """`rows` has one for each operand."""
        graph, record, count = self._graph, self._record, rows.shape[1]
        record.rows, record.count, record.operands = rows, count, len(rows)
        record.words, record.lengths = graph.words, graph.lengths
        record.member = member = np.empty(count, np.int32)
        record.facts.fill(0)
        record.buckets.fill(0)
        groups = record.facts[: self._run[grouping.classify](record)]
        facts, waiting = groups.tolist(), dict[int, _Waiting]()
        for number in range(1, len(facts)):
            found = self._settled(op, facts[number], len(rows))
            if isinstance(found, _Waiting):
                waiting[number] = found
            else:
                groups[number, Fact.ACTION : Fact.KEY] = found

        def members(numbers: Collection[int]) -> Any:
            if sum(facts[number][Fact.COUNT] for number in numbers) == count:
                return slice(None)
            marked = np.zeros(len(facts), bool)
            marked[list(numbers)] = True
            return np.flatnonzero(marked[member])

        scalar = [number for number, group in waiting.items() if group.scalar]
        sets = self._sets({k: facts[k] for k, group in waiting.items() if not group.scalar}, rows)
        for numbers in list(sets):
            own = waiting.get(numbers[0])
            if len(numbers) == 1 and own and (done := self._in_place(op, facts[numbers[0]], own)):
                groups[numbers[0], Fact.ACTION : Fact.KEY] = done
                sets.remove(numbers)
        results = np.empty(count, np.int64)
        self._run[grouping.write_results](record, results)
        for numbers in [*sets, *[[0]] * bool(facts[0][Fact.COUNT])]:
            if sum(facts[number][Fact.COUNT] for number in numbers) < SHORTEST:
                scalar += numbers
            else:
                chosen = members(numbers)
                results[chosen] = self._aligned(op, rows[:, chosen], [facts[k] for k in numbers])
        if scalar:
            chosen = members(scalar)
            results[chosen] = graph.node_op(op, *graph.scalars(rows[:, chosen]))
        return results

    def _settled(self, op: int, facts: list[int], operands: int) -> "_Result | _Waiting":
        """The result of a group that needs no operation for each entry."""
        graph = self._graph
        keys, lows, highs = (facts[at : at + operands] for at in (Fact.KEY, Fact.LOW, Fact.HIGH))
        varying = [k for k in range(operands) if lows[k] != highs[k]]
        nodes = [low if key < 0 else key for key, low in zip(keys, lows, strict=True)]
        for k in set(range(operands)).difference(varying):
            if graph.lengths[nodes[k]]:
                nodes[k] = int(graph.scalars(entries_of(nodes[k], lows[k])))
        simple = self._simplified(
            op, *(self._stand_ins[k] if k in varying else node for k, node in enumerate(nodes))
        )
        if simple in self._stand_ins:
            return Action.OPERAND, 0, self._stand_ins.index(simple), 0
        if not varying or simple in nodes or graph.words[simple, Field.OP] <= Op.WHOLE:
            return Action.SCALAR, simple, 0, 0
        constant = all(graph.words[node, Field.OP] <= Op.WHOLE for node in nodes)
        scalar = all(keys[k] < 0 for k in varying) and (SCALARS in keys or constant)
        return _Waiting(nodes, varying, scalar)

    def _sets(self, groups: dict[int, list[int]], rows: Numbers) -> list[list[int]]:
        """The groups that become one operation each.

        Groups that share out one vector are put together again, and so are all the small ones.
        """
        sets, left = [], dict(groups)
        for k in range(len(rows) * (len(groups) > _FEW_GROUPS or rows.shape[1] < 2 * _LONG)):
            sharing = collections.defaultdict[int, list[int]](list)
            for number, facts in left.items():
                sharing[facts[Fact.KEY + k]].append(number)
            for node, numbers in sharing.items():
                total = sum(left[number][Fact.COUNT] for number in numbers)
                length = self._graph.lengths[max(node, 0)]
                if len(numbers) > 1 and total <= length <= min(_SPARSEST * total, rows.shape[1]):
                    sets.append(numbers)
                    left = {number: left[number] for number in left if number not in numbers}
        total = sum(facts[Fact.COUNT] for facts in groups.values())
        least = min(max(total // _MOST_PARTS, SHORTEST), _LONG)
        small = [number for number, facts in left.items() if facts[Fact.COUNT] < least]
        return sets + [[number] for number in left if number not in small] + [small] * bool(small)

    def _in_place(self, op: int, facts: list[int], group: "_Waiting") -> "_Result | None":
        """The result of a group whose operands are in step already."""
        graph, (nodes, varying, _), count = self._graph, group, facts[Fact.COUNT]
        lead, lows, pairs = varying[0], facts[Fact.LOW :], itertools.combinations(varying, 2)
        aligned = all(facts[Fact.ALIGNED] >> (3 - j - k) & 1 for j, k in pairs)
        span, vectors = facts[Fact.HIGH + lead] - lows[lead] + 1, facts[Fact.KEY :]
        if not aligned or any(vectors[k] < 0 for k in varying) or count < SHORTEST:
            return None
        if span > _SPARSEST * count:
            return None
        # The same shift serves all operands, and takes in the whole of them if it can.
        shift, length = lows[lead], int(graph.lengths[nodes[lead]])
        same = all((lows[k], graph.lengths[nodes[k]]) == (shift, length) for k in varying)
        if same and length <= _SPARSEST * count:
            return Action.VECTOR, graph.vector_op(op, *nodes), lead, 0
        views = [
            graph.view(node, lows[k], span) if k in varying else node
            for k, node in enumerate(nodes)
        ]
        return Action.VECTOR, graph.vector_op(op, *views), lead, shift

    def _aligned(self, op: int, rows: Numbers, groups: list[list[int]]) -> Numbers:
        """Put the other operands in the order of the oldest one that determines them."""
        count = rows.shape[1]
        for node, k in sorted((groups[0][Fact.KEY + k], k) for k in range(len(rows))):
            low = min(facts[Fact.LOW + k] for facts in groups)
            high = max(facts[Fact.HIGH + k] for facts in groups)
            if node <= 0 or low == high or any(facts[Fact.KEY + k] != node for facts in groups):
                continue
            places, length = rows[k] >> 32, int(self._graph.lengths[node])
            if high - low >= _SPARSEST * count:
                used = np.zeros(length, bool)
                used[places] = True
                places, length = (np.cumsum(used) - 1)[places], int(used.sum())
            elif length > _SPARSEST * count:
                places, length = places - low, high - low + 1
            layout = np.full((len(rows), length), HOLE)
            for row, entries in zip(layout, rows, strict=True):
                row[places] = entries
                if not np.array_equal(row[places], entries):
                    break
            else:
                return self._packed(op, layout, places)
        return self._packed(op, rows, np.arange(count))

    def _packed(self, op: int, layout: Numbers, places: np.ndarray) -> Numbers:
        graph = self._graph

        def operand(row: Numbers) -> int:
            first = row[places[0]]
            if row[places[-1]] == first and np.all((row == first) | (row == HOLE)):
                return int(graph.scalars(first))
            return graph.pack(row)

        node = graph.vector_op(op, *map(operand, layout))
        return entries_of(node & NODE, places if graph.lengths[node] else 0 * places)
