"""The operations of `Graph`, on arrays whose entries may be parts of vectors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...instructions.opcodes import Field, Op
from ...runtime.kernels import moves, ordering
from ..graph import NODE, Graph, Numbers
from . import matrices, sums
from .elementwise import Elementwise
from .storage import OWN, SHORTEST, At, Block, Call, Storage, distinct_nodes

# A dense kernel does so many products in the time of one that is picked out by tables.
_DENSE_GAIN = 8
# A product with no more terms in each sum than this is done a term at a time.
_SHORT_SUM = 8
# A stack of more matrices than this fills the vectors by itself.
MOST_MATRICES = 2 * SHORTEST
FEWEST_PRODUCTS = 256
"""Of a matrix operation that is worth a block."""


class RolledGraph(Storage):
    def __init__(self, narrow: bool):
        super().__init__(narrow)
        self._elementwise, self.product_sums = Elementwise(self), sums.ProductSums(self)

    def op(self, op: int, *operands: Any) -> Numbers:
        shape = np.broadcast(*operands).shape
        rows = np.empty((len(operands), *shape), np.int64)
        for i, operand in enumerate(operands):
            rows[i] = operand
        if math.prod(shape) < SHORTEST:
            return self.node_op(op, *self.scalars(rows))
        return self._elementwise(op, rows.reshape(len(rows), -1)).reshape(shape)

    def fold(self, op: int, values: Numbers, ends: np.ndarray, single: bool) -> Numbers:
        values = np.ravel(values)
        if len(values) < SHORTEST:
            return super().fold(op, self.scalars(values), ends, single)
        return sums.fold(self, op, values, np.asarray(ends), single)

    def product(self, left: Numbers, right: Numbers, work: int, single: bool) -> Numbers:
        (count, rows, inner), columns = left.shape, right.shape[2]
        each = rows * inner * columns
        full = work * _DENSE_GAIN >= count * each and inner > _SHORT_SUM
        if full and each >= FEWEST_PRODUCTS and count <= MOST_MATRICES:
            result = np.stack(
                [matrices.product(self, *pair) for pair in zip(left, right, strict=True)]
            )
        elif work < FEWEST_PRODUCTS:
            return super().product(self.scalars(left), self.scalars(right), work, single)
        elif inner <= _SHORT_SUM:
            result = np.zeros((count, rows, columns), np.int64)
            for k in range(inner):
                result = self.op(
                    Op.ADD, result, self.op(Op.MUL, left[..., k, None], right[:, None, k])
                )
        else:
            result = self._sparse_product(left, right)
        return self.op(Op.NARROW, result) if single else result

    def _sparse_product(self, left: Numbers, right: Numbers) -> Numbers:
        (count, rows, inner), columns = left.shape, right.shape[2]
        (stack, i, k), (_, _, j) = np.nonzero(left), np.nonzero(right)
        lengths = np.count_nonzero(right, 2).ravel()
        counts, firsts = (a[stack * inner + k] for a in (lengths, np.cumsum(lengths) - lengths))
        own = np.repeat(np.arange(len(k)), counts)
        other = np.arange(len(own)) + (firsts - (np.cumsum(counts) - counts))[own]
        terms = self.op(Op.MUL, left[left != 0][own], right[right != 0][other])
        targets = (stack * rows + i)[own] * columns + j[other]
        order, result = (
            np.argsort(targets, kind="stable"),
            np.zeros(count * rows * columns, np.int64),
        )
        ends = np.flatnonzero(np.diff(targets[order], append=-1)) + 1
        result[targets[order[ends - 1]]] = self.fold(Op.ADD, terms[order], ends, False)
        return result.reshape(count, rows, columns)

    def take(self, entries: Numbers, offset: Numbers, fixed: np.ndarray) -> Numbers:
        places = self.op(Op.IADD, offset, self.wholes(fixed))
        sizes = places.size, len(entries)
        call = Call(moves.take, (At(OWN), At(self.pack(entries)), At(self.pack(places)), *sizes))
        return self.whole(self.block(Block((call,), places.size))).reshape(places.shape)

    def scattered(self, entries: Numbers, places: Numbers, updates: Numbers, add: bool) -> Numbers:
        """The entries, with each update set at its computed place or added there."""
        sizes, kernel = (len(places), len(entries)), moves.add_at if add else moves.set_at
        call = Call(
            kernel, (At(OWN), At(self.pack(updates)), At(self.pack(places)), *sizes), sizes[0]
        )
        return self.whole(self.block(Block((*self.packing(entries), call), len(entries))))

    def order(self, keys: Numbers) -> Numbers:
        """The places of some integers, in stable rising order."""
        count, spare = len(keys), self.padded(len(keys))
        arguments = At(OWN), At(OWN, spare), At(self.pack(keys)), count
        call = Call(ordering.order, arguments, count * count.bit_length())
        return self.whole(self.block(Block((call,), count, 2 * spare)))

    def row(self, array: Numbers, index: Numbers) -> Numbers:
        """`array[index]`, for a computed index in range."""
        if array.size == 0 or np.all(array == array[:1]):
            return array[0, ...]
        size = array[0].size
        arguments = At(OWN), At(self.pack(array)), At(int(index)), size, 0, size
        node = self.block(Block((Call(moves.copy_row, arguments, size),), size))
        return self.whole(node).reshape(array.shape[1:])

    def stacked(self, row: Numbers, index: Numbers, count: int) -> Numbers:
        """In a loop that gives `index` each value below `count`: all the rows, once it ends."""
        result = np.array(np.broadcast_to(row, (count, *row.shape))).reshape(count, row.size)
        varying = np.flatnonzero(self.words[row.ravel() & NODE, Field.OP] > Op.WHOLE)
        if size := len(varying):
            variable = self.vector_leaf(Op.VARIABLE, count * size)
            arguments = At(OWN), At(self.pack(row.ravel()[varying])), At(int(index)), size, size, 0
            call = Call(moves.copy_row, arguments, size)
            self._link(variable, 0, True)
            self._link(variable, self.block(Block((call,), count * size, home=At(variable))), False)
            outside = self.aliases(self.whole(variable), self.regions[self.region].parent)
            result[:, varying] = outside.reshape(count, size)
        return result.reshape(count, *row.shape)

    def fresh(self, op: int, arrays: Sequence[Any]) -> list[Numbers]:
        def one(shape: tuple[int, ...]) -> Numbers:
            if (size := math.prod(shape)) < SHORTEST:
                return self.leaves(op, shape)
            return self.whole(self.vector_leaf(op, size)).reshape(shape)

        return [one(array.shape) for array in arrays]

    def aliases(self, variables: Numbers, region: int = -1) -> Numbers:
        return self.by_node(
            variables,
            lambda scalars: Graph.aliases(self, scalars, region),
            lambda node: self.vector_leaf(Op.ALIAS, int(self.lengths[node]), node, region),
        )

    def exported(self, results: Numbers) -> Numbers:
        return self.by_node(
            results, super().exported, lambda node: self.vector_op(Op.EXPORT, node, 0, self.region)
        )

    def weight_since(self, first: int) -> int:
        return len(self) - first + SHORTEST * int(self.lengths[first : len(self)].sum())

    def assign(self, variables: Numbers, values: Numbers, first: bool) -> None:
        inside = self.in_vector(variables)
        super().assign(variables[~inside], self.scalars(values[~inside]), first)
        start, values = 0, values[inside]
        for variable in distinct_nodes(variables[inside])[0].tolist():
            own = values[start : (start := start + self.lengths[variable])]
            value = int(self.scalars(own[0])) if np.all(own == own[0]) else self.pack(own)
            root = self.owner(value).node
            # All are assigned at once, so one variable must be read before another is written.
            if not first and value != variable and self.words[root, Field.OP] == Op.VARIABLE:
                value = self.vector_op(Op.COPY, value)
            self._link(variable, value, first)
