"""The routines of `jaxprs/routines`, from their structure."""

import functools
from typing import Any

import numpy as np

from ...jaxprs import Equation
from ...jaxprs.routines import Front, Supernodes, Terms
from ...jit.translate import Compiled
from ..instructions.opcodes import Op
from ..ir import elimination
from ..ir.graph import NODE, Numbers, small
from ..ir.rolled import RolledGraph, matrices
from ..ir.rolled.graph import FEWEST_PRODUCTS
from .composites import through
from .expander import Expander, rule
from .matrices import check_work
from .reductions import combine_runs


@functools.cache
def _kernels() -> Compiled:
    return Compiled(elimination.factorise, elimination.substitute)


def _is_full(e: Expander, *arrays: Numbers) -> bool:
    """Whether a kernel pays, although it cannot skip structural zeros."""
    dense = all(4 * np.count_nonzero(array) > array.size for array in arrays)
    return dense and isinstance(e.graph, RolledGraph)


def _sums(e: Any, eqn: Equation, terms: Terms, a: Numbers, b: Numbers) -> list[Numbers]:
    dtype, (order, counts) = eqn.invars[0].aval.dtype, terms.by_target
    if len(order) >= FEWEST_PRODUCTS // 4 and _is_full(e, a, b):
        return [e.fitted(e.graph.product_sums(terms, a, b), dtype)]
    result = np.zeros(terms.size, np.int64)
    products = e.op(Op.MUL, dtype, a[terms.left[order]], b[terms.right[order]])
    result[counts > 0] = combine_runs(e, "add", dtype, products, np.cumsum(counts)[counts > 0])
    return [result]


def _gram(e: Any, eqn: Equation, _: None, *operands: Numbers) -> list[Numbers]:
    a, weights = operands[1:]
    if (products := a.size * a.shape[1] // 2) < FEWEST_PRODUCTS or not _is_full(e, a, weights):
        return through(e, eqn.params["routine"].define, eqn, operands)
    check_work(e, products, in_block=True)
    return [e.fitted(matrices.gram(e.graph, *operands), eqn.invars[0].aval.dtype)]


def _unrolled(e: Expander, eqn: Equation, structure: Supernodes, panels: Numbers) -> Any:
    fronts = structure.fronts
    return elimination.Factor(
        fronts=fronts,
        count=len(fronts),
        rows=structure.rows,
        owner=small(np.repeat(np.arange(len(fronts)), fronts[:, Front.WIDTH])),
        panels=panels,
        one=e.graph.reals(1).item(),
        single=eqn.invars[0].aval.dtype == np.float32,
    )


def _factorise(
    e: Expander, eqn: Equation, structure: Supernodes, entries: Numbers
) -> list[Numbers]:
    graph, aval = e.graph, eqn.outvars[1].aval
    if isinstance(graph, RolledGraph):
        pivots, node = matrices.factorise(graph, structure, entries)
        return [e.fitted(pivots, aval.dtype), np.broadcast_to(np.int64(node), aval.shape)]
    graph.reserve(2 * structure.work + structure.size)
    panels, pivots = np.zeros(aval.shape, np.int64), np.empty(len(structure.order), np.int64)
    starts = np.repeat(*structure.fronts[:, [Front.PANEL, Front.ENTRIES]].T)
    panels[starts + structure.sources[:, 1]] = entries[structure.sources[:, 0]]
    _kernels()[elimination.factorise](graph.record, _unrolled(e, eqn, structure, panels), pivots)
    return [pivots[np.argsort(structure.order)], panels]


def _substitute(
    e: Expander, eqn: Equation, structure: Supernodes, factor: Numbers, right: Numbers
) -> list[Numbers]:
    graph = e.graph
    if isinstance(graph, RolledGraph):
        result = matrices.substitute(graph, structure, int(factor[0] & NODE), right)
        return [e.fitted(result, eqn.outvars[0].aval.dtype)]
    graph.reserve(4 * int(np.count_nonzero(factor)))
    x, record = right[structure.order], _unrolled(e, eqn, structure, np.ascontiguousarray(factor))
    _kernels()[elimination.substitute](graph.record, record, x)
    return [x[np.argsort(structure.order)]]


_BY_NAME: dict[str, Any] = {
    "sums": _sums,
    "gram": _gram,
    "factorise": _factorise,
    "substitute": _substitute,
}


@rule("routine")
def _routine(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    routine = eqn.params["routine"]
    return _BY_NAME[routine.name](e, eqn, routine.structure, *operands)
