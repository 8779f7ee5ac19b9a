"""From a task to the native program that runs it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..jaxprs.task import Task, blank_value
from ..jit.library import vector_bits
from ..jit.resources import usable_cores
from .codegen.bytecode import Buffer, assemble
from .codegen.fused import fused_text
from .codegen.straight import straight_text
from .expansion import check_turns, check_type, size_of, turns
from .expansion.machine import Expansion, expand
from .instructions.opcodes import Field, Op
from .instructions.writer import Shape
from .ir.graph import Graph, Numbers, TooLarge, Unsupported, joined
from .ir.rolled import RolledGraph
from .runtime.process import key_of, loaded
from .runtime.queue import Header
from .schedule.memory import Memory
from .schedule.scheduler import Nested, Schedule, Scheduler

# LLVM takes about 0.06 ms for each operation, and its code is about three times as quick.
_MOST_COMPILED, _FEWEST_PROBLEMS = 60_000, 256
# In a rolled program, loops are compiled for so many operations in all, if they have at most so
# many instructions.
_WORTH_FUSING, _MOST_FUSED = 5_000_000, 8_000
# So few problems run one at a time; a vector of lanes costs about twice as much as one lane.
_SINGLY = 2
# The instructions among which the interpreter's runs are gathered. More spill the L1 cache.
_WINDOW = 2048
# The bytes in a slot. Its registers share the cost of reading an instruction, so the interpreter's
# slots widen while each core can still fill them so many times, and they fit in the cache.
_NARROWEST, _WIDEST, _ROUNDS, _MOST_WIDENED = 32, 128, 2, 6 * 2**20
_FEW_LOOPS = 3
# The operations that pay for starting a thread.
_THREAD_WORK = 500_000
# A task is rolled if its `size_of` is over so much for each problem, up to so many problems. Lanes
# share the cost of an instruction, until their slots outgrow the cache.
_MOST_UNROLLED, _MOST_SHARING = 400_000, 16
# Or if it has so many products in dense factorisations, which a kernel does far more quickly.
_MOST_DENSE = 120_000


@dataclasses.dataclass(frozen=True)
class Tuning:
    """Choices that are otherwise made from the processor and the work."""

    width: int | None = None
    straight: bool | None = None
    rolled: bool | None = None


class _Layout(NamedTuple):
    """A graph's code, and where its values are."""

    code: Nested
    slots: int
    slot: Callable[[Numbers], np.ndarray]
    constants: tuple[np.ndarray, Numbers]
    """Slots, and the node of each."""
    tables: list[np.ndarray]


class Program(NamedTuple):
    code: Numbers
    width: int
    operations: int
    straight: bool
    rolled: bool = False


def build(
    task: Task, avals: Sequence[Any], mapped: Sequence[bool], size: int, tuning: Tuning
) -> Program:
    """The program for `size` problems whose operands have these types. It may be `Unsupported`."""
    if any(piece.traced.jaxpr.effects for piece in task.pieces):
        raise Unsupported("it has side effects, such as printing")
    for aval in (*avals, *task.avals):
        check_type(aval)
    singly, rolled = size <= _SINGLY and tuning.width in (None, 1), tuning.rolled
    jaxprs = [piece.traced.jaxpr for piece in task.pieces]
    if rolled is None and tuning == Tuning():
        most = _MOST_UNROLLED * (1 if singly else min(size, _MOST_SHARING))
        dense = sum(size_of(jaxpr, ("gram", "cholesky")) for jaxpr in jaxprs)
        rolled = dense > _MOST_DENSE or sum(map(size_of, jaxprs)) > most
    try:
        if not rolled:
            check_turns(sum(map(turns, jaxprs)))
            return _unrolled(task, avals, mapped, size, tuning, singly)
    except TooLarge:
        if tuning != Tuning():
            raise
    return _rolled(task, avals, mapped, size, tuning.straight)


def _unrolled(
    task: Task,
    avals: Sequence[Any],
    mapped: Sequence[bool],
    size: int,
    tuning: Tuning,
    singly: bool,
) -> Program:
    expansion = expand(task, avals, mapped, Graph, singly)
    graph, straight = expansion.graph, tuning.straight
    scheduler = Scheduler(graph, expansion.results)
    if straight is None:
        straight = size >= _FEWEST_PROBLEMS and scheduler.operations <= _MOST_COMPILED
    schedule = scheduler.finish(0 if straight else _WINDOW)
    shape = Shape(tuning.width or _lanes(size, graph.word, schedule, straight), graph.word)
    segments: list[np.ndarray] | None = [] if straight else None
    constants = schedule.slot[schedule.constants], schedule.constants
    layout = _Layout(schedule.code, schedule.slots, schedule.slot.__getitem__, constants, [])
    code = _assemble(task, avals, mapped, expansion, layout, shape, segments)
    _link(code, scheduler, shape, task, size, schedule.operations)
    if segments is not None:
        helper = functools.partial(loaded().helper, shape)
        values = functools.partial(_constant_values, graph, schedule)
        _compile(code, len(segments), lambda: straight_text(shape, segments, values(), helper))
    return Program(code, shape.width, schedule.operations, straight)


def _rolled(
    task: Task, avals: Sequence[Any], mapped: Sequence[bool], size: int, straight: bool | None
) -> Program:
    expansion = expand(task, avals, mapped, RolledGraph, True)
    graph = expansion.graph
    assert isinstance(graph, RolledGraph)
    scheduler = Scheduler(graph, expansion.results, graph.lengths)
    schedule = scheduler.finish(_WINDOW)
    memory, shape = Memory(graph, schedule, expansion.results), Shape(1, graph.word)
    slots = memory.slots_of(joined([schedule.constants, *map(graph.whole, graph.held)]))
    constants = slots[slots >= 0], joined([schedule.constants, *graph.held.values()])[slots >= 0]
    layout = _Layout(memory.code, memory.slots, memory.slots_of, constants, memory.tables)
    if straight is None:
        straight = size * memory.work >= _WORTH_FUSING and memory.fusible <= _MOST_FUSED
    runs: list | None = [] if straight else None
    code = _assemble(task, avals, mapped, expansion, layout, shape, runs)
    _link(code, scheduler, shape, task, size, memory.work)
    code[Header.KERNELS] = loaded().link_kernels(memory.kernels, graph.word)
    if runs:
        helper = functools.partial(loaded().strip_helper, graph.word)
        _compile(code, len(runs), lambda: fused_text(graph.word, runs, helper))
    return Program(code, 1, memory.work, bool(runs), True)


def _compile(code: Numbers, segments: int, text: Callable[[], str]) -> None:
    """Name the program, and load its straight-line code unless that is done."""
    instructions = code[len(Header) :]
    key = key_of(np.append(code[[Header.WIDTH, Header.WORD]], instructions))
    code[:2] = np.array([key], np.int64).view(np.int32)
    if not loaded().has(key):
        loaded().add(key, text(), segments)


def _link(
    code: Numbers, scheduler: Scheduler, shape: Shape, task: Task, size: int, operations: int
) -> None:
    process, steps = loaded(), 10 if task.step else 1
    code[Header.SCALARS] = process.link_scalars(scheduler.scalar_functions)
    code[Header.INTERPRETER] = process.interpreter(shape)
    code[Header.LEAST_SHARE] = shape.width * (1 + _THREAD_WORK // (steps * operations + 100))
    code[Header.PROBLEMS] = size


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


def _count_loops(code: Nested, depth: int = 3) -> int:
    """Down to the searches inside a step. Deeper loops seldom run."""
    inner = [part for part in code.parts if isinstance(part, Nested) and depth > code.is_loop]
    inner = [part for part in inner if not part.seldom]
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
    expansion: Expansion,
    layout: _Layout,
    shape: Shape,
    segments: list | None,
) -> Numbers:
    slot, words, count = layout.slot, expansion.graph.words, len(expansion.outputs)
    # The program itself is the call's first operand.
    inputs = [
        Buffer(1 + i, avals[i].dtype, slot(nodes)) for i, nodes in enumerate(expansion.inputs)
    ]
    results = [
        Buffer(i, aval.dtype, slot(nodes), 1 if i < count else task.rows, blank_value(aval.dtype))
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
    fields = {Header.SLOTS: layout.slots} | {
        name: slot(np.asarray(getattr(expansion, name.name.lower()))) * shape.stride
        for name in (Header.IDLE, Header.OCCUPIED, Header.RUNNING, Header.ROW)
    }
    *shared, problem = (p for p in layout.code.parts if not isinstance(p, np.ndarray) or len(p))
    parts, running = problem.parts, slot(expansion.running)
    loops = [i for i, p in enumerate(parts) if isinstance(p, Nested) and p.guard == running]
    split = loops[0] if task.step else len(parts)
    entries = {
        Header.PREPARE: shared,
        Header.REFILL: parts[:split],
        Header.STEP: parts[split].parts if task.step else [],
        Header.FINISH: parts[split + 1 :],
    }
    slots, nodes = layout.constants
    constants = slots, words.view(np.int64)[nodes, 0], words[nodes, Field.OP] == Op.REAL
    return assemble(shape, fields, constants, transfers, entries, segments, layout.tables)
