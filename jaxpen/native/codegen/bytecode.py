"""Assemble the array that tells the handler what to run.

The whole program is a constant of the XLA executable, so it lives as long as that does, and
JAX's persistent cache sees all of it.
"""

from collections.abc import Collection, Sequence

import numpy as np

from ..instructions.opcodes import Op
from ..instructions.writer import SIGNATURES, Shape
from ..ir.graph import Numbers, TooLarge, small
from ..runtime.interpreter import Control
from ..runtime.queue import Header, Transfer
from ..schedule.code import SCALAR_COLUMNS, Column, Kernel, Nested
from .entries import Buffer, Entries, item_of

_WORDS = np.array([len(SIGNATURES.get(op, "")) for op in Op])


def _joined(parts: Sequence[np.ndarray]) -> Numbers:
    return np.concatenate([small([]), *map(np.ravel, parts)])


def _words(values: np.ndarray, is_real: np.ndarray | bool, shape: Shape) -> Numbers:
    """Two 32-bit words for each 64-bit value, of which a narrow slot takes the first."""
    pairs = values.view(np.int32).reshape(-1, 2).copy()
    if shape.word == 4:
        with np.errstate(all="ignore"):
            single = values.view(np.float64).astype(np.float32).view(np.int32)
        pairs[:, 0] = np.where(is_real, single, pairs[:, 0])
    return pairs


def _transfers(buffers: Sequence[Buffer], shape: Shape, first: int) -> Numbers:
    parts = []
    for number, dtype, slots, rows, fill in buffers:
        needed, is_real = np.flatnonzero(slots >= 0), dtype.kind == "f"
        if needed.size:
            filler = _words(np.array([fill], np.float64 if is_real else np.int64), is_real, shape)
            sizes = [
                first + number,
                item_of(dtype, shape.word),
                rows * slots.size,
                slots.size,
                needed.size,
            ]
            pairs = np.column_stack([needed, slots.ravel()[needed] * shape.stride])
            parts += [filler, small(sizes), small(pairs)]
    return _joined([*parts, np.full(Transfer.PAIRS, -1, np.int32)])


def _runs(code: np.ndarray, shape: Shape) -> Numbers:
    code = code[(code[:, Column.OP] != Op.COPY) | (code[:, Column.TARGET] != code[:, Column.A])]
    ops = code[:, Column.OP]
    starts = np.flatnonzero(np.diff(ops, prepend=-1))
    # Each row gets room for a run's opcode and count, which only the run's first row keeps.
    rows = np.empty((len(code), 6), np.int32)
    np.multiply(code[:, Column.TARGET : Column.LASTS], shape.stride, out=rows[:, 2:])
    rows[starts, 0], rows[starts, 1] = ops[starts], np.diff(starts, append=len(code))
    kept = np.arange(6, dtype=np.int8) < 2 + _WORDS.astype(np.int8)[ops][:, None]
    kept[:, :2] = False
    kept[starts, :2] = True
    return rows[kept]


def _code(parts: list, shape: Shape, segments: list | None, called: Collection[int]) -> Numbers:
    """`segments` collects those that straight-line code may stand in for. It has no `called` opcode."""
    words = []
    for part in parts:
        if isinstance(part, Nested):
            body = _code(part.parts, shape, segments, called)
            back = small([Control.JUMP, -3 - len(body), 0] * part.is_loop)
            test = [Control.UNLESS, 3 + len(body) + len(back), part.guard * shape.stride]
            words += [small(test), body, back]
        elif isinstance(part, Kernel):
            cost, arguments = min(part.cost, 2**30), np.ravel(part.arguments)
            call = [part.number, cost, len(part.arguments), *arguments]
            if segments is not None and part.fused is not None:
                words.append(small([Control.COMPILED, 5 + len(call), len(segments)]))
                segments.append(part.fused)
            words.append(small([Control.KERNEL, 2 + len(call), *call]))
        # An assignment whose value was computed in place is left with nothing to do.
        elif len(part := part[part[:, Column.OP] != Op.ASSIGN]):
            runs = _runs(part, shape)
            plain = part.shape[1] == SCALAR_COLUMNS and part[0, Column.OP] not in called
            if segments is not None and plain:
                words.append(small([Control.COMPILED, 3 + len(runs), len(segments)]))
                segments.append(part)
            words.append(runs)
    return _joined(words)


def assemble(shape: Shape, entries: Entries, segments: list | None, called: Collection[int] = ()) -> Numbers:
    if max((entries.slots + 1) * shape.stride, sum(t.nbytes for t in entries.tables)) >= 2**31:
        raise TooLarge("its working memory exceeds 2 GB")
    slots, bits, is_real = entries.constants
    listed = np.column_stack([slots * shape.stride, _words(bits, is_real, shape)])
    stop = small([Control.STOP, 0, 0])
    sections = {Header.CONSTANTS: _joined([small([len(slots)]), small(listed)])}
    sections |= {
        # The program itself is the call's first operand.
        name: _transfers(buffers, shape, int(name in (Header.SHARED_INPUTS, Header.INPUTS)))
        for name, buffers in entries.transfers.items()
    }
    sections |= {
        name: _joined([_code(parts, shape, segments, called), stop]) for name, parts in entries.code.items()
    }
    header = np.zeros(len(Header), np.int32)
    header[list(entries.controls)] = np.multiply(list(entries.controls.values()), shape.stride)
    header[[Header.WIDTH, Header.WORD, Header.SLOTS]] = shape.width, shape.word, entries.slots
    header[[*sections, Header.END]] = np.cumsum([len(header), *map(len, sections.values())])
    return _joined([header, *sections.values(), *entries.tables])
