"""Choose the instructions for a segment, in one pass. This is compiled; see `subset`.

A segment becomes a function of the slots' address. The code begins with the addresses of
`HELPERS` and then a pool of constants. It names no other address, so it can be saved as it is.
"""

import enum

from ....jit.subset import Int32s
from ...instructions.opcodes import Op, arity
from ...schedule.code import SCALAR_COLUMNS, Column
from .encoding import MASKED, RSI, encode, in_memory, put
from .forms import CALLS, COMMUTES, HAS_IMMEDIATE, IMMEDIATE, SWAPS, Extra
from .registers import (
    NEVER,
    Assembly,
    anywhere,
    copy,
    hold,
    in_register,
    release,
    save,
    vacant,
    vacate_all,
)

Constant = enum.IntEnum("Constant", "NONE ZERO NUMBER", start=0)
"""What is known of a slot. A NaN counts as `NONE`."""
Pool = enum.IntEnum("Pool", "SIGN MAGNITUDE ONES ONE", start=0)
LINE = 64
"""The bytes of the helpers' addresses, and of each constant of the pool."""
LONGEST = 128
"""The most bytes for an opcode, with its loads and the store of its result."""
_UNORDERED, _MASK_REGISTER = 3, 1
# From the form of a fused product that overwrites a factor and may multiply by memory, to that
# which may add memory, and to that which overwrites the addend.
_ADDS_MEMORY, _ACCUMULATES = 0x10, 0x20


def _emit(a: Assembly, form: int, target: int, first: int, second: int) -> None:
    encode(a.out, form, target, first, second)
    if form & HAS_IMMEDIATE:
        put(a.out, form >> IMMEDIATE, 1)


def _target(a: Assembly, row: Int32s) -> int:
    """A register for the result, which may be that of an operand read for the last time."""
    for k in range(arity(row[Column.OP])):
        register = a.register_of[row[Column.A + k]]
        if register >= 0 and a.next_use[register] == NEVER:
            release(a, register)
            return register
    return vacant(a)


def _is_test(op: int) -> bool:
    return op in (Op.LT, Op.LE, Op.EQ, Op.NE, Op.ILT, Op.IEQ)


def _compare(a: Assembly, form: int, target: int, first: int, second: int) -> None:
    if a.out.register_bytes < 64:
        _emit(a, form, target, first, second)
    else:
        _emit(a, form, _MASK_REGISTER, first, second)
        encode(a.out, a.forms[Extra.FROM_MASK], target, 0, _MASK_REGISTER)
        a.mask = -1


def _unary(a: Assembly, row: Int32s, uses: Int32s) -> int:
    op, form = row[Column.OP], a.forms[row[Column.OP]]
    source = in_register(a, row[Column.A], uses[0])
    target = _target(a, row)
    if op in (Op.NEG, Op.ABS, Op.NOT, Op.WRAP):
        pool = Pool.SIGN if op == Op.NEG else Pool.MAGNITUDE if op == Op.ABS else Pool.ONES
        pool = Pool.ONE if op == Op.WRAP else pool
        encode(a.out, form, target, source, in_memory(RSI, pool * LINE))
    elif form != a.forms[Op.COPY] or target != source:
        _emit(a, form, target, 0, source)
    if op == Op.NARROW:
        encode(a.out, a.forms[Extra.WIDEN], target, 0, target)
    return target


def _binary(a: Assembly, row: Int32s, uses: Int32s, form: int, i: int, j: int) -> int:
    """Of operands `i` and `j`."""
    slots = row + Column.A
    if form & SWAPS or (form & COMMUTES and a.register_of[slots[i]] < 0):
        i, j = j, i
    first = in_register(a, slots[i], uses[i])
    second = anywhere(a, form, slots[j], uses[j])
    target = _target(a, row)
    if _is_test(row[Column.OP]):
        _compare(a, form, target, first, second)
        a.mask = row[Column.TARGET]
    else:
        encode(a.out, form, target, first, second)
    return target


def _extreme(a: Assembly, row: Int32s, uses: Int32s) -> int:
    """The processor returns its second operand on a tie or a NaN, so a NaN in the first is added.

    On a tie, as of zeros with two signs, `MAX` is its second operand and `MIN` its first.
    """
    op, known = row[Column.OP], a.constants[row[Column.B]]
    if known == Constant.NUMBER or (known == Constant.ZERO and op == Op.MIN):
        return _binary(a, row, uses, a.forms[op], 1, 0)
    i = int(op == Op.MIN)
    first = in_register(a, row[Column.A + i], uses[i])
    _compare(a, a.forms[Op.EQ] | _UNORDERED << IMMEDIATE, a.scratch, first, first)
    target = _binary(a, row, uses, a.forms[op], i, 1 - i)
    encode(a.out, a.forms[Op.OR], target, target, a.scratch)
    return target


def _select(a: Assembly, row: Int32s, uses: Int32s) -> int:
    form = a.forms[Op.SELECT]
    if a.constants[row[Column.C]] == Constant.ZERO:
        return _binary(a, row, uses, a.forms[Op.AND], 0, 1)
    if a.constants[row[Column.B]] == Constant.ZERO:
        return _binary(a, row, uses, a.forms[Extra.AND_NOT], 0, 2)
    mask = 0
    if not form & MASKED or a.mask != row[Column.A]:
        mask = in_register(a, row[Column.A], uses[0])
        if form & MASKED:
            encode(a.out, a.forms[Extra.TO_MASK], _MASK_REGISTER, 0, mask)
            a.mask = row[Column.A]
    target = _binary(a, row, uses, form, 2, 1)
    if not form & MASKED:
        put(a.out, mask << 4, 1)
    return target


def _overwritten(a: Assembly, slots: Int32s, uses: Int32s) -> int:
    """Which operand of a fused product takes the result: at best, one that is finished with."""
    best, most = 2, 0
    for k in range(2, -1, -1):
        if a.register_of[slots[k]] >= 0 and uses[k] == NEVER:
            return k
        if a.register_of[slots[k]] < 0 and uses[k] > most:
            best, most = k, uses[k]
    return best


def _fused(a: Assembly, row: Int32s, uses: Int32s) -> int:
    form, slots = a.forms[row[Column.OP]], row + Column.A
    k = _overwritten(a, slots, uses)
    i, j = 0 if k == 2 else 2, 1 if k == 2 else 1 - k
    form += _ACCUMULATES * int(k == 2)
    if a.register_of[slots[i]] < 0 and (a.register_of[slots[j]] >= 0 or uses[j] < uses[i]):
        i, j, form = j, i, form + _ADDS_MEMORY * int(k != 2)
    first = in_register(a, slots[i], uses[i])
    second = anywhere(a, form, slots[j], uses[j])
    target = a.register_of[slots[k]]
    if target >= 0 and uses[k] == NEVER:
        release(a, target)
    else:
        target = vacant(a)
        copy(a, target, slots[k])
    encode(a.out, form, target, first, second)
    return target


def _call(a: Assembly, row: Int32s) -> int:
    """Operands and result are in the first registers, and the call may change all the others."""
    first = a.register_of[row[Column.A]]
    for k in range(1, arity(row[Column.OP])):
        register = a.register_of[row[Column.A + k]]
        if register >= 0 and a.unsaved[register]:
            save(a, register)
    vacate_all(a)
    if first > 0:
        encode(a.out, a.forms[Op.COPY], 0, 0, first)
    for k in range(int(first >= 0), arity(row[Column.OP])):
        copy(a, k, row[Column.A + k])
    put(a.out, 0x57565251, 4)  # push rcx, rdx, rsi, rdi
    put(a.out, 0x56FF50, 3)  # push rax, to align the stack; call [rsi + offset]
    put(a.out, 8 * (a.forms[row[Column.OP]] & 255) - LINE, 1)
    put(a.out, 0x5A5E5F58, 4)  # pop rax, rdi, rsi, rdx
    put(a.out, 0x59, 1)  # pop rcx
    return 0


def _instruction(a: Assembly, row: Int32s, uses: Int32s) -> None:
    """`uses` are the next of each operand, and then the first of the result."""
    op, slot, a.locked = row[Column.OP], row[Column.TARGET], 0
    for k in range(arity(op)):
        register = a.register_of[row[Column.A + k]]
        if register >= 0:
            a.locked, a.next_use[register] = a.locked | 1 << register, uses[k]
    if op == Op.SELECT:
        target = _select(a, row, uses)
    elif op in (Op.MAX, Op.MIN):
        target = _extreme(a, row, uses)
    elif a.forms[op] & CALLS:
        target = _call(a, row)
    elif arity(op) == 3:
        target = _fused(a, row, uses)
    else:
        target = _unary(a, row, uses) if op < Op.ADD else _binary(a, row, uses, a.forms[op], 0, 1)
    for k in range(arity(op)):
        register = a.register_of[row[Column.A + k]]
        if register >= 0 and uses[k] == NEVER:
            release(a, register)
    if a.mask == slot and not _is_test(op):
        a.mask = -1
    hold(a, target, slot, uses[3])
    a.unsaved[target] = 1
    if row[Column.LASTS]:
        save(a, target)
    if uses[3] == NEVER:
        release(a, target)


def _find_uses(rows: Int32s, count: int, uses: Int32s, reader: Int32s) -> None:
    """`reader` has `NEVER` for each slot, before and after."""
    for p in range(count - 1, -1, -1):
        row = rows + SCALAR_COLUMNS * p
        uses[4 * p + 3], reader[row[Column.TARGET]] = reader[row[Column.TARGET]], NEVER
        for k in range(arity(row[Column.OP])):
            uses[4 * p + k] = reader[row[Column.A + k]]
        for k in range(arity(row[Column.OP])):
            reader[row[Column.A + k]] = p
    for p in range(count):
        for k in range(3):
            reader[rows[SCALAR_COLUMNS * p + Column.A + k]] = NEVER


def write_body(a: Assembly, rows: Int32s, count: int, uses: Int32s, reader: Int32s) -> None:
    """The instructions, without the function's ends."""
    _find_uses(rows, count, uses, reader)
    a.mask = -1
    for p in range(count):
        a.position = p
        _instruction(a, rows + SCALAR_COLUMNS * p, uses + 4 * p)
