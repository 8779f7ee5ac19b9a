"""Straight-line code for x86-64, written without LLVM.

LLVM takes about 60 microseconds for each operation, which rules out large programs and delays
small ones. These passes take about a thousandth of that.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....jaxprs.routines import SHARED_WORK
from ....jit.library import Segments
from ....jit.processor import has_avx2, vector_bits
from ....jit.translate import Compiled
from ...instructions.writer import HELPERS, SIGNATURES, Shape
from ...ir.graph import small
from ...runtime.kernels.strips import Kind
from ...schedule.code import SCALAR_COLUMNS, Column, Place, Run
from ..entries import Entries
from . import frames
from .encoding import RAX, RDI, RDX, Output, encode, in_memory
from .forms import Extra, forms
from .registers import NEVER, Assembly
from .selection import LINE, LONGEST, Constant, Pool, write_body

# A loop's scalars and short-lived values are on the stack, which may be small in a thread.
_MOST_LOCAL = 2000


def suits(shape: Shape) -> bool:
    """Whether a slot is one lane or one register of this processor."""
    return has_avx2() and (shape.width == 1 or shape.stride in (32, vector_bits() // 8))


def interpreted(shape: Shape, rolled: bool = False) -> list[int]:
    """The opcodes on slots that have no code here. A rolled program's helpers are for vectors."""
    return [op for op in SIGNATURES if not forms(shape)[op] or (rolled and op in HELPERS)]


def can_fuse(run: Run, word: int) -> bool:
    known = forms(Shape.of_register(word))
    places = {place for _, _, operands in run.instructions for place in operands}
    local = sum(kind != Kind.WHOLE for _, kind in places)
    return local <= _MOST_LOCAL and all(known[op] for op, _, _ in run.instructions)


@functools.cache
def _passes() -> Compiled:
    return Compiled(write_body, encode)


def machine_code(shape: Shape, parts: Sequence[np.ndarray | Run], entries: Entries) -> Segments:
    """A function `(slots)` for each part."""
    code, known, starts, whole = bytearray(_head(shape.word)), _known(entries, shape.word), [], None
    for part in parts:
        starts.append(len(code))
        if isinstance(part, Run):
            _write_loop(code, part, shape.word, known)
            continue
        if part.shape[1] == SCALAR_COLUMNS:
            whole = whole or _Bodies(shape, _addresses(shape, np.arange(len(known))), known)
            body = whole.of(part)
        else:  # Few of a rolled program's slots are scalars.
            rows = part[:, :SCALAR_COLUMNS].copy()
            slots, numbers = np.unique(rows[:, Column.TARGET : Column.LASTS], return_inverse=True)
            rows[:, Column.TARGET : Column.LASTS], rows[:, Column.LASTS] = numbers.reshape(-1, 4), 1
            body = _Bodies(shape, _addresses(shape, slots), known[slots]).of(rows)
        frames.straight(code, body)
    return Segments(bytes(code), len(starts), starts)


def _addresses(shape: Shape, slots: Any) -> Any:
    offsets: Any = shape.stride * np.asarray(slots, np.int64)
    return in_memory(RDI, offsets)


def _head(word: int) -> bytes:
    whole = np.iinfo(f"i{word}")
    words = {Pool.SIGN: whole.min, Pool.MAGNITUDE: whole.max, Pool.ONES: -1, Pool.ONE: 1}
    lines = np.array([0, *(words[name] for name in Pool)], whole.dtype)
    return np.repeat(lines, LINE // word).tobytes()


def _known(entries: Entries, word: int) -> np.ndarray:
    """The `Constant` of each slot."""
    slots, bits, is_real = entries.constants
    with np.errstate(all="ignore"):
        ordinary = is_real & (np.abs(bits.view(np.float64)) >= np.finfo(f"f{word}").tiny)
    known = np.zeros(entries.slots, np.int8)
    known[slots] = np.where(bits == 0, Constant.ZERO, ordinary * Constant.NUMBER)
    return known


class _Bodies:
    """Writes instructions on the slots that have these addresses."""

    def __init__(self, shape: Shape, addresses: Any, constants: np.ndarray):
        self._out: Any = Output(register_bytes=max(shape.stride, 16))
        registers, count = 32 if shape.stride == 64 else 16, len(constants)
        self._readers, self._forms = np.full(count, NEVER, np.int32), forms(shape)
        self._assembly = Assembly(
            out=self._out,
            forms=self._forms,
            addresses=np.asarray(addresses, np.int64),
            constants=constants,
            register_of=np.full(count, -1, np.int32),
            scratch=registers - 1,
            slot_of=np.full(registers, -1, np.int32),
            next_use=np.zeros(registers, np.int32),
            unsaved=np.zeros(registers, np.int32),
        )

    def of(self, rows: Any) -> bytes:
        out, uses = self._out, np.empty(4 * len(rows), np.int32)
        out.code, out.size = np.empty(LONGEST * len(rows), np.uint8), 0
        _passes()[write_body](self._assembly, small(rows), len(rows), uses, self._readers)
        return out.code[: out.size].tobytes()

    def broadcast(self, target: int) -> bytes:
        """Copy the word at `rax` to a register's worth at this address."""
        out = self._out
        out.code, out.size = np.empty(LONGEST, np.uint8), 0
        for form, operand in (Extra.BROADCAST, in_memory(RAX, 0)), (Extra.STORE, target):
            _passes()[encode](out, self._forms[form], 0, 0, operand)
        return out.code[: out.size].tobytes()


def _write_loop(code: bytearray, run: Run, word: int, known: np.ndarray) -> None:
    numbers, rows, shape = dict[Place, int](), [], Shape.of_register(word)
    for op, result, operands in run.instructions:
        slots = [numbers.setdefault(place, len(numbers)) for place in (result, *operands)]
        rows.append([op, *slots, *[0] * (3 - len(operands)), result[1] == Kind.WHOLE])
    local = [place for place in numbers if place[1] != Kind.WHOLE]
    addresses = {place: in_memory(RDI, place[0]) for place in numbers}
    addresses |= {place: in_memory(RDX, k * shape.stride) for k, place in enumerate(local)}
    constants = [known[at // word] if kind == Kind.SCALAR else 0 for at, kind in numbers]
    bodies = _Bodies(shape, list(addresses.values()), np.array(constants, np.int8))
    scalars = {at: bodies.broadcast(addresses[at, k]) for at, k in local if k == Kind.SCALAR}
    frames.loop_entry(code, run.size, run.size // word * len(rows) >= SHARED_WORK)
    frames.loop(code, bodies.of(rows), shape.stride, len(local) * shape.stride, scalars)
