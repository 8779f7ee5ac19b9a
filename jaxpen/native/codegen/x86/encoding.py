"""The bytes of one AVX2 or AVX-512 instruction. This is compiled; see `subset`.

The formats are the VEX and EVEX prefixes of Intel's Software Developer's Manual, volume 2,
chapter 2. An operand is a register's number, or a negative number from `in_memory`.
"""

from ....jit.subset import Int8s, Int32s, Record

# A form is an opcode, with its map, its prefix and these flags above it.
MAP, PREFIX, WIDE, MASKED = 8, 10, 1 << 12, 1 << 13
RAX, RDX, RSI, RDI = 0, 2, 6, 7


class Output(Record):
    code: Int8s
    size: int
    register_bytes: int
    """16, 32 or 64."""


def in_memory(base: int, offset: int) -> int:
    return -1 - (8 * offset + base)


def put(out: Output, value: int, count: int) -> None:
    """The low `count` bytes, of at most four."""
    Int32s(out.code + out.size)[0] = value
    out.size = out.size + count


def _prefix(out: Output, form: int, target: int, first: int, second: int) -> None:
    """The bits of the registers' numbers are inverted."""
    table, wide = form >> MAP & 3, int(form & WIDE != 0) << 7
    high = (target & 8) << 4 | (second & 16) << 2 | (second & 8) << 2
    low = ((first & 15) ^ 15) << 3 | form >> PREFIX & 3
    if out.register_bytes == 64:
        last = 0x40 | ((first & 16) ^ 16) >> 1 | int(form & MASKED != 0)
        high = (high | target & 16) ^ 0xF0
        put(out, 0x62 | (high | table) << 8 | (wide | low | 4) << 16 | last << 24, 4)
        return
    low |= 4 * int(out.register_bytes == 32)
    if table == 1 and not wide and second < 8:
        put(out, 0xC5 | (high ^ 0x80 | low) << 8, 2)
    else:
        put(out, 0xC4 | (high ^ 0xE0 | table) << 8 | (wide | low) << 16, 3)


def encode(out: Output, form: int, target: int, first: int, second: int) -> None:
    """Only `second` may be in memory. A `first` that the instruction lacks must be 0."""
    _prefix(out, form, target, first, max(second, 0))
    head = form & 255 | (target & 7) << 11
    if second >= 0:
        put(out, head | (0xC0 | second & 7) << 8, 2)
        return
    base, offset = (-1 - second) & 7, (-1 - second) >> 3
    # In EVEX a short offset counts whole registers.
    whole = out.register_bytes == 64
    steps = offset >> 6 if whole else offset
    if steps < 128 and not (whole and offset & 63):
        put(out, head | (0x40 | base) << 8 | steps << 16, 3)
    else:
        put(out, head | (0x80 | base) << 8, 2)
        put(out, offset, 4)
