"""Primitives that combine the entries along an axis."""

import math

import numpy as np

from ...jaxprs import Equation
from ..instructions.opcodes import Op
from ..ir.graph import Numbers
from .elementwise import combine, direct_op, less
from .expander import Expander, rule

_EMPTY = {"add": 0, "mul": 1, "max": -np.inf, "min": np.inf, "and": True, "or": False, "xor": False}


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


def is_nan(e: Expander, dtype: np.dtype, a: Numbers) -> Numbers:
    return e.graph.op(Op.NE, a, a) if dtype.kind == "f" else e.graph.false


def first_extreme(e: Expander, dtype: np.dtype, rows: Numbers, largest: bool) -> Numbers:
    """Which of `rows` is the first to be largest, or smallest. NaN wins."""
    op = e.graph.op
    best, index = rows[0], np.full(rows.shape[1:], e.graph.wholes(0))
    for k, row in enumerate(rows[1:], 1):
        better = less(e, dtype, *((best, row) if largest else (row, best)))
        first_nan = op(Op.BOTH, is_nan(e, dtype, row), op(Op.NOT, is_nan(e, dtype, best)))
        better = op(Op.EITHER, better, first_nan)
        best, index = e.select(better, row, best), e.select(better, e.graph.wholes(k), index)
    return index


@rule("argmax", "argmin")
def _position(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    rows = np.moveaxis(a, eqn.params["axes"][0], 0)
    return first_extreme(e, eqn.invars[0].aval.dtype, rows, eqn.primitive.name == "argmax")
