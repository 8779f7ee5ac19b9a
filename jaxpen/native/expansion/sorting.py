"""Sorting: by a network for a few entries, and by a kernel for many."""

from collections.abc import Iterator

import numpy as np

from ...jaxprs import Equation
from ..instructions.opcodes import Op
from ..ir.graph import Numbers, TooLarge
from ..ir.rolled import RolledGraph
from .elementwise import convert, less
from .expander import Expander, rule
from .reductions import is_nan

# A network for more entries is slower than a merge sort, even with a register full of lanes.
_LONGEST_NETWORK = 256
_WHOLE = np.dtype(np.int64)


def _before(e: Expander, dtype: np.dtype, a: Numbers, b: Numbers) -> Numbers:
    """The order of sorting, in which NaN comes last."""
    op = e.graph.op
    only_b = op(Op.BOTH, is_nan(e, dtype, b), op(Op.NOT, is_nan(e, dtype, a)))
    return op(Op.EITHER, less(e, dtype, a, b), only_b)


def _ranks(e: Expander, dtype: np.dtype, a: Numbers) -> Numbers:
    """Integers in the total order of IEEE 754, in which zeros and NaN have signs."""
    graph = e.graph
    if dtype.kind != "f":
        return convert(e, a, dtype, _WHOLE)
    values, word = graph.values(a), graph.word
    if values is None:
        bits = graph.op(Op.BITS, a)
    else:
        bits = graph.wholes(values.astype(f"f{word}").view(f"i{word}"))
    mirrored = graph.op(Op.XOR, bits, graph.wholes(2 ** (8 * word - 1) - 1))
    return e.select(graph.op(Op.ILT, bits, graph.wholes(0)), mirrored, bits)


@rule("lt_to", "le_to", "eq_to")
def _total_order(e: Expander, eqn: Equation, *operands: Numbers) -> Numbers:
    (a, b), op = (_ranks(e, eqn.invars[0].aval.dtype, array) for array in operands), e.graph.op
    if eqn.primitive.name == "le_to":
        return op(Op.NOT, op(Op.ILT, b, a))
    return op(Op.ILT if eqn.primitive.name == "lt_to" else Op.IEQ, a, b)


def _merge_exchanges(count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rounds of Batcher's sorting network: pairs of places to put in order."""
    top = 1 << max((count - 1).bit_length() - 1, 0)
    for p in (top >> k for k in range(top.bit_length())):
        q, r, distance = top, 0, p
        while distance:
            low = np.flatnonzero(np.arange(max(count - distance, 0)) & p == r)
            yield low, low + distance
            distance, q, r = q - p, q // 2, p


def _merge_sorted(
    e: Expander, arrays: list[Numbers], keys: list[np.dtype], falling: bool
) -> Numbers:
    """A stable sort by each key, from the last to the first."""
    graph, count = e.graph, len(arrays[0])
    if not isinstance(graph, RolledGraph):
        raise TooLarge(f"it sorts more than {_LONGEST_NETWORK} values")
    places = graph.wholes(np.arange(count)).reshape(-1, *[1] * (arrays[0].ndim - 1))
    rows = np.stack(np.broadcast_arrays(*arrays, places))
    for line in (rows[(..., *index)] for index in np.ndindex(rows.shape[2:])):
        for k, dtype in reversed(list(enumerate(keys))):
            ranks = _ranks(e, dtype, line[k])
            if dtype.kind == "f":  # The two zeros are equal, and any NaN comes last.
                ranks = e.select(graph.op(Op.EQ, line[k], graph.reals(0)), graph.wholes(0), ranks)
                last = graph.wholes(2 ** (8 * graph.word - 1) - 1)
                ranks = e.select(is_nan(e, dtype, line[k]), last, ranks)
            order = graph.order(graph.op(Op.XOR, ranks, graph.true) if falling else ranks)
            line[:] = [graph.take(own, order, np.zeros(count, int)) for own in line]
    return rows


def _sorted(e: Expander, arrays: list[Numbers], keys: list[np.dtype], falling: bool) -> Numbers:
    """The arrays and then their places, stably sorted along the first axis by the leading ones."""
    count, op = len(arrays[0]), e.graph.op
    if count > _LONGEST_NETWORK:
        return _merge_sorted(e, arrays, keys, falling)
    places = e.graph.wholes(np.arange(count)).reshape(-1, *[1] * (arrays[0].ndim - 1))
    rows = np.stack(np.broadcast_arrays(*arrays, places))
    for low, high in _merge_exchanges(count):
        a, b = rows[:, low], rows[:, high]
        swap = op(Op.ILT, b[-1], a[-1])
        for k, dtype in reversed(list(enumerate(keys))):
            first, second = (b[k], a[k]) if falling else (a[k], b[k])
            tied = op(Op.BOTH, swap, op(Op.NOT, _before(e, dtype, first, second)))
            swap = op(Op.EITHER, _before(e, dtype, second, first), tied)
        rows[:, low], rows[:, high] = e.select(swap, b, a), e.select(swap, a, b)
    return rows


@rule("sort")
def _sort(e: Expander, eqn: Equation, *arrays: Numbers) -> list[Numbers]:
    axis = eqn.params["dimension"]
    keys = [atom.aval.dtype for atom in eqn.invars[: eqn.params["num_keys"]]]
    rows = _sorted(e, [np.moveaxis(array, axis, 0) for array in arrays], keys, False)
    return [np.moveaxis(row, 0, axis) for row in rows[:-1]]


@rule("top_k")
def _top(e: Expander, eqn: Equation, a: Numbers) -> list[Numbers]:
    axis = eqn.params.get("axis", -1)
    a = np.moveaxis(a, axis, 0)
    rows = _sorted(e, [_ranks(e, eqn.invars[0].aval.dtype, a), a], [_WHOLE], True)
    return [np.moveaxis(row[: eqn.params["k"]], 0, axis) for row in rows[1:]]
