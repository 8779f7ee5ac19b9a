"""From a task to the program that runs it on the CPU."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..jaxprs.task import Task
from ..jit.library import Segments, object_code
from ..jit.processor import has_avx2
from ..jit.resources import usable_cores, without_collection
from .codegen import x86
from .codegen.bytecode import Compiling, assemble
from .codegen.entries import Entries
from .codegen.fused import fused_text
from .codegen.straight import straight_text
from .cost import LARGE_BATCH, prefers_rolled
from .expansion import check_turns, turns
from .instructions.writer import Shape
from .ir.graph import Numbers, TooLarge
from .runtime.process import key_of, loaded
from .runtime.queue import Header
from .schedule.code import Nested
from .stages import Placed

# LLVM takes about 0.06 ms for each operation, and its code is about three times as quick.
# These limits are for it, and not for `codegen/x86`.
_MOST_COMPILED, _FEWEST_PROBLEMS = 60_000, 256
# In a rolled program, it compiles loops for so many operations in all, if they have at most so
# many instructions.
_WORTH_FUSING, _MOST_FUSED = 5_000_000, 8_000
# So few problems run one at a time; a vector of lanes costs about twice as much as one lane.
_SINGLY = 2
# The instructions among which the interpreter's runs are gathered. More spill the L1 cache.
_WINDOW = 2048
# The bytes in a slot. Its registers share the cost of reading an instruction, so the interpreter's
# slots widen while each core can still fill them so many times, and they fit in the cache.
_WIDEST, _ROUNDS, _MOST_WIDENED = 128, 2, 6 * 2**20
_FEW_LOOPS = 3
# The operations that pay for starting a thread.
_THREAD_WORK = 500_000
# Up to so many problems, each size has a program of its own.
_MOST_SHARING = 16


@dataclasses.dataclass(frozen=True)
class Tuning:
    """Choices that are otherwise made from the processor and the work."""

    width: int | None = None
    straight: bool | None = None
    rolled: bool | None = None


class Program(NamedTuple):
    code: Numbers
    width: int
    operations: int
    straight: bool
    rolled: bool = False
    segments: Segments | None = None
    """The straight-line code."""


def resized(program: Program, size: int) -> Program:
    """The same for another number of problems, which `size_class` must not tell apart."""
    code = program.code.copy()
    code[Header.PROBLEMS] = size
    return program._replace(code=code)


def size_class(size: int, tuning: Tuning) -> int:
    """The size whose program this batch shares. Small ones differ in their form and width."""
    if has_avx2() and tuning == Tuning():  # Every batch then gets a register's width.
        return 1 if size <= _SINGLY else min(size, LARGE_BATCH)
    fills_every_core = _ROUNDS * usable_cores() * _WIDEST // 4
    largest = max(_FEWEST_PROBLEMS, fills_every_core)
    return size if size <= _MOST_SHARING else min(1 << size.bit_length() - 1, largest)


@without_collection()
def build(
    task: Task, avals: Sequence[Any], mapped: Sequence[bool], size: int, tuning: Tuning
) -> Program:
    """The program for `size` problems whose operands have these types. It may be `Unsupported`."""
    singly, rolled = size <= _SINGLY and tuning.width in (None, 1), tuning.rolled
    jaxprs = [piece.traced.jaxpr for piece in task.pieces]
    if rolled is None and tuning == Tuning():
        rolled = prefers_rolled(task, 1 if singly else size, has_avx2())
    try:
        if not rolled:
            check_turns(sum(map(turns, jaxprs)))
            return _unrolled(Placed(task, avals, mapped, False, singly), task, size, tuning)
    except TooLarge:
        if tuning != Tuning():
            raise
    return _rolled(Placed(task, avals, mapped, True, True), task, size, tuning.straight)


def _unrolled(placed: Placed, task: Task, size: int, tuning: Tuning) -> Program:
    straight, word = tuning.straight, placed.word
    shape = Shape(tuning.width or (1 if size <= _SINGLY else Shape.of_register(word).width), word)
    direct = x86.suits(shape) and straight is not False
    if straight is None:
        straight = direct or (size >= _FEWEST_PROBLEMS and placed.operations <= _MOST_COMPILED)
    called = x86.interpreted(shape) if direct else ()
    entries, _ = placed.finish(0 if straight else _WINDOW, called)
    if not straight and not tuning.width and size > _SINGLY:
        shape = Shape(_widened(size, word, entries), word)
    parts: list = []
    code, segments = assemble(shape, entries, Compiling(parts, called if straight else None)), None
    if parts and direct:
        segments = x86.machine_code(shape, parts, entries)
    elif parts:
        text = straight_text(shape, parts, entries.constant_values(word))
        segments = Segments(object_code(text), len(parts))
    program = Program(code, shape.width, placed.operations, straight, False, segments)
    return _described(program, placed, task, size)


def _rolled(placed: Placed, task: Task, size: int, straight: bool | None) -> Program:
    (entries, memory), shape = placed.finish(_WINDOW), Shape(1, placed.word)
    assert memory is not None
    word, direct, parts = shape.word, x86.suits(shape) and straight is not False, list[Any]()
    if straight is None:
        straight = size * memory.work >= _WORTH_FUSING and memory.fusible <= _MOST_FUSED
    compiling = Compiling(parts, None, lambda run: straight and run.hot)
    if direct:
        compiling = Compiling(parts, x86.interpreted(shape, True), lambda r: x86.can_fuse(r, word))
    code, segments = assemble(shape, entries, compiling), None
    code[Header.KERNELS] = sum(1 << number for number in memory.kernels)
    if parts and direct:
        segments = x86.machine_code(shape, parts, entries)
    elif parts:
        segments = Segments(object_code(fused_text(word, parts)), len(parts))
    return _described(
        Program(code, 1, int(memory.work), bool(parts), True, segments), placed, task, size
    )


def _described(program: Program, placed: Placed, task: Task, size: int) -> Program:
    """With the rest of its header."""
    code, work = program.code, program.operations * (10 if task.step else 1)
    if program.segments is not None:
        code[:2] = np.array([key_of(code)], np.int64).view(np.int32)
    code[Header.SCALARS] = sum(1 << number for number in placed.scalar_functions)
    code[Header.LEAST_SHARE] = program.width * (1 + _THREAD_WORK // (work + 100))
    code[Header.PROBLEMS] = size
    return program


def link(program: Program) -> Program:
    """Load all the machine code that it needs in this process."""
    process, code = loaded(), program.code
    shape, key = Shape(program.width, int(code[Header.WORD])), int(code[:2].view(np.int64)[0])
    process.link_scalars(_members(code[Header.SCALARS]))
    process.link_kernels(_members(code[Header.KERNELS]), shape.word)
    code[Header.INTERPRETER] = process.interpreter(shape)
    if program.segments is not None and not process.has(key):
        process.add(key, program.segments, shape, program.rolled)
    return program


def _members(bits: int) -> list[int]:
    return [k for k in range(32) if int(bits) >> k & 1]


def _widened(size: int, word: int, entries: Entries) -> int:
    """How many problems share one of the interpreter's slots."""
    stride = Shape.of_register(word).stride
    # Lanes wait for the slowest in each loop, so searches inside a step eat up part of the gain.
    code = Nested(True, 0, [part for parts in entries.code.values() for part in parts])
    loops = _count_loops(code, 2) + bool(entries.code[Header.STEP])
    widest = _WIDEST if loops <= _FEW_LOOPS else _WIDEST // 2
    room = min(widest, _MOST_WIDENED // entries.slots, word * size // (_ROUNDS * usable_cores()))
    while 2 * stride <= room:
        stride *= 2
    return stride // word


def _count_loops(code: Nested, depth: int) -> int:
    """Down to the searches inside a step. Deeper loops seldom run."""
    inner = [part for part in code.parts if isinstance(part, Nested) and depth > code.is_loop]
    inner = [part for part in inner if not part.seldom]
    return code.is_loop + sum(_count_loops(part, depth - code.is_loop) for part in inner)
