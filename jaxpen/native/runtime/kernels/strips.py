"""Elementwise operations and reductions on vectors, in IR.

A run of operations on vectors of one length is strip-mined: all of them act on one short strip
and then on the next, so that what only the run needs stays in the L1 cache.

A run's table begins with the number of its scalar operands, and for each the byte offsets of a
`Pack` to fill and of its slot. An instruction is then an opcode, and a byte offset and a `Kind`
for its result and each of three operands.
"""

import enum

from ....jit.subset import PACK_BYTES, Int8s, Int32s, Words
from ...instructions.elementary import calls_by_table, helper_functions
from ...instructions.opcodes import Op
from ...instructions.writer import SIGNATURES, Shape, Writer

REDUCIBLE = (Op.ADD, Op.MUL, Op.MAX, Op.MIN, Op.BOTH, Op.EITHER, Op.IADD)
INSTRUCTION_WORDS = 9


class Kind(enum.IntEnum):
    """The lowest bit says whether an operand moves from strip to strip, and the rest is its step
    within one.
    """

    SCALAR = 0
    STRIP = PACK_BYTES
    WHOLE = PACK_BYTES + 1


def run_strips(table: Int32s, count: int, size: int, strip: int, slots: Int8s) -> None:
    """`count` instructions, on vectors of `size` bytes, `strip` bytes at a time."""


def reduce(out: Words, source: Words, count: int, op: int, neutral: Words) -> None:
    """Combine `count` entries by one of `REDUCIBLE`."""


_RUN = """
define void @run_strips(ptr %table, i64 %count, i64 %size, i64 %strip, ptr %slots) nounwind {{
entry:
  %scalars = load i32, ptr %table
  %pairs = getelementptr i32, ptr %table, i64 1
  %first = getelementptr [2 x i32], ptr %pairs, i32 %scalars
  %last = getelementptr [{words} x i32], ptr %first, i64 %count
  br label %scalar
scalar:
  %pair = phi ptr [%pairs, %entry], [%next.pair, %fill]
  %filled = icmp eq ptr %pair, %first
  br i1 %filled, label %begin, label %fill
fill:
{fill}
  %next.pair = getelementptr i32, ptr %pair, i64 2
  br label %scalar
begin:
  %start = phi i64 [0, %scalar], [%stop, %end]
  %whole = add i64 %start, %strip
  %short = icmp ugt i64 %whole, %size
  %stop = select i1 %short, i64 %size, i64 %whole
  %bytes = sub i64 %stop, %start
  br label %instruction
instruction:
  %pc = phi ptr [%first, %begin], [%next, %done]
{decode}
  %limit = getelementptr i8, ptr %at0, i64 %bytes
  %op = load i32, ptr %pc
  switch i32 %op, label %done [{cases}]
done:
  %next = getelementptr i32, ptr %pc, i64 {words}
  %ended = icmp eq ptr %next, %last
  br i1 %ended, label %end, label %instruction
end:
  %more = icmp ult i64 %stop, %size
  br i1 %more, label %begin, label %exit
exit:
  ret void
{loops}
}}
"""
_REDUCE = """
define void @reduce(ptr %out, ptr %source, i64 %count, i64 %op, ptr %neutral) nounwind {{
entry:
{entry}
  switch i64 %op, label %exit [{cases}]
exit:
  ret void
{loops}
}}
"""


class VectorWriter(Writer):
    """For vectors anywhere in memory."""

    def taken(self) -> str:
        text, self.lines = "\n".join(self.lines), []
        return text

    def read(self, pointer: str, kind: str) -> str:
        stored = "I" if kind == "M" else kind
        text = f"load {self.types[stored]}, ptr {pointer}, align {self.shape.word}"
        return self.convert(self.emit(text), stored, kind)

    def write(self, pointer: str, value: str, kind: str) -> None:
        whole = self.convert(value, kind, "I")
        self.lines.append(
            f"store {self.types['I']} {whole}, ptr {pointer}, align {self.shape.word}"
        )

    def field(self, pointer: str, index: int) -> str:
        place = self.emit(f"getelementptr i32, ptr {pointer}, i64 {index}")
        return self.emit(f"zext i32 {self.emit(f'load i32, ptr {place}')} to i64")

    def shuffled(self, value: str, kind: str, lanes: list[int]) -> str:
        vector, mask = self.types[kind], ", ".join(f"i32 {lane}" for lane in lanes)
        return self.emit(
            f"shufflevector {vector} {value}, {vector} poison, {self.vector('i32')} <{mask}>"
        )

    def filled(self, word: str) -> str:
        first = self.emit(
            f"insertelement {self.types['I']} poison, {self.scalars['I']} {word}, i32 0"
        )
        return self.shuffled(first, "I", [0] * self.shape.width)

    def loop(self, name: str, before: str, variables: dict[str, tuple[str, str]]) -> None:
        """Begin one. Each variable has a type and a first value, and then `%name.variable.next`."""
        self.lines.append(f"{name}:")
        for key, (kind, first) in variables.items():
            self.lines.append(
                f"%{name}.{key} = phi {kind} [{first}, %{before}], [%{name}.{key}.next, %{name}]"
            )

    def advance(self, variable: str, step: str | int) -> None:
        self.lines.append(f"{variable}.next = getelementptr i8, ptr {variable}, i64 {step}")


def _elementwise(writer: VectorWriter, op: int) -> None:
    name, kinds = f"run{op}", SIGNATURES[op].replace("X", "I")
    writer.loop(name, "instruction", {f"at{k}": ("ptr", f"%at{k}") for k in range(len(kinds))})
    result, *sources = (f"%{name}.at{k}" for k in range(len(kinds)))
    operands = list(map(writer.read, sources, kinds))
    writer.write(result, writer.operation(op, operands, kinds), kinds[-1])
    writer.advance(result, PACK_BYTES)
    for k, source in enumerate(sources, 1):
        writer.advance(source, f"%step{k}")
    more = writer.emit(f"icmp ult ptr {result}.next, %limit")
    writer.lines.append(f"br i1 {more}, label %{name}, label %done")


def _run_text(writer: VectorWriter) -> str:
    word = writer.emit(f"load {writer.scalars['I']}, ptr {writer.slot(writer.field('%pair', 1))}")
    writer.write(writer.slot(writer.field("%pair", 0)), writer.filled(word), "I")
    fill = writer.taken()
    for k in range(4):
        offset, kind = writer.field("%pc", 2 * k + 1), writer.field("%pc", 2 * k + 2)
        moved = writer.emit(f"mul i64 %start, {writer.emit(f'and i64 {kind}, 1')}")
        writer.lines += [
            f"%at{k} = getelementptr i8, ptr {writer.slot(offset)}, i64 {moved}",
            f"%step{k} = and i64 {kind}, -2",
        ]
    decode, ops = writer.taken(), [int(op) for op in SIGNATURES if op not in (Op.PUT, Op.TAKE)]
    for op in ops:
        _elementwise(writer, op)
    cases = " ".join(f"i32 {op}, label %run{op}" for op in ops)
    return _RUN.format(
        words=INSTRUCTION_WORDS, fill=fill, decode=decode, cases=cases, loops=writer.taken()
    )


def _reduction(writer: VectorWriter, op: int, neutral: str, count: str) -> None:
    """Whole packs while more follow, then the last one masked, then across the lanes."""
    name, kind, width = f"fold{op}", SIGNATURES[op][0], writer.shape.width
    kind, op = ("I", Op.AND if op == Op.BOTH else Op.OR) if kind == "M" else (kind, op)
    vector = writer.types[kind]
    writer.lines.append(f"{name}.begin:")
    first = writer.convert(neutral, "I", kind)
    writer.lines.append(f"br label %{name}")
    variables = {"at": ("ptr", "%source"), "left": ("i64", "%count"), "sum": (vector, first)}
    writer.loop(name, f"{name}.begin", variables)
    values = writer.read(f"%{name}.at", kind)
    combined = writer.operation(op, [f"%{name}.sum", values], kind * 3)
    writer.advance(f"%{name}.at", PACK_BYTES)
    writer.lines += [
        f"%{name}.sum.next = bitcast {vector} {combined} to {vector}",
        f"%{name}.left.next = sub i64 %{name}.left, {width}",
    ]
    more = writer.emit(f"icmp sgt i64 %{name}.left.next, 0")
    writer.lines += [f"br i1 {more}, label %{name}, label %{name}.end", f"{name}.end:"]
    result = writer.select(count, kind, combined, f"%{name}.sum")
    while width := width // 2:
        lanes = [lane ^ width for lane in range(writer.shape.width)]
        result = writer.operation(op, [result, writer.shuffled(result, kind, lanes)], kind * 3)
    result = writer.emit(f"extractelement {vector} {result}, i32 0")
    writer.lines += [f"store {writer.scalars[kind]} {result}, ptr %out", "ret void"]


def _reduce_text(writer: VectorWriter) -> str:
    whole, width = writer.scalars["I"], writer.shape.width
    neutral = writer.filled(writer.emit(f"load {whole}, ptr %neutral"))
    last = writer.emit(f"and i64 {writer.emit('sub i64 %count, 1')}, {width - 1}")
    last = last if whole == "i64" else writer.emit(f"trunc i64 {last} to {whole}")
    ramp = ", ".join(f"{whole} {lane}" for lane in range(width))
    inside = writer.plain("icmp sle", "I", f"<{ramp}>", writer.filled(last))
    entry = writer.taken()
    for op in REDUCIBLE:
        _reduction(writer, int(op), neutral, inside)
    cases = " ".join(f"i64 {int(op)}, label %fold{int(op)}.begin" for op in REDUCIBLE)
    return _REDUCE.format(entry=entry, cases=cases, loops=writer.taken())


def strips_text(word: int) -> str:
    """The IR of `run_strips` and `reduce`."""
    writer = VectorWriter(Shape(PACK_BYTES // word, word))
    lanes = calls_by_table(writer.shape.width)
    helpers, declarations = helper_functions(writer.shape, lanes)
    texts = _run_text(writer), _reduce_text(writer)
    return "\n".join([*texts, *helpers, *(declarations | writer.declarations)])
