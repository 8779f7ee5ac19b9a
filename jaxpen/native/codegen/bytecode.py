"""Assemble the array that tells the handler what to run.

The whole program is a constant of the XLA executable, so it lives as long as that does, and
JAX's persistent cache sees all of it.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..instructions.opcodes import Op
from ..instructions.writer import SIGNATURES, Shape
from ..ir.graph import Numbers, TooLarge, small
from ..runtime.interpreter import Control
from ..runtime.queue import Header, Transfer
from ..schedule.code import Column, Kernel, Nested, Run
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


class Compiling(NamedTuple):
    """Which parts get straight-line code."""

    parts: list
    """Collects them."""
    interpreted: Collection[int] | None = None
    """The opcodes on slots that get none; or None for all."""
    fuses: Callable[[Run], bool] = lambda run: False


def _instructions(part: np.ndarray, shape: Shape, compiling: Compiling) -> Iterator[Numbers]:
    # An assignment whose value was computed in place is left with nothing to do.
    part = part[part[:, Column.OP] != Op.ASSIGN]
    plain = np.full(len(Op), compiling.interpreted is not None)
    plain[list(compiling.interpreted or ())] = False
    cuts = 1 + np.flatnonzero(np.diff(plain[part[:, Column.OP]]))
    for rows in np.split(part, cuts) if len(part) else ():
        runs = _runs(rows, shape)
        if plain[rows[0, Column.OP]]:
            yield small([Control.COMPILED, 3 + len(runs), len(compiling.parts)])
            compiling.parts.append(rows)
        yield runs


def _code(parts: list, shape: Shape, compiling: Compiling) -> Numbers:
    words = []
    for part in parts:
        if isinstance(part, Nested):
            body = _code(part.parts, shape, compiling)
            back = small([Control.JUMP, -3 - len(body), 0] * part.is_loop)
            test = [Control.UNLESS, 3 + len(body) + len(back), part.guard * shape.stride]
            words += [small(test), body, back]
        elif isinstance(part, Kernel):
            cost, arguments = min(part.cost, 2**30), np.ravel(part.arguments)
            call = [part.number, cost, len(part.arguments), *arguments]
            if part.fused is not None and compiling.fuses(part.fused):
                words.append(small([Control.COMPILED, 5 + len(call), len(compiling.parts)]))
                compiling.parts.append(part.fused)
            words.append(small([Control.KERNEL, 2 + len(call), *call]))
        else:
            words += _instructions(part, shape, compiling)
    return _joined(words)


def assemble(shape: Shape, entries: Entries, compiling: Compiling) -> Numbers:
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
        name: _joined([_code(parts, shape, compiling), stop])
        for name, parts in entries.code.items()
    }
    header = np.zeros(len(Header), np.int32)
    header[list(entries.controls)] = np.multiply(list(entries.controls.values()), shape.stride)
    header[[Header.WIDTH, Header.WORD, Header.SLOTS]] = shape.width, shape.word, entries.slots
    header[[*sections, Header.END]] = np.cumsum([len(header), *map(len, sections.values())])
    return _joined([header, *sections.values(), *entries.tables])
