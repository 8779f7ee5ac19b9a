"""An elementwise operation becomes one vector operation for each group of its entries.

A group's entries read the same nodes. So in a compressed Jacobian, each direction in which a
term really varies becomes one vector, whatever colours its entries have.
"""

import functools
import itertools
from typing import Any

import numpy as np

from ..graph.builder import NODE, Numbers
from ..graph.opcodes import Op
from ..llvm.translate import Compiled
from . import grouping
from .grouping import CONSTANTS, FACTS, SCALARS, Action, Fact
from .storage import HOLE, SHORTEST, Storage, entries_of

# A vector is computed whole while a group needs one entry in so many. Picking them costs more.
_SPARSEST = 2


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
        # What is left for later: 1 as scalars, 2 together with other small groups, 3 by itself.
        later = np.zeros(len(groups), np.int8)
        later[0] = 2 * bool(groups[0, Fact.COUNT])
        for number, facts in enumerate(groups.tolist()[1:], 1):
            found = self._group(op, facts, len(rows))
            if isinstance(found, int):
                later[number] = found
            else:
                groups[number, Fact.ACTION : Fact.KEY] = found
        results = np.empty(count, np.int64)
        self._run[grouping.write_results](record, results)
        for number in np.flatnonzero(later == 3):
            chosen = slice(None) if len(groups) == 2 else np.flatnonzero(member == number)
            results[chosen] = self._aligned(op, rows[:, chosen], groups[number].tolist())
        for kind in {1, 2}.intersection(later.tolist()):
            chosen = np.flatnonzero((later == kind)[member])
            if kind == 1 or len(chosen) < SHORTEST:
                results[chosen] = graph.node_op(op, *graph.scalars(rows[:, chosen]))
            else:
                results[chosen] = self._packed(op, rows[:, chosen], np.arange(len(chosen)))
        return results

    def _group(self, op: int, facts: list[int], operands: int) -> tuple[int, int, int, int] | int:
        """The facts from `ACTION` on, or how the group is left for later."""
        graph, count = self._graph, facts[Fact.COUNT]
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
        if not varying or simple in nodes or graph.words[simple, 3] <= Op.WHOLE:
            return Action.SCALAR, simple, 0, 0
        vectors = [k for k in varying if keys[k] >= 0]
        constant = all(graph.words[node, 3] <= Op.WHOLE for node in nodes)
        if not vectors and (SCALARS in keys or constant or count < SHORTEST):
            return 1
        if count < SHORTEST:
            return 2
        lead, pairs = varying[0], itertools.combinations(varying, 2)
        aligned = all(facts[Fact.ALIGNED] >> (3 - j - k) & 1 for j, k in pairs)
        span = highs[lead] - lows[lead] + 1
        if vectors != varying or not aligned or span > _SPARSEST * count:
            return 3
        # The same shift serves all operands, and takes in the whole of them if it can.
        shift, length = lows[lead], int(graph.lengths[nodes[lead]])
        same = all((lows[k], graph.lengths[nodes[k]]) == (shift, length) for k in varying)
        if same and length <= _SPARSEST * count:
            return Action.VECTOR, graph.vector_op(op, *nodes), lead, 0
        for k in varying:
            nodes[k] = graph.view(nodes[k], lows[k], span)
        return Action.VECTOR, graph.vector_op(op, *nodes), lead, shift

    def _aligned(self, op: int, rows: Numbers, facts: list[int]) -> Numbers:
        """Put the other operands in the order of the oldest one that determines them."""
        count = rows.shape[1]
        for node, k in sorted((facts[Fact.KEY + k], k) for k in range(len(rows))):
            low, high = facts[Fact.LOW + k], facts[Fact.HIGH + k]
            if node in (CONSTANTS, SCALARS) or low == high:
                continue
            places, length = rows[k] >> 32, int(self._graph.lengths[node])
            if high - low >= _SPARSEST * count:
                used = np.zeros(length, bool)
                used[places] = True
                places, length = (np.cumsum(used) - 1)[places], np.count_nonzero(used)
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
