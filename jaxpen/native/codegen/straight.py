"""Straight-line code for a schedule's segments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..instructions.writer import SIGNATURES, Shape, Writer
from ..schedule.code import Column
from .pieces import in_pieces, write_piece

_PIECE = 400


class Slots(NamedTuple):
    """`Places` that are slots. A constant is written into the code."""

    writer: Writer
    constants: dict[int, float]

    def kind(self, slot: int) -> str:
        if slot not in self.constants:
            return ""
        return "F" if isinstance(self.constants[slot], float) else "I"

    def load(self, slot: int, kind: str) -> str:
        writer = self.writer
        if slot not in self.constants:
            return writer.load(slot * writer.shape.stride, kind)
        own = "M" if kind == "M" else self.kind(slot)
        return writer.convert(writer.splat(own, self.constants[slot]), own, kind)

    def store(self, slot: int, value: str, kind: str) -> None:
        self.writer.store(slot * self.writer.shape.stride, value, kind)


def write_segment(slots: Slots, name: str, segment: np.ndarray, length: int = _PIECE) -> list[str]:
    """Define a function for each of its pieces. Returns the lines that call them."""
    rows, writer, calls = segment[:, : Column.LASTS].tolist(), slots.writer, []
    code = [(op, target, read[: len(SIGNATURES[op]) - 1]) for op, target, *read in rows]
    for k, piece in enumerate(in_pieces(code, (segment[:, Column.LASTS] > 0).tolist(), length)):
        head = f"void @{name}_{k}({writer.pointer} %slots)"
        writer.lines.append(f"define internal {head} nounwind {{")
        write_piece(writer, piece, slots)
        writer.lines.append("ret void }")
        calls.append(f"call {head}")
    return calls


def straight_text(shape: Shape, segments: Sequence[np.ndarray], constants: dict[int, float]) -> str:
    """The IR of a function `segment<k>(slots)` for each."""
    writer = Writer(shape, True)
    for number, segment in enumerate(segments):
        calls = write_segment(Slots(writer, constants), f"piece{number}", segment)
        writer.lines += [
            f"define void @segment{number}(ptr %slots, ptr %thread) nounwind {{",
            *calls,
            "ret void }",
        ]
    return "\n".join([*writer.lines, *sorted(writer.declarations)])
