"""Straight-line code for x86-64, written without LLVM.

LLVM takes about 60 microseconds for each operation, which rules out large programs and delays
small ones. These passes take about a thousandth of that.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ....jit.library import Segments
from ....jit.processor import has_avx2, vector_bits
from ....jit.translate import Compiled
from ...instructions.writer import HELPERS, SIGNATURES, Shape
from ...ir.graph import small
from ...runtime.kernels.strips import Kind
from ...schedule.code import SCALAR_COLUMNS, Column, Place, Run
from ..entries import Entries
from .encoding import RDI, RDX, Output, in_memory
from .forms import forms
from .registers import NEVER, Assembly
from .selection import LINE, LONGEST, Constant, Pool, begin, broadcast, finish


def suits(shape: Shape) -> bool:
    """Whether a slot is one lane or one register of this processor."""
    return has_avx2() and (shape.width == 1 or shape.stride in (32, vector_bits() // 8))


def interpreted(shape: Shape, rolled: bool = False) -> list[int]:
    """The opcodes on slots that have no code here. A rolled program's helpers are for vectors."""
    return [op for op in SIGNATURES if not forms(shape)[op] or (rolled and op in HELPERS)]


def can_fuse(run: Run, word: int) -> bool:
    known = forms(Shape.of_register(word))
    return all(known[op] for op, _, _ in run.instructions)


@functools.cache
def _passes() -> Compiled:
    return Compiled(begin, broadcast, finish)


def machine_code(shape: Shape, parts: Sequence[np.ndarray | Run], entries: Entries) -> Segments:
    """A function `(slots)` for each part."""
    sizes = (4 * len(part.instructions) if isinstance(part, Run) else len(part) for part in parts)
    code = np.empty(LINE * (1 + len(Pool)) + LONGEST * (sum(sizes) + len(parts)), np.uint8)
    head = _head(shape.word)
    code[: len(head)] = head
    out: Any = Output(code=code, size=len(head))
    known, starts, whole = _known(entries, shape.word), [], None
    for part in parts:
        starts.append(out.size)
        if isinstance(part, Run):
            _write_run(out, part, shape.word, known)
        elif part.shape[1] == SCALAR_COLUMNS:
            whole = whole or _Functions(out, shape, _addresses(shape, range(len(known))), known)
            whole.write(part)
        else:  # Few of a rolled program's slots are scalars.
            rows = part[:, :SCALAR_COLUMNS].copy()
            slots, numbers = np.unique(rows[:, Column.TARGET : Column.LASTS], return_inverse=True)
            rows[:, Column.TARGET : Column.LASTS], rows[:, Column.LASTS] = numbers.reshape(-1, 4), 1
            _Functions(out, shape, _addresses(shape, slots), known[slots]).write(rows)
    return Segments(code[: out.size].tobytes(), len(starts), starts)


def _addresses(shape: Shape, slots: Any) -> Any:
    offsets: Any = shape.stride * np.asarray(slots, np.int64)
    return in_memory(RDI, offsets)


def _head(word: int) -> np.ndarray:
    whole = np.iinfo(f"i{word}")
    words = {Pool.SIGN: whole.min, Pool.MAGNITUDE: whole.max, Pool.ONES: -1, Pool.ONE: 1}
    lines = np.array([0, *(words[name] for name in Pool)], whole.dtype)
    return np.repeat(lines, LINE // word).view(np.uint8)


def _known(entries: Entries, word: int) -> np.ndarray:
    """The `Constant` of each slot."""
    slots, bits, is_real = entries.constants
    with np.errstate(all="ignore"):
        ordinary = is_real & (np.abs(bits.view(np.float64)) >= np.finfo(f"f{word}").tiny)
    known = np.zeros(entries.slots, np.int8)
    known[slots] = np.where(bits == 0, Constant.ZERO, ordinary * Constant.NUMBER)
    return known


class _Functions:
    """Writes functions on the slots that have these addresses."""

    def __init__(self, out: Any, shape: Shape, addresses: Any, constants: np.ndarray):
        self._out, self._size, count = out, max(shape.stride, 16), len(constants)
        registers = 32 if self._size == 64 else 16
        self._readers = np.full(count, NEVER, np.int32)
        self._assembly = Assembly(
            out=out,
            forms=forms(shape),
            addresses=np.asarray(addresses, np.int64),
            constants=constants,
            register_of=np.full(count, -1, np.int32),
            scratch=registers - 1,
            slot_of=np.full(registers, -1, np.int32),
            next_use=np.zeros(registers, np.int32),
            unsaved=np.zeros(registers, np.int32),
        )

    def write(self, rows: Any, span: int = 0, scalars: Iterable[tuple[int, int]] = ()) -> None:
        run, self._out.register_bytes = _passes(), self._size
        run[begin](self._assembly)
        for source, target in scalars:
            run[broadcast](self._assembly, source, target)
        uses = np.empty(4 * len(rows), np.int32)
        run[finish](self._assembly, small(rows), len(rows), span, uses, self._readers)


def _write_run(out: Any, run: Run, word: int, known: np.ndarray) -> None:
    numbers: dict[Place, int] = {}
    rows = []
    for op, result, operands in run.instructions:
        slots = [numbers.setdefault(place, len(numbers)) for place in (result, *operands)]
        rows.append([op, *slots, *[0] * (3 - len(operands)), result[1] == Kind.WHOLE])
    addresses = [
        in_memory(RDI if kind == Kind.WHOLE else RDX, run.packs[at] if kind == Kind.SCALAR else at)
        for at, kind in numbers
    ]
    constants = np.array(
        [known[at // word] if k == Kind.SCALAR else 0 for at, k in numbers], np.int8
    )
    functions = _Functions(out, Shape.of_register(word), addresses, constants)
    functions.write(rows, run.size, run.packs.items())
