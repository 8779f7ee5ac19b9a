"""Vector nodes, the blocks that compute them, and how scattered entries become one vector."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....jit.subset import PACK_BYTES
from ...instructions.opcodes import Field, Op, arity
from ...runtime.kernels import moves
from ..graph import NODE, Graph, Numbers, numbers, small

SHORTEST = 16
"""Fewer entries than this are quicker as scalars."""
HOLE = -1
"""In an array to be packed, an entry whose value does not matter."""
OWN = -1
"""In a block's calls, its own node."""
# Runs of neighbours are copied as such if they have this length on average.
_LONG_RUN = 8


class At(NamedTuple):
    """An argument: the address of a node's value, or of an entry of it."""

    node: int
    offset: int = 0


class Listed(NamedTuple):
    """An argument: the address of one of the graph's tables of integers."""

    number: int


class Call(NamedTuple):
    kernel: Callable
    arguments: tuple[At | Listed | int, ...]
    cost: int = 0
    """Roughly its scalar operations."""


class Block(NamedTuple):
    calls: tuple[Call, ...]
    length: int
    """Zero for a scalar."""
    room: int = 0
    """What it needs in all, if that is more."""
    home: At | int | None = None
    """If it has no memory of its own: a part of another node, or a place in the scalar tables."""


def entries_of(node: Any, places: Any) -> Numbers:
    return np.asarray(places, np.int64) << 32 | node


class _Distinct:
    """Numbers arrays by their contents."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._by_sum: dict[int, list[int]] = {}

    def number(self, array: np.ndarray) -> int:
        alike = self._by_sum.setdefault(zlib.crc32(array.data), [])
        for number in alike:
            if np.array_equal(self.arrays[number], array):
                return number
        alike.append(len(self.arrays))
        self.arrays.append(array)
        return alike[-1]


class Storage(Graph):
    def __init__(self, narrow: bool):
        self.lengths = np.zeros(0, np.int32)
        """Of each node; zero for a scalar."""
        self.blocks: dict[int, Block] = {}
        self.held: dict[int, Numbers] = {}
        """The entries of each constant vector."""
        self.tables, self._constant_vectors = _Distinct(), _Distinct()
        self._owners: dict[int, At] = {}
        self._made: dict[Block | int, int] = {}
        super().__init__(narrow)
        self.lanes = PACK_BYTES // self.word

    def reserve(self, growth: int) -> None:
        super().reserve(growth)
        if len(self.lengths) < len(self.words):
            old, self.lengths = self.lengths, np.zeros(len(self.words), np.int32)
            self.lengths[: len(self)] = old[: len(self)]

    def padded(self, count: int) -> int:
        """Up to whole packs."""
        return -(-count // self.lanes) * self.lanes

    def in_vector(self, array: Numbers) -> np.ndarray:
        return self.lengths[array & NODE] > 0

    def whole(self, node: int) -> Numbers:
        return entries_of(node, np.arange(self.lengths[node]))

    def vector_op(self, op: int, *operands: int) -> int:
        """On vectors of one length, and scalars. The simplifier may add several nodes."""
        first, result = len(self), int(self.node_op(op, *operands))
        for node in range(first, len(self)):
            *read, own = self.words[node].tolist()
            self.lengths[node] = max((self.lengths[k] for k in read[: arity(own)]), default=0)
        return result

    def vector_leaf(self, op: int, length: int, of: int = 0, region: int = -1) -> int:
        node = int(self.leaves(op, (), of, region))
        self.lengths[node] = length
        return node

    def listed(self, table: np.ndarray) -> Listed:
        return Listed(self.tables.number(small(table).ravel()))

    def block(self, block: Block, after: int = 0) -> int:
        """Its node, which follows all that it reads, and the scalar `after`."""
        if block not in self._made:
            places = [block.home, *(a for call in block.calls for a in call.arguments)]
            read = {place.node for place in places if isinstance(place, At)} - {OWN}
            vectors = sorted(node for node in read if self.lengths[node])
            (scalar,) = read.difference(vectors) or [after]
            joined = numbers(vectors or [0])
            token = Graph.fold(self, Op.JOIN, joined, np.array([len(joined)]), False)
            node = int(self.node_op(Op.BLOCK, token[0], scalar, self.wholes(len(self._made))))
            self.lengths[node], self.blocks[node], self._made[block] = block.length, block, node
        return self._made[block]

    def view(self, node: int, offset: int, length: int) -> int:
        if length == self.lengths[node]:
            return node
        return self.block(Block((), length, home=At(node, offset)))

    def owner(self, node: int) -> At:
        """Where a vector's entries really are."""
        if node not in self._owners:
            self._owners[node] = self._find_owner(node)
        return self._owners[node]

    def _find_owner(self, node: int) -> At:
        block = self.blocks.get(node)
        if block is not None and isinstance(block.home, At):
            root, offset = self.owner(block.home.node)
            return At(root, offset + block.home.offset)
        if int(self.words[node, Field.OP]) in (Op.ALIAS, Op.EXPORT):
            return self.owner(int(self.words[node, Field.A]))
        return At(node)

    def scalars(self, array: Numbers) -> Numbers:
        array = np.array(array)
        picked = array[(inside := self.in_vector(array))]
        if picked.size:
            array[inside] = self.node_op(Op.PICK, picked & NODE, self.wholes(picked >> 32))
        return array

    def _constant_vector(self, entries: Numbers) -> int:
        number = self._constant_vectors.number(numbers(entries))
        if number not in self._made:
            self._made[number] = node = self.vector_leaf(Op.INPUT, len(entries), region=0)
            self.held[node] = entries
        return self._made[number]

    def sources(self, entries: Numbers) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each vector that holds some of them, which those are, and their places in it.

        The constants among them are given a vector, and so are the other scalars.
        """
        nodes = entries & NODE
        scalar = np.flatnonzero(self.lengths[nodes] == 0)
        constant = self.words[nodes[scalar], Field.OP] <= Op.WHOLE
        if (chosen := scalar[constant]).size:
            yield self._constant_vector(nodes[chosen]), chosen, np.arange(len(chosen))
        if (chosen := scalar[~constant]).size:
            distinct, places = np.unique(nodes[chosen], return_inverse=True)
            start, written = self.table(distinct)
            yield self.block(Block((), len(distinct), home=start), int(written)), chosen, places
        nodes[scalar] = 0
        order = np.argsort(nodes, kind="stable")[len(scalar) :]
        for chosen in (
            np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1) if order.size else ()
        ):
            yield int(nodes[chosen[0]]), chosen, entries[chosen] >> 32

    def packing(self, entries: Numbers) -> tuple[Call, ...]:
        """The calls that put them at the start of a block."""
        calls, zero = [], entries == 0
        if cleared := np.count_nonzero(zero) * _LONG_RUN > len(entries):
            calls.append(Call(moves.clear, (At(OWN), len(entries))))
        wanted = np.flatnonzero((entries != HOLE) & ~(zero & cleared))
        for node, chosen, places in self.sources(entries[wanted]):
            calls.append(self._move(node, wanted[chosen], places))
        return tuple(calls)

    def _move(self, node: int, targets: np.ndarray, places: np.ndarray) -> Call:
        count = len(places)
        firsts = np.flatnonzero(np.append(True, (np.diff(targets) != 1) | (np.diff(places) != 1)))
        if count >= _LONG_RUN * len(firsts):
            runs = np.column_stack([targets[firsts], places[firsts], np.diff(firsts, append=count)])
            return Call(moves.copy_runs, (At(OWN), At(node), self.listed(runs), len(runs)), count)
        if targets[-1] - targets[0] < count:
            start = At(OWN, int(targets[0]))
            return Call(moves.gather, (start, At(node), self.listed(places), count), count)
        pairs = self.listed(np.column_stack([targets, places]))
        return Call(moves.place, (At(OWN), At(node), pairs, count), count)

    def in_place(self, entries: Numbers, offsets: np.ndarray) -> At | None:
        """Where they begin, if they lie in one vector at these offsets. Holes may be anywhere."""
        wanted = entries != HOLE
        first = int(wanted.argmax())
        node, start = int(entries.flat[first] & NODE), int(entries.flat[first] >> 32)
        start -= int(offsets.flat[first])
        if start < 0 or start + offsets.flat[-1] >= self.lengths[node]:
            return None
        same = (entries == entries_of(node, start + offsets)) | ~wanted
        return At(node, start) if same.all() else None

    def pack(self, entries: Numbers) -> int:
        """A vector node with these entries, in this order."""
        entries = np.ravel(entries)
        if (found := self.in_place(entries, np.arange(len(entries)))) is not None:
            return self.view(*found, len(entries))
        if self.values(filled := np.maximum(entries, 0)) is not None:
            return self._constant_vector(filled)
        return self.block(Block(self.packing(entries), len(entries)))

    def by_node(self, array: Numbers, of_scalars: Callable, of_vector: Callable) -> Numbers:
        """Replace each node, and keep the places in it."""
        result, inside = np.array(array), self.in_vector(array)
        result[~inside] = of_scalars(array[~inside])
        nodes, which = distinct_nodes(array[inside])
        result[inside] += (numbers([of_vector(node) for node in nodes.tolist()]) - nodes)[which]
        return result


def distinct_nodes(entries: Sequence[int] | Numbers) -> tuple[Numbers, np.ndarray]:
    """`np.unique` with its inverse, which is quick on long runs of one node."""
    nodes = np.asarray(entries) & NODE
    firsts = np.flatnonzero(np.diff(nodes, prepend=-1))
    distinct, which = np.unique(nodes[firsts], return_inverse=True)
    return distinct, np.repeat(which, np.diff(firsts, append=len(nodes)))
