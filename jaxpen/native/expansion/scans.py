"""A scan is unrolled, or in a rolled graph stays a loop if it is large."""

import math
from collections.abc import Callable

import numpy as np

from ...jaxprs import Equation, Jaxpr, opened, primitive_names, scan_parts
from ..instructions.opcodes import Op
from ..ir.graph import Graph, Numbers, TooLarge, joined, numbers, shaped_like
from ..ir.rolled import RolledGraph
from .control import loop
from .expander import Expander, rule
from .sizes import size_of, turns

# Longer scans expand their body once, and copy it.
_SHORT_SCAN = 4
# Unrolling so many turns takes about five seconds.
_MOST_TURNS = 50_000
# A rolled graph unrolls a scan up to so many turns and operations, to keep its structural zeros.
_FEW_TURNS, _FEW_OPERATIONS = 2_000, 1_000_000
# What these do depends on which indices are constant, or cannot be copied.
_UNCOPYABLE = ("gather", "scatter", "dynamic", "while", "cond", "call_hi", "bcoo", "bcsr")

Advance = Callable[[list[Numbers]], list[Numbers]]


def check_turns(count: int) -> None:
    if count > _MOST_TURNS:
        raise TooLarge(f"its loops would unroll to {count:,} turns, of at most {_MOST_TURNS:,}")


def _copier(e: Expander, body: Jaxpr) -> Advance:
    """A quick stand-in for `e.evaluate(body, operands)`, on scalars."""
    jaxpr, template = opened(body)[0], type(e)(Graph(e.graph.narrow))
    template.most_products = e.most_products
    avals = [var.aval for var in jaxpr.invars]
    inputs = template.graph.leaves(Op.INPUT, (sum(math.prod(aval.shape) for aval in avals),))
    outputs = template.evaluate(body, shaped_like(inputs, avals))
    flat = joined(outputs)
    needed = template.graph.uses(flat)
    needed[inputs] = 0
    order, copies = numbers(np.flatnonzero(needed)), np.zeros(len(needed), np.int64)

    def copy(operands: list[Numbers]) -> list[Numbers]:
        copies[inputs] = e.graph.scalars(joined(operands))
        e.graph.replay(template.graph, order, copies)
        return shaped_like(copies[flat], outputs)

    return copy


def _as_loop(e: Expander, graph: RolledGraph, eqn: Equation, operands: list[Numbers]) -> list:
    length, (fixed, carried) = eqn.params["length"], scan_parts(eqn)
    start, stacked = [graph.wholes(0), *operands[fixed : fixed + carried]], list[Numbers]()

    def body(flat: Numbers) -> Numbers:
        count, *carry = shaped_like(flat, start)
        k = graph.op(Op.ISUB, graph.wholes(length - 1), count) if eqn.params["reverse"] else count
        rows = [graph.row(array, k) for array in operands[fixed + carried :]]
        results = e.evaluate(eqn.params["jaxpr"], [*operands[:fixed], *carry, *rows])
        stacked.extend(graph.stacked(row, k, length) for row in results[carried:])
        return joined([graph.op(Op.IADD, count, graph.wholes(1)), *results[:carried]])

    end = loop(e, start, lambda flat: graph.op(Op.ILT, flat[0], graph.wholes(length)), body)
    return [*shaped_like(end, start)[1:], *stacked]


@rule("scan")
def _scan(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    body, length, (fixed, carried) = eqn.params["jaxpr"], eqn.params["length"], scan_parts(eqn)
    count, names = length * max(turns(body), 1), primitive_names(body)
    copyable = length > _SHORT_SCAN and not any(name.startswith(_UNCOPYABLE) for name in names)
    if not isinstance(e.graph, RolledGraph):
        check_turns(count)
    elif length > _SHORT_SCAN:
        large = copyable and length * size_of(body) > _FEW_OPERATIONS
        if large or count > _FEW_TURNS or "routine" in names:
            return _as_loop(e, e.graph, eqn, list(operands))

    advance: Advance = _copier(e, body) if copyable else lambda given: e.evaluate(body, given)
    carry = list(operands[fixed : fixed + carried])
    stacked = [np.zeros(var.aval.shape, np.int64) for var in eqn.outvars[carried:]]
    for k in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        rows = [array[k, ...] for array in operands[fixed + carried :]]
        results = advance([*operands[:fixed], *carry, *rows])
        carry = results[:carried]
        for whole, row in zip(stacked, results[carried:], strict=True):
            whole[k] = row
    return [*carry, *stacked]
