"""Which entries of a function's result can depend on which entries of its input."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Int

from ..jaxprs import CALLS, Equation, Jaxpr, name_of, opened
from ..jit.translate import Compiled
from .expansion import Expander
from .instructions.opcodes import Field, Op
from .ir import reach
from .ir.graph import MOST_NODES, Graph, Numbers, Unsupported, joined

# Merging sets with so many entries in all takes about a second, and means a dense result.
_MOST_WORK = 400_000_000


class _Cautious(Expander):
    """Where it cannot follow an operation, every result depends on every operand."""

    most_products = 4_000_000

    def constants(self, value: Any, aval: Any) -> Numbers:
        try:
            return super().constants(value, aval)
        except Unsupported:
            return self._unknown([], aval)

    def expand(self, eqn: Equation, operands: list[Numbers]) -> Any:
        if name_of(eqn) in CALLS:
            return super().expand(eqn, operands)
        try:
            if name_of(eqn) != "while":
                return super().expand(eqn, operands)
        except Unsupported:
            pass
        return [self._unknown(operands, var.aval) for var in eqn.outvars]

    def _unknown(self, operands: list[Numbers], aval: Any) -> Numbers:
        graph, shape = self.graph, getattr(aval, "shape", ())
        if math.prod(shape) > MOST_NODES:
            raise Unsupported(f"it has an array of shape {shape}")
        nodes = np.unique(joined([np.array(graph.record.unknown), *operands]))
        nodes = nodes[graph.words[nodes, Field.OP] > Op.WHOLE]
        return np.full(shape, graph.fold(Op.OR, nodes, np.array([len(nodes)]), False)[0])


@functools.cache
def _spread() -> Any:
    return Compiled(reach.spread)[reach.spread]


def dependences(
    jaxpr: Jaxpr, most: int
) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]] | None:
    """Each (entry of the results, entry of the last input) that may be linked, in sorted order.

    It holds for any values of the inputs. None if there are over `most`, or it takes too long.
    """
    graph = Graph(narrow=False)
    try:
        *others, last = (var.aval.shape for var in opened(jaxpr)[0].invars)
        graph.record.unknown = unknown = graph.leaves(Op.INPUT, ()).item()
        inputs = [*(np.full(shape, unknown) for shape in others), graph.leaves(Op.INPUT, last)]
        results = joined(_Cautious(graph).evaluate(jaxpr, inputs))
    except Unsupported:
        return None
    sources, room = inputs[-1].ravel(), min(8 * (len(graph) + most), 2**27)
    start, size = np.zeros((2, len(graph)), np.int32)
    pool = np.empty(room, np.int32)
    start[sources] = pool[: len(sources)] = np.arange(len(sources))
    size[sources] = 1
    sets = reach.Sets(start=start, size=size, pool=pool, used=len(sources), room=room)
    sets.work = _MOST_WORK
    if not _spread()(graph.words, graph.uses(results), len(graph), sets):
        return None
    counts = size[results].astype(np.int64)
    if counts.sum() > most:
        return None
    rows = np.repeat(np.arange(len(results)), counts)
    return rows, pool[(start[results] - (np.cumsum(counts) - counts))[rows] + np.arange(len(rows))]
