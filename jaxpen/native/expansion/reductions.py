"""Primitives that combine or order the entries along an axis."""

import math
from collections.abc import Iterator

import numpy as np

from ..graph.builder import Numbers, Unsupported
from ..graph.opcodes import Op
from ..jaxprs import Equation
from .elementwise import combine, convert, direct_op, less
from .expander import Expander, rule

_EMPTY = {"add": 0, "mul": 1, "max": -np.inf, "min": np.inf, "and": True, "or": False, "xor": False}
# A sorting network for more entries is slower than XLA's sort.
_LONGEST_SORT = 256
_WHOLE = np.dtype(np.int64)


def _combiner(name: str) -> str:
    return {"sum": "add", "prod": "mul"}.get(name, name)


def combine_runs(
    e: Expander, name: str, dtype: np.dtype, values: Numbers, ends: np.ndarray
) -> Numbers:
    """Combine each run of `values`, none empty, that stops at one of `ends`."""
    op = direct_op(name, dtype)
    if op is not None:
        return e.fitted(e.graph.fold(op, values, ends, dtype.name == "float32"), dtype)
    starts = np.append(0, ends[:-1])
    result = values[starts]
    for k in range(1, np.max(ends - starts)):
        result = combine(e, name, dtype, result, values[np.minimum(starts + k, ends - 1)])
    return result


@rule(*(f"reduce_{name}" for name in ("sum", "prod", "max", "min", "and", "or", "xor")))
def _reduce(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    name, aval = _combiner(eqn.primitive.name.removeprefix("reduce_")), eqn.outvars[0].aval
    axes, count = eqn.params["axes"], math.prod(aval.shape)
    if a.size == 0:
        empty = _EMPTY[name]
        if aval.dtype.kind != "f" and name in ("max", "min"):
            limits = (
                (0, 1)
                if aval.dtype.kind == "b"
                else (np.iinfo(aval.dtype).min, np.iinfo(aval.dtype).max)
            )
            empty = limits[name == "min"]
        return np.full(aval.shape, e.graph.constants(empty, aval.dtype))
    rows = np.moveaxis(a, axes, range(-len(axes), 0)).ravel()
    ends = np.arange(1, count + 1) * (a.size // count)
    return combine_runs(e, name, aval.dtype, rows, ends).reshape(aval.shape)


@rule("cumsum", "cumprod", "cummax", "cummin")
def _cumulative(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    name, dtype = _combiner(eqn.primitive.name.removeprefix("cum")), eqn.invars[0].aval.dtype
    result = np.array(a)
    rows = np.moveaxis(result, eqn.params["axis"], 0)[:: -1 if eqn.params["reverse"] else 1]
    for k in range(1, len(rows)):
        rows[k] = combine(e, name, dtype, rows[k - 1], rows[k])
    return result


def _is_nan(e: Expander, dtype: np.dtype, a: Numbers) -> Numbers:
    return e.graph.op(Op.NE, a, a) if dtype.kind == "f" else e.graph.false


def first_extreme(e: Expander, dtype: np.dtype, rows: Numbers, largest: bool) -> Numbers:
    """Which of `rows` is the first to be largest, or smallest. NaN wins."""
    op = e.graph.op
    best, index = rows[0], np.full(rows.shape[1:], e.graph.wholes(0))
    for k, row in enumerate(rows[1:], 1):
        better = less(e, dtype, *((best, row) if largest else (row, best)))
        first_nan = op(Op.BOTH, _is_nan(e, dtype, row), op(Op.NOT, _is_nan(e, dtype, best)))
        better = op(Op.EITHER, better, first_nan)
        best, index = e.select(better, row, best), e.select(better, e.graph.wholes(k), index)
    return index


@rule("argmax", "argmin")
def _position(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    rows = np.moveaxis(a, eqn.params["axes"][0], 0)
    return first_extreme(e, eqn.invars[0].aval.dtype, rows, eqn.primitive.name == "argmax")


def _before(e: Expander, dtype: np.dtype, a: Numbers, b: Numbers) -> Numbers:
    """The order of sorting, in which NaN comes last."""
    op = e.graph.op
    only_b = op(Op.BOTH, _is_nan(e, dtype, b), op(Op.NOT, _is_nan(e, dtype, a)))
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


def _sorted(e: Expander, arrays: list[Numbers], keys: list[np.dtype], falling: bool) -> Numbers:
    """The arrays and then their places, stably sorted along the first axis by the leading ones."""
    count, op = len(arrays[0]), e.graph.op
    if count > _LONGEST_SORT:
        raise Unsupported(f"it sorts more than {_LONGEST_SORT} values")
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
