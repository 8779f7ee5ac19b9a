"""The instruction of x86-64 for each opcode that has one."""

import enum
import functools
from typing import Any

import numpy as np

from ...instructions.opcodes import Op
from ...instructions.writer import HELPERS, Shape
from .encoding import MAP, MASKED, PREFIX, WIDE

Extra = enum.IntEnum("Extra", "LOAD STORE BROADCAST AND_NOT WIDEN TO_MASK FROM_MASK", start=len(Op))
"""Further instructions, which follow the opcodes in the table."""
# More flags of a form. Its immediate byte is above them.
SWAPS, COMMUTES, READS_MEMORY, HAS_IMMEDIATE, IMMEDIATE = 1 << 14, 1 << 15, 1 << 16, 1 << 17, 18
CALLS = 1 << 30
"""Marks an opcode that calls the one of `HELPERS` that the low bits number."""
_NONE, _66, _F3, _F2 = range(4)
_0F, _0F38, _0F3A = 1, 2, 3


@functools.cache
def forms(shape: Shape) -> np.ndarray:
    """Zero for an opcode that is left to the interpreter."""
    double, scalar, evex = shape.word == 8, shape.width == 1, shape.stride == 64
    packed = _66 if double else _NONE
    real = (_F2 if double else _F3) if scalar else packed

    def form(opcode: int, prefix: int, table: int = _0F, flags: int = 0) -> int:
        # A register's worth is more than one lane's slot, and would wait for the stores around it.
        flags |= READS_MEMORY * (not scalar) | WIDE * (double and evex)
        return opcode | table << MAP | prefix << PREFIX | flags

    def arithmetic(opcode: int, flags: int = 0) -> int:
        return form(opcode, real, _0F, flags | READS_MEMORY)

    def fused(opcode: int) -> int:
        return form(opcode + scalar, _66, _0F38, READS_MEMORY | WIDE * double)

    def byte(value: int) -> int:
        return HAS_IMMEDIATE | value << IMMEDIATE

    def by_word(narrow: int, wide: int, table: int = _0F, flags: int = 0) -> int:
        return form(wide, _66, table, flags) if double else form(narrow, _66, _0F, flags)

    both, either, differ = (form(opcode, packed, flags=COMMUTES) for opcode in (0x54, 0x56, 0x57))
    rounding = {Op.RINT: 8, Op.FLOOR: 9, Op.CEIL: 10}
    select = form(0x65, _66, _0F38, MASKED) if evex else form(0x4A + double, _66, _0F3A)
    known: dict[Any, int] = {
        **dict.fromkeys((Op.AND, Op.BOTH, Op.ABS), both),
        **dict.fromkeys((Op.OR, Op.EITHER), either),
        **dict.fromkeys((Op.XOR, Op.DIFFER, Op.NEG, Op.NOT), differ),
        **dict.fromkeys((Op.COPY, Op.BITS, Op.FROM_BITS), form(0x28, packed)),
        **{op: form(8 + double, _66, _0F3A, byte(mode)) for op, mode in rounding.items()},
        Op.ADD: arithmetic(0x58, COMMUTES),
        Op.MUL: arithmetic(0x59, COMMUTES),
        Op.SUB: arithmetic(0x5C),
        Op.MIN: arithmetic(0x5D),
        Op.DIV: arithmetic(0x5E),
        Op.MAX: arithmetic(0x5F),
        Op.SQRT: form(0x51, packed),
        Op.EQ: arithmetic(0xC2, byte(0) | COMMUTES),
        Op.LT: arithmetic(0xC2, byte(1)),
        Op.LE: arithmetic(0xC2, byte(2)),
        Op.NE: arithmetic(0xC2, byte(4) | COMMUTES),
        Op.IADD: by_word(0xFE, 0xD4, flags=COMMUTES),
        Op.ISUB: by_word(0xFA, 0xFB),
        Op.IEQ: by_word(0x76, 0x29, _0F38, COMMUTES),
        Op.ILT: by_word(0x66, 0x37, _0F38, SWAPS),
        Op.SHL: form(0x47, _66, _0F38, WIDE * double),
        Op.SHR: form(0x45, _66, _0F38, WIDE * double),
        Op.FMA: fused(0x98),
        Op.FMS: fused(0x9A),
        Op.FNMA: fused(0x9C),
        Op.SELECT: select,
        **{op: CALLS | k for k, op in enumerate(HELPERS) if op != Op.CALL or not scalar},
        # The product of the low halves of a word and of 1 extends the sign.
        Op.WRAP: form(0x28, _66, _0F38) * double,
        Op.NARROW: form(0x5A, _66) * double,
        Extra.WIDEN: form(0x5A, _NONE) & ~WIDE,
        Extra.LOAD: arithmetic(0x10),
        Extra.STORE: arithmetic(0x11),
        Extra.BROADCAST: form(0x18 + double, _66, _0F38),
        Extra.AND_NOT: form(0x55, packed),
        Extra.TO_MASK: form(0x39, _F3, _0F38),
        Extra.FROM_MASK: form(0x38, _F3, _0F38),
    }
    table = np.zeros(len(Op) + len(Extra), np.int32)
    table[list(known)] = list(known.values())
    return table
