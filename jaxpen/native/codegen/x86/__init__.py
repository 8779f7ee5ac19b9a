"""Straight-line code for x86-64, written without LLVM.

LLVM takes about 60 microseconds for each operation, which rules out large programs and delays
small ones. These passes take about a thousandth of that.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....jit.library import Segments
from ....jit.processor import has_avx2, vector_bits
from ....jit.translate import Compiled
from ...instructions.writer import SIGNATURES, Shape
from ...ir.graph import small
from ..entries import Entries
from .encoding import Output
from .forms import forms
from .registers import NEVER, Assembly
from .selection import LONGEST, Constant, Pool, write_function


def suits(shape: Shape) -> bool:
    """Whether a slot is one lane or one register of this processor."""
    return has_avx2() and (shape.width == 1 or shape.stride in (32, vector_bits() // 8))


def interpreted(shape: Shape) -> list[int]:
    """The opcodes that have no code here."""
    return [op for op in SIGNATURES if not forms(shape)[op]]


@functools.cache
def _passes() -> Compiled:
    return Compiled(write_function)


def _pool(shape: Shape, size: int) -> np.ndarray:
    whole = np.iinfo(f"i{shape.word}")
    words = {Pool.SIGN: whole.min, Pool.MAGNITUDE: whole.max, Pool.ONES: -1, Pool.ONE: 1}
    return np.repeat(np.array([words[name] for name in Pool], whole.dtype), size // shape.word)


def _known(entries: Entries, word: int) -> np.ndarray:
    slots, bits, is_real = entries.constants
    with np.errstate(all="ignore"):
        ordinary = is_real & (np.abs(bits.view(np.float64)) >= np.finfo(f"f{word}").tiny)
    known = np.zeros(entries.slots, np.int8)
    known[slots] = np.where(bits == 0, Constant.ZERO, ordinary * Constant.NUMBER)
    return known


def machine_code(shape: Shape, segments: Sequence[np.ndarray], entries: Entries) -> Segments:
    """A function `(slots)` for each segment."""
    size, counts = max(shape.stride, 16), list(map(len, segments))
    pool, registers = _pool(shape, size).view(np.uint8), 32 if size == 64 else 16
    code = np.empty(len(pool) + LONGEST * (sum(counts) + len(counts)), np.uint8)
    code[: len(pool)] = pool
    out: Any = Output(code=code, size=len(pool), register_bytes=size)
    assembly = Assembly(
        out=out,
        forms=forms(shape),
        stride=shape.stride,
        constants=_known(entries, shape.word),
        register_of=np.full(entries.slots, -1, np.int32),
        scratch=registers - 1,
        slot_of=np.full(registers, -1, np.int32),
        next_use=np.zeros(registers, np.int32),
        unsaved=np.zeros(registers, np.int32),
    )
    uses = np.empty(4 * max(counts, default=0), np.int32)
    reader, starts = np.full(entries.slots, NEVER, np.int32), []
    for segment in segments:
        starts.append(out.size)
        _passes()[write_function](assembly, small(segment), len(segment), uses, reader)
    return Segments(code[: out.size].tobytes(), len(starts), starts)
