"""A run of strips as one compiled loop, which keeps short-lived values in registers.

It gives the same bits as `strips.run_strips`, which stands in for it in another process.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..executor.vectors import HELPERS, SIGNATURES, Shape
from ..graph.opcodes import Op
from ..llvm.jit import vector_bits
from ..llvm.subset import PACK_BYTES
from .strips import Kind, VectorWriter

# LLVM's time grows faster than a function's length.
_PIECE = 150

Place = tuple[int, int]
"""A byte offset and a `Kind`."""


class Run(NamedTuple):
    instructions: list[tuple[int, Place, list[Place]]]
    """The opcode, the result and the operands. A scalar's place is its own slot."""
    size: int
    strip: int
    """The bytes of a vector, and of a strip."""


def _outlives_piece(run: Run) -> list[bool]:
    flags, writer = (
        [result[1] == Kind.WHOLE for _, result, _ in run.instructions],
        dict[Place, int](),
    )
    for position, (_, result, operands) in enumerate(run.instructions):
        for place in operands:
            if place in writer and writer[place] // _PIECE != position // _PIECE:
                flags[writer[place]] = True
        writer[result] = position
    return flags


def _body(writer: VectorWriter, instructions: Sequence, stored: Sequence[bool]) -> None:
    held: dict[Place, tuple[str, str]] = {}
    bases = {Kind.SCALAR: "%slots", Kind.STRIP: "%within", Kind.WHOLE: "%along"}

    def address(place: Place) -> str:
        return writer.emit(f"getelementptr i8, ptr {bases[Kind(place[1])]}, i64 {place[0]}")

    def read(place: Place, kind: str) -> str:
        if place in held:
            return writer.convert(*held[place], kind)
        if place[1] != Kind.SCALAR:
            return writer.read(address(place), kind)
        word = writer.emit(f"load {writer.scalars['I']}, ptr {address(place)}")
        return writer.convert(writer.filled(word), "I", kind)

    for (op, result, operands), keep in zip(instructions, stored, strict=True):
        known = {held[place][1] for place in operands[op == Op.SELECT :] if place in held}
        kinds = SIGNATURES[op].replace("X", "M" if "M" in known else "I" if "I" in known else "F")
        held[result] = writer.operation(op, list(map(read, operands, kinds)), kinds), kinds[-1]
        if keep:
            writer.write(address(result), *held[result])


_LOOP = """
define {linkage} void @{name}(ptr %slots{parameters}) nounwind {{
entry:
  br label %loop
loop:
  %at = phi i64 [0, %entry], [%next, %loop]
{body}
  %next = add i64 %at, {step}
  %more = icmp ult i64 %next, {end}
  br i1 %more, label %loop, label %exit
exit:
  ret void
}}
"""


def _functions(name: str, run: Run, writers: tuple[VectorWriter, VectorWriter]) -> list[str]:
    """`writers` are for a register, and for the whole pack that an elementary function takes."""
    stored, texts, calls = _outlives_piece(run), [], []
    alone = len(stored) <= _PIECE
    for first in range(0, len(stored), _PIECE):
        piece = run.instructions[first : first + _PIECE]
        writer = writers[any(op in HELPERS for op, _, _ in piece)]
        writer.lines = [
            "%within = getelementptr i8, ptr %slots, i64 %at",
            f"%along = getelementptr i8, ptr %within, i64 {0 if alone else '%start'}",
        ]
        _body(writer, piece, stored[first : first + _PIECE])
        head = {"linkage": "", "name": name, "parameters": "", "end": run.size}
        if not alone:
            head = {"linkage": "internal", "name": f"{name}.{first}", "end": "%bytes"}
            head["parameters"] = ", i64 %start, i64 %bytes"
            calls.append(f"call void @{name}.{first}(ptr %slots, i64 %at, i64 %bytes)")
        texts.append(_LOOP.format(**head, body=writer.taken(), step=writer.shape.stride))
    if calls:
        lengths = [
            f"%left = sub i64 {run.size}, %at",
            f"%short = icmp ult i64 %left, {run.strip}",
            f"%bytes = select i1 %short, i64 %left, i64 {run.strip}",
        ]
        body = "\n".join([*lengths, *calls])
        texts.append(
            _LOOP.format(
                linkage="", name=name, parameters="", body=body, step=run.strip, end=run.size
            )
        )
    return texts


def fused_text(word: int, runs: Sequence[Run], helper: Callable[[int], int]) -> str:
    """The IR of a function `segment<k>(slots)` for each. `helper` gives an opcode's address."""
    narrow, wide = (
        VectorWriter(Shape(size // word, word), lambda op: f"inttoptr (i64 {helper(op)} to ptr)")
        for size in (vector_bits() // 8, PACK_BYTES)
    )
    texts = [
        text
        for k, run in enumerate(runs)
        for text in _functions(f"segment{k}", run, (narrow, wide))
    ]
    return "\n".join([*texts, *sorted(narrow.declarations | wide.declarations)])
