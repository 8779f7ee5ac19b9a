"""A graph that is built an array at a time: an array of the program is an array of nodes."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...jit.translate import Compiled
from ..instructions.opcodes import FIELDS, Field, Op
from . import nodes
from .nodes import Nodes

Numbers = np.ndarray
"""An array of node numbers. In a rolled graph, the high half is a place in a vector node."""
NODE = 2**32 - 1
"""The bits of a number that are its node."""

MOST_NODES = 40_000_000
"""Building a graph of this size takes about 2 GB."""
# Simplifying one operation may add a few more.
_SPARE, _AHEAD = 6, 1024
PROBLEMS = 1
"""In a task's graph, the region that is the loop over problems."""


class Unsupported(Exception):
    """The function cannot run natively, or would gain nothing. The message says why."""


class TooLarge(Unsupported):
    """It is too large to unroll, but may run in a rolled graph."""


@dataclasses.dataclass
class Region:
    """A loop, which runs while any lane's `guard` is set, or a branch, which runs once if so."""

    parent: int
    is_loop: bool
    guard: int = 0
    end: int = 0
    """How many nodes there were when it closed."""
    seldom: bool = False


@functools.cache
def _kernels() -> Compiled:
    names = "make", "apply", "constants", "fold", "product", "replay", "rehash", "count_uses"
    return Compiled(*(getattr(nodes, name) for name in names))


def numbers(values: Any) -> Numbers:
    return np.ascontiguousarray(values, np.int64)


def small(values: Any) -> np.ndarray:
    """As compiled code takes a table."""
    return np.ascontiguousarray(values, np.int32)


class Graph:
    def __init__(self, narrow: bool):
        self.narrow, self._kernels = narrow, _kernels()
        self.word = 4 if narrow else 8
        self.record: Any = Nodes(narrow=narrow)
        self.words = np.zeros((0, FIELDS), np.int32)
        self.regions, self.region = [Region(0, False)], 0
        self.table_size = 0
        self._tables: dict[bytes, tuple[int, Numbers]] = {}
        self._serial = self._room = 0
        self.reals(0.0)
        self.true, self.false = self.wholes(-1), self.wholes(0)

    def __len__(self) -> int:
        return self.record.count

    def reserve(self, growth: int) -> None:
        """Make room for so many more operations."""
        self._room -= growth + 1
        if self._room >= 0:
            return
        if (count := len(self)) + growth > MOST_NODES:
            raise TooLarge(f"it has more than {MOST_NODES:,} scalar operations")
        # Room is made for several small calls at once.
        self._room, growth = _AHEAD, growth + _AHEAD
        needed = count + _SPARE * (growth + 1)
        if needed > len(self.words):  # Pages that are never written take no memory.
            words = np.empty((max(4 * needed, 2**16), FIELDS), np.int32)
            words[:count] = self.words[:count]
            self.record.words = self.words = words
        crowd = count + 3 * (growth + 1)
        if crowd > 0.75 * self.record.mask:
            size = max(1 << int(2 * crowd).bit_length(), 2**16)
            self.record.table, self.record.mask = np.zeros(size, np.int32), size - 1
            self._kernels[nodes.rehash](self.record)

    def _run(self, kernel: Any, growth: int, *arguments: Any) -> None:
        self.reserve(growth)
        self._kernels[kernel](self.record, *arguments)

    def op(self, op: int, *operands: Any) -> Numbers:
        """The operation on each entry, with broadcasting."""
        return self.node_op(op, *operands)

    def node_op(self, op: int, *operands: Any) -> Numbers:
        """`op` for operands that are whole nodes, which in this graph all are."""
        if not (shape := np.broadcast(*operands).shape):
            self.reserve(1)
            a, b, c = *map(int, operands), *[0] * (3 - len(operands))
            return np.array(self._kernels[nodes.make](self.record, int(op), a, b, c), np.int64)
        rows = np.zeros((3, *shape), np.int64)
        for i, operand in enumerate(operands):
            rows[i] = operand
        flat, step = rows.reshape(3, -1), 2**18
        if flat.shape[1] <= step:
            self._run(nodes.apply, flat.shape[1], op, flat, flat.shape[1])
            return rows[0, ...]
        # Most of a large array is usually zeros, so room is reserved a part at a time.
        parts = [self.node_op(op, *flat[:, i : i + step]) for i in range(0, flat.shape[1], step)]
        return np.concatenate(parts).reshape(shape)

    def _constants(self, op: int, bits: np.ndarray) -> Numbers:
        results = np.empty(bits.shape, np.int64)
        self._run(nodes.constants, bits.size, op, bits, results, bits.size)
        return results

    def reals(self, values: Any) -> Numbers:
        return self._constants(Op.REAL, np.array(values, np.float64, order="C"))

    def wholes(self, values: Any) -> Numbers:
        return self._constants(Op.WHOLE, np.array(values, np.int64, order="C"))

    def constants(self, values: Any, dtype: np.dtype) -> Numbers:
        values = np.asarray(values).astype(dtype)
        if dtype.kind == "f":
            return self.reals(values)
        return self.wholes(-values.astype(np.int64) if dtype.kind == "b" else values)

    def values(self, array: Numbers) -> np.ndarray | None:
        """The numbers that `array` stands for, if it is constant."""
        array = np.asarray(array)
        if array.size and self.words[array.flat[0] & NODE, Field.OP] > Op.WHOLE:
            return None
        kinds = self.words[array & NODE, Field.OP]
        if (kinds > Op.WHOLE).any():
            return None
        return self.words.view(np.int64 if kinds.any() else np.float64)[array, 0]

    def scalars(self, array: Numbers) -> Numbers:
        """The same values, each a node of its own."""
        return array

    def leaves(self, op: int, shape: tuple[int, ...], of: Any = 0, region: int = -1) -> Numbers:
        """New inputs, variables, or aliases `of` variables, by default of the current region."""
        size = int(np.prod(shape))
        self._serial += size
        serials = np.arange(self._serial - size, self._serial).reshape(shape)
        return self.node_op(op, of, serials, self.region if region < 0 else region)

    def fresh(self, op: int, arrays: Sequence[Any]) -> list[Numbers]:
        """New inputs, or variables of the current loop, in the shapes of these arrays."""
        return shaped_like(self.leaves(op, (sum(math.prod(a.shape) for a in arrays),)), arrays)

    def aliases(self, variables: Numbers, region: int = -1) -> Numbers:
        """The variables as they are read outside their loop, by default in the current region."""
        return self.leaves(Op.ALIAS, variables.shape, variables, region)

    def exported(self, results: Numbers) -> Numbers:
        """What the current branch computed, as it is read outside."""
        return self.node_op(Op.EXPORT, results, 0, self.region)

    def weight_since(self, first: int) -> int:
        """The scalar operations in the nodes from `first` on."""
        return len(self) - first

    def fold(self, op: int, values: Numbers, ends: np.ndarray, single: bool) -> Numbers:
        """Combine each run of `values`, none empty, that stops at one of `ends`."""
        values, ends = np.array(values, np.int64).ravel(), np.ascontiguousarray(ends, np.int64)
        growth = int(np.count_nonzero(values)) + len(ends)
        self._run(nodes.fold, growth, op, values, ends, len(ends), single)
        return values[np.append(0, ends[:-1])[: len(ends)]]

    def product(self, left: Numbers, right: Numbers, work: int, single: bool) -> Numbers:
        """`left @ right` for stacks of matrices, with `work` products that are not zero."""
        results = np.zeros((*left.shape[:2], right.shape[2]), np.int64)
        sizes = np.array([*left.shape, right.shape[2]], np.int64)
        self._run(nodes.product, 2 * work, numbers(left), numbers(right), results, sizes, single)
        return results

    def table(self, entries: Numbers) -> tuple[int, Numbers]:
        """Where these are kept in memory, and a node that follows their writing."""
        key = entries.tobytes()
        if key not in self._tables:
            places = self.wholes(self.table_size + np.arange(len(entries)))
            writes = self.node_op(Op.PUT, entries, places)
            written = Graph.fold(self, Op.OR, writes, np.array([len(writes)]), False)
            self._tables[key] = self.table_size, written[0, ...]
            self.table_size += len(entries)
        return self._tables[key]

    def take(self, entries: Numbers, offset: Numbers, fixed: np.ndarray) -> Numbers:
        """`entries[offset + fixed]`, for a computed offset that keeps it in range."""
        start, written = self.table(entries)
        places = self.node_op(Op.IADD, offset, self.wholes(start + fixed))
        return self.node_op(Op.TAKE, places, written)

    def replay(self, template: "Graph", order: Numbers, copies: Numbers) -> None:
        self._run(nodes.replay, len(order), template.words, order, len(order), copies)

    def uses(self, roots: Numbers) -> Numbers:
        """How often each node is read on the way to `roots`."""
        uses, stack = np.zeros(len(self), np.int32), np.empty(len(self) + 1, np.int32)
        self._kernels[nodes.count_uses](self.record, numbers(roots & NODE), roots.size, uses, stack)
        return uses

    @contextlib.contextmanager
    def inside(self, is_loop: bool) -> Iterator[Region]:
        """A new region, whose guard the caller sets."""
        self.regions.append(region := Region(self.region, is_loop))
        self.region = len(self.regions) - 1
        yield region
        self.region, region.end = region.parent, len(self)

    def assign(self, variables: Numbers, values: Numbers, first: bool) -> None:
        """Give the current loop's variables their values before it, or for its next turn."""
        # All are assigned at once, so one variable must be read before another is written.
        moved = (self.words[values, Field.OP] == Op.VARIABLE) & (values != variables) & (not first)
        values = np.array(values)
        values[moved] = self.node_op(Op.COPY, values[moved])
        self._link(variables, values, first)

    def _link(self, variables: Any, values: Any, first: bool) -> None:
        where = self.regions[self.region].parent if first else self.region
        assignments = self.node_op(Op.ASSIGN, values, variables, where)
        self.words[variables, Field.FIRST if first else Field.NEXT] = assignments


def joined(arrays: Sequence[Numbers]) -> Numbers:
    return np.concatenate([np.zeros(0, np.int64), *map(np.ravel, arrays)])


def shaped_like(flat: Numbers, arrays: Sequence[Any]) -> list[Numbers]:
    """Undo `joined`."""
    ends = np.cumsum([0, *(math.prod(array.shape) for array in arrays)])
    return [flat[ends[i] : ends[i + 1]].reshape(array.shape) for i, array in enumerate(arrays)]
