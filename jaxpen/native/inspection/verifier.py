"""Check what each stage promises to the next."""

from typing import Any

import numpy as np

from ..instructions.opcodes import Field, Op, arity
from ..instructions.writer import SIGNATURES
from ..ir.nodes import ZERO
from ..schedule.code import Column, Nested
from ..schedule.memory import Memory
from .observers import Built, Scheduled, Stage

_ARITY = np.array([arity(op) for op in Op])
# By opcode, whether each operand and then the result is a float (1), is none (-1), or either.
_KINDS = np.zeros((len(Op), 4), np.int8)
for _op, _signature in SIGNATURES.items():
    if _op not in (Op.PUT, Op.TAKE):
        _signs = [{"F": 1, "X": 0}.get(kind, -1) for kind in _signature]
        _KINDS[_op, : len(_signs) - 1], _KINDS[_op, -1] = _signs[:-1], _signs[-1]
_KINDS[[Op.REAL, Op.WHOLE], -1] = 1, -1


class Malformed(Exception):
    """A stage has broken the program."""


def verify(name: str, program: Stage) -> None:
    try:
        if isinstance(program, Built):
            _verify_graph(program)
        elif isinstance(program, Scheduled):
            _verify_schedule(program)
        else:
            _verify_memory(program.memory)
    except Malformed as error:
        raise Malformed(f"After {name}, {error}.") from None


def _require(holds: Any, nodes: np.ndarray, fault: str) -> None:
    if not np.all(holds):
        raise Malformed(f"%{nodes[np.argmin(holds)]} {fault}")


def _verify_graph(program: Built) -> None:
    words, live, lengths = program.graph.words, program.live(), program.lengths()
    ops = words[live, Field.OP]
    for k in (Field.A, Field.B, Field.C):
        readers = live[_ARITY[ops] > k]
        read, own = words[readers, k], words[readers, Field.OP]
        _require((read >= 0) & (read < readers), readers, "reads a node that does not precede it")
        # The real zero is also the integer one, and stands for what is absent.
        agree = _KINDS[own, k] * _KINDS[words[read, Field.OP], -1] >= 0
        _require(agree | (read == ZERO), readers, "confuses a float and an integer")
        alike = (lengths[read] == 0) | (lengths[read] == lengths[readers])
        alike |= np.isin(own, (Op.PICK, Op.JOIN, Op.BLOCK, Op.ASSIGN))
        _require(alike, readers, "reads a vector of another length")
    variables = live[ops == Op.VARIABLE]
    for link in (Field.FIRST, Field.NEXT):
        rows = words[words[variables, link]]
        assigned = (rows[:, Field.OP] == Op.ASSIGN) & (rows[:, Field.VARIABLE] == variables)
        _require(assigned, variables, "is a variable that lacks an assignment")
    picks = live[ops == Op.PICK]
    inside = words[words[picks, Field.B], Field.A] < lengths[words[picks, Field.A]]
    _require(inside, picks, "picks an entry past the end of its vector")


def _loops(code: Nested, start: int, found: list[tuple[int, int]]) -> int:
    """Add the first and the end position of each loop, inner ones first. Returns the end."""
    end = start
    for part in code.parts:
        end = _loops(part, end, found) if isinstance(part, Nested) else end + len(part)
    found += [(start, end)] * code.is_loop
    return end


def _verify_schedule(program: Scheduled) -> None:
    """Each instruction must find its operands in their slots, on every turn of its loops."""
    words, schedule, loops = program.graph.words, program.schedule, list[tuple[int, int]]()
    rows, order, count = (
        np.concatenate(list(schedule.code.flat())),
        schedule.order,
        len(schedule.order),
    )
    _loops(schedule.code, 0, loops)
    position = np.full(len(program.graph), -1)
    position[order] = np.arange(count)
    _require(rows[:, Column.TARGET] < schedule.slots, order, "writes past the last slot")
    # A write is known by its slot and its position. An assignment that is left does nothing.
    writing = np.flatnonzero(rows[:, Column.OP] != Op.ASSIGN)
    writes = np.sort(np.r_[-1, rows[writing, Column.TARGET] * np.int64(count) + writing, 2**62])
    ops = words[order, Field.OP]
    for k in (Field.A, Field.B, Field.C):
        at = np.flatnonzero(np.where(ops == Op.ASSIGN, 1, _ARITY[ops]) > k)
        readers, slots = order[at], rows[at, Column.A + k].astype(np.int64)
        read = words[readers, k]
        _require(slots == schedule.slot[read], readers, "reads another slot than its operand's")
        after = np.searchsorted(writes, slots * count + at)
        last, coming = writes[after - 1] - slots * count, writes[after] - slots * count
        kind, made = words[read, Field.OP], position[read]
        unwritten = (last < 0) & (coming >= count)
        _require(unwritten | (kind > Op.INPUT), readers, "reads an input that is overwritten")
        _require((kind <= Op.ALIAS) | ((last == made) & (made >= 0)), readers, "misses its operand")
        for first, end in loops:
            own = slice(*np.searchsorted(at, [first, end]))
            lost = (made[own] >= 0) & (made[own] < first) & (coming[own] < end)
            _require(~lost, readers[own], "reads a value that its loop overwrites")


def _verify_memory(memory: Memory) -> None:
    """No two vectors may share memory while both are needed."""
    needed_until = np.full(memory.slots, -2)
    for node, start, size, born, last in sorted(memory.buffers, key=lambda buffer: buffer.born):
        if start + size > memory.slots or np.any(needed_until[start : start + size] >= born):
            raise Malformed(f"%{node} has memory that is not free")
        needed_until[start : start + size] = last
