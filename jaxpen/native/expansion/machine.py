"""A task's graph, in the loops that the queue drives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...jaxprs.task import Piece, Task
from ..instructions.opcodes import Field, Op
from ..ir.graph import Graph, Numbers, joined, numbers, shaped_like
from ..ir.rolled import RolledGraph
from . import Expander, NeedsWide

# Of a matrix operation that is expanded product by product.
_MOST_PRODUCTS = 3_000_000


class Expansion:
    """The outer loop is over problems, so what they share is computed before it. A machine's state
    is the variables of the loop inside that.
    """

    def __init__(
        self, task: Task, avals: Sequence[Any], mapped: Sequence[bool], graph: Graph, singly: bool
    ):
        self.graph, narrow = graph, graph.narrow
        self._expander = Expander(graph)
        self._expander.most_products, self._expander.singly = _MOST_PRODUCTS, singly
        shared = iter(
            graph.fresh(Op.INPUT, [a for a, own in zip(avals, mapped, strict=True) if not own])
        )
        with graph.inside(is_loop=True) as problems:
            self.idle, self.occupied = graph.leaves(Op.INPUT, (2,))
            self.inputs = [
                graph.fresh(Op.INPUT, [aval])[0] if own else next(shared)
                for aval, own in zip(avals, mapped, strict=True)
            ]
            # Loading extends the sign, which an unsigned value does not have.
            self._operands = [
                self._expander.fitted(nodes, aval.dtype)
                if aval.dtype.kind == "u" and not narrow
                else nodes
                for nodes, aval in zip(self.inputs, avals, strict=True)
            ]
            self.running, self.row, self.records = graph.false, graph.false, list[Numbers]()
            self._expander.lanes, problems.guard = self.occupied, int(self.occupied)
            self.outputs = self._apply(task.finish, self._loop(task) if task.start else [])
        if narrow:
            live = np.flatnonzero(graph.words[: len(graph), Field.OP] == Op.WHOLE)
            large = live[np.abs(graph.words.view(np.int64)[live, 0] + 0.5) > 2**31]
            held = joined(list(graph.held.values()) if isinstance(graph, RolledGraph) else [])
            if large.size and graph.uses(joined([self.results, held]))[large].any():
                raise NeedsWide

    def _apply(self, piece: Piece | None, state: list[Numbers]) -> list[Numbers]:
        assert piece is not None
        traced, closed_over = piece.traced, iter(piece.closed_over)
        constants = [
            self._operands[next(closed_over)]
            if value is None
            else self._expander.constants(value, var.aval)
            for value, var in zip(traced.constants, traced.jaxpr.constvars, strict=True)
        ]
        given = [*constants, *self._operands[: piece.inputs], *state]
        return self._expander.evaluate(traced.jaxpr, given, with_constants=True)

    def _loop(self, task: Task) -> list[Numbers]:
        graph, expander = self.graph, self._expander

        def carried(state: list[Numbers]) -> list[Numbers]:
            (running,) = self._apply(task.running, state)
            recorded = self._apply(task.record, state) if task.record else []
            return [*state, graph.op(Op.BOTH, expander.lanes, running), *recorded]

        state = self._apply(task.start, [])
        first, count = carried(state), len(state)
        # What the step hands on unchanged depends on the inputs alone, and need not be carried.
        assert task.step is not None
        step = task.step.traced.jaxpr
        constant = [old is new for old, new in zip(step.invars[-count:], step.outvars, strict=True)]

        def with_constants(state: list[Numbers]) -> list[Numbers]:
            return [first[i] if constant[i] else nodes for i, nodes in enumerate(state)]

        with graph.inside(is_loop=True) as region:
            variables, refilled = joined(graph.fresh(Op.VARIABLE, first)), list(first)
            if not expander.singly:
                outside = graph.aliases(variables, region.parent)
                refilled = shaped_like(expander.select(self.idle, joined(first), outside), first)
            # A lane that has never had a problem holds garbage, and must not seem to be running.
            refilled[count] = graph.op(Op.BOTH, self.occupied, refilled[count])
            graph.assign(variables, joined(refilled), first=True)
            *state, expander.lanes = shaped_like(variables, first)[: count + 1]
            region.guard = int(expander.lanes)
            after = self._apply(task.step, with_constants(state))
            graph.assign(variables, joined(carried(after)), first=False)
        expander.lanes = self.occupied
        last = shaped_like(graph.aliases(variables), first)
        self.running = last[count]
        self.row, *self.records = last[count + 1 :] or [graph.false]
        return with_constants(last[:count])

    @property
    def results(self) -> Numbers:
        masks = numbers([self.idle, self.occupied, self.running, self.row])
        return joined([masks, *self.outputs, *self.records])


def expand(
    task: Task, avals: Sequence[Any], mapped: Sequence[bool], kind: type[Graph], singly: bool
) -> Expansion:
    """In 32-bit words if they are enough."""
    wide = any(aval.dtype.itemsize == 8 for aval in (*avals, *task.avals))
    try:
        return Expansion(task, avals, mapped, kind(not wide), singly)
    except NeedsWide:
        return Expansion(task, avals, mapped, kind(False), singly)
