"""The interpreter, which is compiled once for each shape of slot.

Code is 32-bit words. A run is an opcode, a count, and for each instruction the byte offsets
of the slot written and the slots read. Dispatch costs more than an instruction, so the
scheduler makes the runs long.
"""

import enum

from ..instructions.elementary import calls_by_table, helper_functions
from ..instructions.opcodes import Op
from ..instructions.writer import SIGNATURES, Shape, Writer


class Control(enum.IntEnum):
    """Each is followed by a distance in words from its own start, and then one more word."""

    STOP = len(Op)
    JUMP = enum.auto()
    UNLESS = enum.auto()
    """Jump if no lane of this mask is set."""
    COMPILED = enum.auto()
    """If there is straight-line code, call its function of this number and jump."""
    KERNEL = enum.auto()
    """Let the thread call the kernel that the next words describe, and jump."""


_FRAME = """
define void @interpret(ptr %start, ptr %slots, ptr %compiled, ptr %thread) nounwind {{
entry:
  br label %next
next:
  %pc = phi ptr [%start, %entry], [%target, %JUMP], [%target, %again], [%target, %ask],
    [%after, %onward], {arrivals}
  %op = load i32, ptr %pc
  %count.at = getelementptr i32, ptr %pc, i64 1
  %count.short = load i32, ptr %count.at
  %count = sext i32 %count.short to i64
  %first = getelementptr i32, ptr %pc, i64 2
  switch i32 %op, label %STOP [{cases}]
STOP:
  ret void
JUMP:
  %target = getelementptr i32, ptr %pc, i64 %count
  %back = icmp slt i64 %count, 0
  br i1 %back, label %again, label %next
again:
  %budget = load i64, ptr %thread
  %left = add i64 %budget, %count
  store i64 %left, ptr %thread
  %spent = icmp slt i64 %left, 0
  br i1 %spent, label %ask, label %next
ask:
  %ask.at = getelementptr ptr, ptr %thread, i64 1
  %should_stop = load ptr, ptr %ask.at
  %answer = call i64 %should_stop(ptr %thread)
  %stopped = icmp ne i64 %answer, 0
  br i1 %stopped, label %STOP, label %next
onward:
  %after = getelementptr i32, ptr %pc, i64 3
  br label %next
UNLESS:
{unless}
COMPILED:
  %absent = icmp eq ptr %compiled, null
  br i1 %absent, label %onward, label %call
call:
  %number = load i32, ptr %first
  %place = getelementptr ptr, ptr %compiled, i32 %number
  %function = load ptr, ptr %place
  call void %function(ptr %slots, ptr %thread)
  br label %JUMP
KERNEL:
  %caller.at = getelementptr ptr, ptr %thread, i64 2
  %caller = load ptr, ptr %caller.at
  call void %caller(ptr %thread, ptr %first, ptr %slots)
  br label %JUMP
{runs}
}}
"""


def _offset(writer: Writer, pointer: str, index: int) -> str:
    place = writer.emit(f"getelementptr i32, ptr {pointer}, i64 {index}")
    return writer.emit(f"zext i32 {writer.emit(f'load i32, ptr {place}')} to i64")


def _offsets(writer: Writer, pointer: str, count: int) -> list[str]:
    """Two at a time, since the processor's loads are what limits the interpreter."""
    offsets = []
    for index in range(0, count - 1, 2):
        place = writer.emit(f"getelementptr i32, ptr {pointer}, i64 {index}")
        pair = writer.emit(f"load volatile i64, ptr {place}, align 4")
        offsets += [
            writer.emit(f"and i64 {pair}, {2**32 - 1}"),
            writer.emit(f"lshr i64 {pair}, 32"),
        ]
    return offsets + [_offset(writer, pointer, count - 1) for _ in range(count % 2)]


def _run(writer: Writer, op: int) -> None:
    name, kinds = f"run{op}", SIGNATURES[op].replace("X", "I")
    writer.lines += [
        f"{name}:",
        f"%{name}.end = getelementptr [{len(kinds)} x i32], ptr %first, i64 %count",
        f"br label %{name}.loop",
        f"{name}.loop:",
        f"%{name}.pc = phi ptr [%first, %{name}], [%{name}.next, %{name}.loop]",
    ]
    written, *read = _offsets(writer, f"%{name}.pc", len(kinds))
    operands = list(map(writer.load, read, kinds))
    writer.store(written, writer.operation(op, operands, kinds), kinds[-1])
    writer.lines += [
        f"%{name}.next = getelementptr i32, ptr %{name}.pc, i64 {len(kinds)}",
        f"%{name}.more = icmp ne ptr %{name}.next, %{name}.end",
        f"br i1 %{name}.more, label %{name}.loop, label %next",
    ]


def interpreter_text(shape: Shape) -> str:
    """The IR of `interpret(code, slots, compiled, thread)`, and of the elementary functions.

    Each turn of a loop counts against the budget of a `queue._Thread`.
    """
    writer = Writer(shape)
    mask = writer.load(_offset(writer, "%first", 0), "M")
    flags = writer.emit(f"bitcast {writer.types['M']} {mask} to i{shape.width}")
    none = writer.emit(f"icmp eq i{shape.width} {flags}, 0")
    unless, writer.lines = [*writer.lines, f"br i1 {none}, label %JUMP, label %onward"], []
    for op in SIGNATURES:
        _run(writer, int(op))
    labels = {int(op): f"run{int(op)}" for op in SIGNATURES} | {int(c): c.name for c in Control}
    frame = _FRAME.format(
        arrivals=", ".join(f"[%run{int(op)}.end, %run{int(op)}.loop]" for op in SIGNATURES),
        cases=" ".join(f"i32 {op}, label %{label}" for op, label in labels.items()),
        unless="\n".join(unless),
        runs="\n".join(writer.lines),
    )
    helpers, declarations = helper_functions(shape, calls_by_table(shape.width))
    return "\n".join([frame, *helpers, *(declarations | writer.declarations)])
