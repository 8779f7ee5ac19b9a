"""Instructions as IR, in pieces that keep their short-lived values in registers.

LLVM's time grows faster than a function's length, so each piece is a function.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Protocol

from ..instructions.opcodes import Op
from ..instructions.writer import SIGNATURES, Writer

Instruction = tuple[int, Any, Sequence[Any]]
"""An opcode, the place of its result, and those of its operands."""
Piece = list[tuple[Instruction, bool]]
"""With each, whether its result goes to memory."""


class Places(Protocol):
    """Where values are between pieces."""

    def kind(self, place: Any) -> str:
        """That of the value there, if it is known, and else empty."""

    def load(self, place: Any, kind: str) -> str: ...
    def store(self, place: Any, value: str, kind: str) -> None: ...


def in_pieces(code: Sequence[Instruction], lasting: list[bool], length: int) -> Iterator[Piece]:
    """`lasting` marks the results that are read after all of the code."""
    stored, written = list(lasting), dict[Hashable, int]()
    for position, (_, result, operands) in enumerate(code):
        for place in operands:
            if place in written and written[place] // length != position // length:
                stored[written[place]] = True
        written[result] = position
    for start in range(0, len(code), length):
        yield list(zip(code[start : start + length], stored[start : start + length], strict=True))


def write_piece(writer: Writer, piece: Piece, places: Places) -> None:
    held: dict[Hashable, tuple[str, str]] = {}

    def read(place: Hashable, kind: str) -> str:
        return writer.convert(*held[place], kind) if place in held else places.load(place, kind)

    for (op, result, operands), stored in piece:
        kinds = SIGNATURES[op]
        if "X" in kinds:
            moved = operands[op == Op.SELECT :]
            known = {held[place][1] if place in held else places.kind(place) for place in moved}
            kinds = kinds.replace("X", "M" if "M" in known else "I" if "I" in known else "F")
        held[result] = writer.operation(op, list(map(read, operands, kinds)), kinds), kinds[-1]
        if stored:
            places.store(result, *held[result])
