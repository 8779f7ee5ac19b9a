"""A run of strips as one compiled loop, which keeps short-lived values in registers.

It gives the same bits as `strips.run_strips`, which stands in for it in another process.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ...jit.processor import vector_bits
from ...jit.subset import PACK_BYTES
from ..instructions.writer import HELPERS, Shape
from ..runtime.kernels.strips import Kind, VectorWriter
from ..schedule.code import Place, Run
from .pieces import in_pieces, write_piece

_PIECE, _THREAD = 150, ", ptr %thread"
_BASES = {Kind.SCALAR: "%slots", Kind.STRIP: "%within", Kind.WHOLE: "%along"}


class _Strips(NamedTuple):
    """`Places` that are vectors, strips and scalars."""

    writer: VectorWriter

    def _address(self, place: Place) -> str:
        return self.writer.emit(f"getelementptr i8, ptr {_BASES[Kind(place[1])]}, i64 {place[0]}")

    def kind(self, place: Place) -> str:
        return ""

    def load(self, place: Place, kind: str) -> str:
        writer = self.writer
        if place[1] != Kind.SCALAR:
            return writer.read(self._address(place), kind)
        word = writer.emit(f"load {writer.scalars['I']}, ptr {self._address(place)}")
        return writer.convert(writer.filled(word), "I", kind)

    def store(self, place: Place, value: str, kind: str) -> None:
        self.writer.write(self._address(place), value, kind)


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
    lasting = [kind == Kind.WHOLE for _, (_, kind), _ in run.instructions]
    alone, texts, calls = len(lasting) <= _PIECE, [], []
    for k, piece in enumerate(in_pieces(run.instructions, lasting, _PIECE)):
        writer = writers[any(op in HELPERS for (op, _, _), _ in piece)]
        writer.lines = [
            "%within = getelementptr i8, ptr %slots, i64 %at",
            f"%along = getelementptr i8, ptr %within, i64 {0 if alone else '%start'}",
        ]
        write_piece(writer, piece, _Strips(writer))
        head = {"linkage": "", "name": name, "parameters": _THREAD, "end": run.size}
        if not alone:
            head = {"linkage": "internal", "name": f"{name}.{k}", "end": "%bytes"}
            head["parameters"] = ", i64 %start, i64 %bytes"
            calls.append(f"call void @{name}.{k}(ptr %slots, i64 %at, i64 %bytes)")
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
                linkage="", name=name, parameters=_THREAD, body=body, step=run.strip, end=run.size
            )
        )
    return texts


def fused_text(word: int, runs: Sequence[Run]) -> str:
    """The IR of a function `segment<k>(slots)` for each."""
    narrow, wide = (
        VectorWriter(Shape(size // word, word), True) for size in (vector_bits() // 8, PACK_BYTES)
    )
    texts = [
        text
        for k, run in enumerate(runs)
        for text in _functions(f"segment{k}", run, (narrow, wide))
    ]
    return "\n".join([*texts, *sorted(narrow.declarations | wide.declarations)])
