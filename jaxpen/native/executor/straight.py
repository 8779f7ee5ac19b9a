"""Straight-line code for a schedule's segments, which keeps short-lived values in registers."""

from collections.abc import Callable, Sequence

import numpy as np

from ..graph.opcodes import Op
from .vectors import SIGNATURES, Shape, Writer

# LLVM's time grows faster than a function's length.
_PIECE = 400


def _outlives_piece(code: list[list[int]], lasting: np.ndarray) -> list[bool]:
    """For each instruction, whether anything outside its piece reads its result."""
    flags, writer = lasting.tolist(), dict[int, int]()
    for position, (op, target, *operands) in enumerate(code):
        for slot in operands[: len(SIGNATURES[op]) - 1]:
            if slot in writer and writer[slot] // _PIECE != position // _PIECE:
                flags[writer[slot]] = True
        writer[target] = position
    return flags


def _piece(writer: Writer, code: list, stored: list[bool], constants: dict[int, float]) -> None:
    held: dict[int, tuple[str, str]] = {}
    stride = writer.shape.stride

    def kind_of(slot: int) -> str:
        if slot in constants:
            return "F" if isinstance(constants[slot], float) else "I"
        return held[slot][1] if slot in held else ""

    def read(slot: int, kind: str) -> str:
        if slot in held:
            return writer.convert(*held[slot], kind)
        if slot not in constants:
            return writer.load(slot * stride, kind)
        own = "M" if kind == "M" else kind_of(slot)
        return writer.convert(writer.splat(own, constants[slot]), own, kind)

    for (op, target, *operands), keep in zip(code, stored, strict=True):
        kinds = SIGNATURES[op]
        if "X" in kinds:
            known = {kind_of(slot) for slot in operands[op == Op.SELECT : len(kinds) - 1]}
            kinds = kinds.replace("X", "M" if "M" in known else "I" if "I" in known else "F")
        result = writer.operation(op, list(map(read, operands, kinds[:-1])), kinds)
        held[target] = result, kinds[-1]
        if keep:
            writer.store(target * stride, result, kinds[-1])


def straight_text(
    shape: Shape,
    segments: Sequence[np.ndarray],
    constants: dict[int, float],
    helper: Callable[[int], int],
) -> str:
    """The IR of a function `segment<k>(slots)` for each. `helper` gives an opcode's address."""
    writer = Writer(shape, lambda op: f"inttoptr (i64 {helper(op)} to ptr)")
    for number, segment in enumerate(segments):
        code = segment[:, :5].tolist()
        stored, calls = _outlives_piece(code, segment[:, 5] > 0), []
        for start in range(0, len(code), _PIECE):
            name = f"@piece{number}.{start}"
            writer.lines.append(f"define internal void {name}(ptr %slots) nounwind {{")
            _piece(writer, code[start : start + _PIECE], stored[start : start + _PIECE], constants)
            writer.lines.append("ret void }")
            calls.append(f"call void {name}(ptr %slots)")
        writer.lines += [
            f"define void @segment{number}(ptr %slots) nounwind {{",
            *calls,
            "ret void }",
        ]
    return "\n".join([*writer.lines, *sorted(writer.declarations)])
