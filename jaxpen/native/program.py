"""From a task to the native program that runs it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .executor.bytecode import Buffer, assemble
from .executor.process import key_of, loaded
from .executor.queue import Header
from .executor.straight import straight_text
from .executor.vectors import Shape
from .expansion import Expander, NeedsWide, check_turns, check_type, turns
from .graph.builder import Graph, Numbers, Unsupported, joined, numbers, shaped_like
from .graph.opcodes import Op
from .graph.schedule import Nested, Schedule, Scheduler
from .llvm.jit import vector_bits
from .resources import usable_cores
from .task import Piece, Task, blank_value

# LLVM takes about 0.06 ms for each operation, and its code is about three times as quick.
_MOST_COMPILED, _FEWEST_PROBLEMS = 60_000, 256
# So few problems run one at a time; a vector of lanes costs about twice as much as one lane.
_SINGLY = 2
# The instructions among which the interpreter's runs are gathered. More spill the L1 cache.
_WINDOW = 2048
# The bytes in a slot. Its registers share the cost of reading an instruction, so the interpreter's
# slots widen while each core can still fill them so many times, within so much memory a thread.
_NARROWEST, _WIDEST, _ROUNDS, _MOST_WIDENED = 32, 128, 2, 2**26
_FEW_LOOPS = 2
# The operations that pay for starting a thread.
_THREAD_WORK = 500_000
# BLAS does eight times as many products in a cycle, and so does a vector of lanes.
_MOST_PRODUCTS, _MOST_PRODUCTS_IN_LANES = 1_000_000, 3_000_000


@dataclasses.dataclass(frozen=True)
class Tuning:
    """Choices that are otherwise made from the processor and the work."""

    width: int | None = None
    straight: bool | None = None


class _Expansion:
    """A task's graph. A machine's state is the variables of one loop, which the queue drives."""

    def __init__(self, task: Task, avals: Sequence[Any], narrow: bool, singly: bool):
        self.graph = graph = Graph(narrow)
        self._expander = Expander(graph)
        self._expander.most_products = _MOST_PRODUCTS if singly else _MOST_PRODUCTS_IN_LANES
        if singly:
            self._expander.spare_products, self._expander.singly = 2 * _MOST_PRODUCTS, True
        self.idle, self.occupied = graph.leaves(Op.INPUT, (2,))
        self.inputs = [graph.leaves(Op.INPUT, aval.shape) for aval in avals]
        # Loading extends the sign, which an unsigned value does not have.
        self._operands = [
            self._expander.fitted(nodes, aval.dtype)
            if aval.dtype.kind == "u" and not narrow
            else nodes
            for nodes, aval in zip(self.inputs, avals, strict=True)
        ]
        self.running, self.row, self.records = graph.false, graph.false, list[Numbers]()
        self._expander.lanes = self.occupied
        self.outputs = self._apply(task.finish, self._loop(task) if task.start else [])
        if narrow:
            live = np.flatnonzero(graph.words[: len(graph), 3] == Op.WHOLE)
            large = live[np.abs(graph.words.view(np.int64)[live, 0] + 0.5) > 2**31]
            if large.size and graph.uses(self.results)[large].any():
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
            variables = graph.leaves(Op.VARIABLE, joined(first).shape)
            outside = graph.leaves(Op.ALIAS, variables.shape, variables, region.parent)
            refilled = shaped_like(expander.select(self.idle, joined(first), outside), first)
            # A lane that has never had a problem holds garbage, and must not seem to be running.
            refilled[count] = graph.op(Op.BOTH, self.occupied, refilled[count])
            graph.assign(variables, joined(refilled), first=True)
            *state, expander.lanes = shaped_like(variables, first)[: count + 1]
            region.guard = int(expander.lanes)
            after = self._apply(task.step, with_constants(state))
            graph.assign(variables, joined(carried(after)), first=False)
        expander.lanes = self.occupied
        last = shaped_like(graph.leaves(Op.ALIAS, variables.shape, variables), first)
        self.running = last[count]
        self.row, *self.records = last[count + 1 :] or [graph.false]
        return with_constants(last[:count])

    @property
    def results(self) -> Numbers:
        masks = numbers([self.idle, self.occupied, self.running, self.row])
        return joined([masks, *self.outputs, *self.records])


class Program(NamedTuple):
    code: Numbers
    width: int
    operations: int
    straight: bool


def build(
    task: Task, avals: Sequence[Any], mapped: Sequence[bool], size: int, tuning: Tuning
) -> Program:
    """The program for `size` problems whose operands have these types. It may be `Unsupported`."""
    if any(piece.traced.jaxpr.effects for piece in task.pieces):
        raise Unsupported("it has side effects, such as printing")
    for aval in (*avals, *task.avals):
        check_type(aval)
    check_turns(sum(turns(piece.traced.jaxpr) for piece in task.pieces))
    singly = size <= _SINGLY and tuning.width in (None, 1)
    try:
        wide = any(aval.dtype.itemsize == 8 for aval in (*avals, *task.avals))
        expansion = _Expansion(task, avals, not wide, singly)
    except NeedsWide:
        expansion = _Expansion(task, avals, False, singly)
    graph = expansion.graph
    scheduler = Scheduler(graph, expansion.results)
    straight = tuning.straight
    if straight is None:
        straight = size >= _FEWEST_PROBLEMS and scheduler.operations <= _MOST_COMPILED
    schedule = scheduler.finish(0 if straight else _WINDOW)
    width = tuning.width or _lanes(size, graph.word, schedule, straight)
    shape = Shape(width, graph.word)

    segments: list[np.ndarray] | None = [] if straight else None
    process = loaded()
    code = _assemble(task, avals, mapped, expansion, schedule, shape, segments)
    code[Header.SCALARS] = process.link_scalars(scheduler.scalar_functions)
    code[Header.INTERPRETER] = process.interpreter(shape)
    if segments is not None:
        key = key_of(code)
        code[:2] = np.array([key], np.int64).view(np.int32)
        if not process.has(key):
            constants = _constant_values(graph, schedule)
            text = straight_text(shape, segments, constants, lambda op: process.helper(shape, op))
            process.add(key, text, len(segments))
    steps = 10 if task.step else 1
    code[Header.LEAST_SHARE] = width * (1 + _THREAD_WORK // (steps * schedule.operations + 100))
    code[Header.PROBLEMS] = size
    return Program(code, width, schedule.operations, straight)


def _lanes(size: int, word: int, schedule: Schedule, straight: bool) -> int:
    """How many problems share a slot: a register's worth, or several for the interpreter."""
    if size <= _SINGLY:
        return 1
    stride = max(vector_bits() // 8, _NARROWEST)
    # Lanes wait for the slowest in each loop, so searches inside a step eat up part of the gain.
    widest = _WIDEST if _count_loops(schedule.code) <= _FEW_LOOPS else _WIDEST // 2
    room = min(widest, _MOST_WIDENED // schedule.slots, word * size // (_ROUNDS * usable_cores()))
    while not straight and 2 * stride <= room:
        stride *= 2
    return stride // word


def _count_loops(code: Nested, depth: int = 2) -> int:
    """Down to the searches inside a step. Deeper loops seldom run."""
    inner = [part for part in code.parts if isinstance(part, Nested) and depth > code.is_loop]
    return code.is_loop + sum(_count_loops(part, depth - code.is_loop) for part in inner)


def _constant_values(graph: Graph, schedule: Schedule) -> dict[int, float]:
    values = {}
    for node in schedule.constants:
        value: Any = graph.values(node)
        if graph.narrow:
            with np.errstate(over="ignore"):
                value = value.astype(np.float32 if value.dtype.kind == "f" else np.int32)
        values[int(schedule.slot[node])] = value.item()
    return values


def _assemble(
    task: Task,
    avals: Sequence[Any],
    mapped: Sequence[bool],
    expansion: _Expansion,
    schedule: Schedule,
    shape: Shape,
    segments: list | None,
) -> Numbers:
    slot, words, count = schedule.slot, expansion.graph.words, len(expansion.outputs)
    # The program itself is the call's first operand.
    inputs = [
        Buffer(1 + i, avals[i].dtype, slot[nodes]) for i, nodes in enumerate(expansion.inputs)
    ]
    results = [
        Buffer(i, aval.dtype, slot[nodes], 1 if i < count else task.rows, blank_value(aval.dtype))
        for i, (aval, nodes) in enumerate(
            zip(task.avals, expansion.outputs + expansion.records, strict=True)
        )
    ]
    transfers = {
        Header.SHARED_INPUTS: [b for b, own in zip(inputs, mapped, strict=True) if not own],
        Header.INPUTS: [b for b, own in zip(inputs, mapped, strict=True) if own],
        Header.OUTPUTS: results[:count],
        Header.RECORDS: results[count:],
    }
    fields = {Header.SLOTS: schedule.slots} | {
        name: slot[getattr(expansion, name.name.lower())] * shape.stride
        for name in (Header.IDLE, Header.OCCUPIED, Header.RUNNING, Header.ROW)
    }
    parts, running = schedule.code.parts, slot[expansion.running]
    loops = [i for i, p in enumerate(parts) if isinstance(p, Nested) and p.guard == running]
    split = loops[0] if task.step else len(parts)
    entries = {
        Header.REFILL: parts[:split],
        Header.STEP: parts[split].parts if task.step else [],
        Header.FINISH: parts[split + 1 :],
    }
    nodes = schedule.constants
    constants = slot[nodes], words.view(np.int64)[nodes, 0], words[nodes, 3] == Op.REAL
    return assemble(shape, fields, constants, transfers, entries, segments)
