"""Keep slots' values in registers. This is compiled; see `subset`.

The value that gives way is the one whose next use is furthest off (Belady 1966), and it is
stored only then.
"""

from ....jit.subset import Int8s, Int32s, Int64s, Record
from ...instructions.opcodes import Op
from .encoding import Output, encode
from .forms import READS_MEMORY, Extra

NEVER = 2**31 - 1
# A value that is not read again within so many instructions is not worth a register.
_SOON = 48


class Assembly(Record):
    out: Output
    forms: Int32s
    addresses: Int64s
    """For each slot, its operand in memory."""
    constants: Int8s
    """A `Constant` for each slot."""
    register_of: Int32s
    """For each slot, or -1."""
    scratch: int
    """The last register, which holds no slot."""
    slot_of: Int32s
    next_use: Int32s
    unsaved: Int32s
    """These three are for each register."""
    locked: int
    """A bit for each register that the current instruction reads."""
    position: int
    mask: int
    """The slot that AVX-512's mask register holds, or -1."""


def _victim(a: Assembly) -> int:
    best, most = 0, -1
    for register in range(a.scratch):
        if not a.locked >> register & 1:
            if a.slot_of[register] < 0:
                return register
            distance = (a.next_use[register] - a.position) * (2 - a.unsaved[register])
            if distance > most:
                best, most = register, distance
    return best


def save(a: Assembly, register: int) -> None:
    encode(a.out, a.forms[Extra.STORE], register, 0, a.addresses[a.slot_of[register]])
    a.unsaved[register] = 0


def release(a: Assembly, register: int) -> None:
    if a.slot_of[register] >= 0:
        a.register_of[a.slot_of[register]] = -1
    a.slot_of[register], a.unsaved[register] = -1, 0


def vacant(a: Assembly) -> int:
    register = _victim(a)
    if a.unsaved[register]:
        save(a, register)
    release(a, register)
    a.locked = a.locked | 1 << register
    return register


def vacate_all(a: Assembly) -> None:
    for register in range(a.scratch):
        if a.unsaved[register] and a.next_use[register] != NEVER:
            save(a, register)
        release(a, register)
    a.mask = -1


def hold(a: Assembly, register: int, slot: int, next_use: int) -> None:
    a.register_of[slot], a.slot_of[register], a.next_use[register] = register, slot, next_use


def copy(a: Assembly, register: int, slot: int) -> None:
    if a.register_of[slot] >= 0:
        encode(a.out, a.forms[Op.COPY], register, 0, a.register_of[slot])
    else:
        encode(a.out, a.forms[Extra.LOAD], register, 0, a.addresses[slot])


def in_register(a: Assembly, slot: int, next_use: int) -> int:
    if a.register_of[slot] < 0:
        register = vacant(a)
        copy(a, register, slot)
        hold(a, register, slot, next_use)
    return a.register_of[slot]


def anywhere(a: Assembly, form: int, slot: int, next_use: int) -> int:
    """The last operand of `form`. It is loaded only if it would stay until its next use."""
    if a.register_of[slot] < 0 and form & READS_MEMORY:
        if next_use - a.position > _SOON:
            return a.addresses[slot]
        victim = _victim(a)
        if a.slot_of[victim] >= 0 and a.next_use[victim] <= next_use:
            return a.addresses[slot]
    return in_register(a, slot, next_use)
