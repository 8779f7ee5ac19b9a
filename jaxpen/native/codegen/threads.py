"""A scalar program for a GPU's thread, which solves one problem from start to end.

The IR names no target, so the tests run the same text on the CPU. Each thread keeps its slots in
local memory, and a piece's short-lived values in registers.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np

from ...jit.translate import real
from ..instructions.elementary import helper_functions
from ..instructions.opcodes import SCALAR_FUNCTIONS, Op
from ..instructions.writer import Shape, Writer
from ..ir.graph import Unsupported
from ..runtime.queue import Header, Item
from ..schedule.code import Column, Nested
from .entries import Buffer, Entries, item_of
from .straight import Slots, write_segment

THREAD = "thread"
"""The function of a problem's number, then the addresses of the operands and of the results."""
BUFFER = "ptr addrspace(1)"
# `ptxas`, like LLVM, takes more than linear time in a function's length.
_PIECE = 1000
_NOT_IN_LIBDEVICE = frozenset(("psi", "i0e", "i1e", "gammainc", "gammaincc", "clock", "report"))
_OF_TWO = frozenset(("atan2", "pow", "fmod"))
_ITEMS = {Item.INT32: "i32", Item.FLOAT32: "float", Item.FLAG: "i8"}


class _ThreadWriter(Writer):
    pointer, access = "ptr addrspace(5)", ""

    def _blend(self, mask: str, kind: str, a: str, b: str) -> str:
        return self.select(mask, kind, a, b)


class _Thread:
    """Writes the pieces as it meets them, and the body of the function that calls them."""

    def __init__(self, entries: Entries, word: int):
        self._entries, self._labels = entries, 0
        self.pieces, self.body = (_ThreadWriter(Shape(1, word)) for _ in range(2))
        self._constants = entries.constant_values(word)
        self._slots = Slots(self.body, self._constants)
        size, lines = max(entries.slots, 1) * word, self.body.lines
        lines += [f"%memory = alloca [{size} x i8], align 8"]
        lines += [f"%slots = addrspacecast ptr %memory to {self.body.pointer}"]
        controls, transfers, code = entries.controls, entries.transfers, entries.code
        for name in (Header.IDLE, Header.OCCUPIED):
            self._slots.store(controls[name], self.body.splat("M", 1), "M")
        self._transfer(transfers[Header.SHARED_INPUTS], "0", self._load)
        self._transfer(transfers[Header.INPUTS], "%problem", self._load)
        for buffer in transfers[Header.RECORDS]:
            self._blank(buffer)
        self._parts([*code[Header.PREPARE], *code[Header.REFILL]])
        with self._guarded(lambda: self._is_set(controls[Header.RUNNING]), True):
            self._parts(code[Header.STEP])
            self._record(transfers[Header.RECORDS])
        self._parts(code[Header.FINISH])
        self._transfer(transfers[Header.OUTPUTS], "%problem", self._store)

    def _label(self) -> str:
        self._labels += 1
        return f"at{self._labels}"

    def _scalar(self, slot: int, kind: str) -> str:
        vector = self._slots.load(slot, kind)
        return self.body.emit(f"extractelement {self.body.types[kind]} {vector}, i32 0")

    def _is_set(self, slot: int) -> str:
        return self._scalar(slot, "M")

    @contextlib.contextmanager
    def _guarded(self, test: Callable[[], str], is_loop: bool) -> Iterator[None]:
        head, inside, end = self._label(), self._label(), self._label()
        self.body.lines += [f"br label %{head}", f"{head}:"]
        flag = test()
        self.body.lines += [f"br i1 {flag}, label %{inside}, label %{end}", f"{inside}:"]
        yield
        self.body.lines += [f"br label %{head if is_loop else end}", f"{end}:"]

    def _parts(self, parts: list) -> None:
        for part in parts:
            if isinstance(part, Nested):
                with self._guarded(functools.partial(self._is_set, part.guard), part.is_loop):
                    self._parts(part.parts)
            else:
                slots, rows = Slots(self.pieces, self._constants), part[:, Column.OP] != Op.ASSIGN
                self.body.lines += write_segment(slots, f"piece{self._label()}", part[rows], _PIECE)

    def _types(self, buffer: Buffer) -> tuple[str, str]:
        """The type of its items, and their kind in a slot."""
        kind = "F" if buffer.dtype.kind == "f" else "I"
        return _ITEMS.get(
            item_of(buffer.dtype, self.body.shape.word), self.body.scalars[kind]
        ), kind

    def _transfer(self, buffers: list[Buffer], row: str, move: Callable) -> None:
        """`move` each element of this row of each buffer."""
        emit, name = self.body.emit, "operand" if move == self._load else "result"
        for buffer in buffers:
            item, kind = self._types(buffer)
            start = f"getelementptr [{buffer.slots.size} x {item}], {BUFFER} %{name}{buffer.number}"
            start = emit(f"{start}, i64 {row}")
            for k, slot in enumerate(buffer.slots.ravel().tolist()):
                if slot >= 0:
                    move(emit(f"getelementptr {item}, {BUFFER} {start}, i64 {k}"), item, kind, slot)

    def _load(self, address: str, item: str, kind: str, slot: int) -> None:
        emit, word = self.body.emit, self.body.scalars[kind]
        value = emit(f"load {item}, {BUFFER} {address}")
        if item == "i8":
            value, item = emit(f"icmp ne i8 {value}, 0"), "i1"
        if item != word:
            value = emit(f"{'fpext' if kind == 'F' else 'sext'} {item} {value} to {word}")
        vector = emit(f"insertelement {self.body.types[kind]} poison, {word} {value}, i32 0")
        self._slots.store(slot, vector, kind)

    def _store(self, address: str, item: str, kind: str, slot: int) -> None:
        emit, word = self.body.emit, self.body.scalars[kind]
        if item == "i8":
            value = emit(f"zext i1 {self._is_set(slot)} to i8")
        elif item != word:
            cut = "fptrunc" if kind == "F" else "trunc"
            value = emit(f"{cut} {word} {self._scalar(slot, kind)} to {item}")
        else:
            value = self._scalar(slot, kind)
        self.body.lines.append(f"store {item} {value}, {BUFFER} {address}")

    def _blank(self, buffer: Buffer) -> None:
        """Fill all of a problem's rows, of which some may never be recorded."""
        (item, kind), size, emit = (
            self._types(buffer),
            buffer.rows * buffer.slots.size,
            self.body.emit,
        )
        before, loop, end = self._label(), self._label(), self._label()
        if size:
            self.body.lines += [
                f"br label %{before}",
                f"{before}:",
                f"br label %{loop}",
                f"{loop}:",
            ]
            at = emit(f"phi i64 [0, %{before}], [%{loop}.next, %{loop}]")
            start = f"getelementptr [{size} x {item}], {BUFFER} %result{buffer.number}"
            address, fill = emit(f"{start}, i64 %problem, i64 {at}"), real(buffer.fill)
            self.body.lines += [
                f"store {item} {fill if kind == 'F' else 0}, {BUFFER} {address}",
                f"%{loop}.next = add i64 {at}, 1",
                f"%{loop}.more = icmp ult i64 %{loop}.next, {size}",
                f"br i1 %{loop}.more, label %{loop}, label %{end}",
                f"{end}:",
            ]

    def _record(self, buffers: list[Buffer]) -> None:
        if buffers:
            emit, rows = self.body.emit, buffers[0].rows
            row = self._scalar(self._entries.controls[Header.ROW], "I")
            row = row if self.body.shape.word == 8 else emit(f"sext i32 {row} to i64")
            with self._guarded(lambda: emit(f"icmp ult i64 {row}, {rows}"), False):
                first = emit(f"mul i64 %problem, {rows}")
                self._transfer(buffers, emit(f"add i64 {first}, {row}"), self._store)


def _scalar_calls(names: list[str]) -> str:
    """`elementary`'s function `lanes`, by the names that CUDA's libdevice has."""
    cases, blocks, declared = [], [], []
    for name in names:
        count = 1 + (name in _OF_TWO)
        operands = ", ".join(["double %x", "double %y"][:count])
        cases.append(f"i64 {SCALAR_FUNCTIONS.index(name)}, label %{name}")
        declared.append(f"declare double @__nv_{name}({', '.join(['double'] * count)})")
        blocks += [
            f"{name}:",
            f"%{name}.value = call double @__nv_{name}({operands})",
            f"%{name}.lane = insertelement <1 x double> poison, double %{name}.value, i32 0",
            f"ret <1 x double> %{name}.lane",
        ]
    head = "define internal <1 x double> @lanes(<1 x double> %a, <1 x double> %b, i64 %number) {"
    first = [
        "%x = extractelement <1 x double> %a, i32 0",
        "%y = extractelement <1 x double> %b, i32 0",
    ]
    choice = [f"switch i64 %number, label %none [{' '.join(cases)}]", "none:", "unreachable"]
    return "\n".join([head, *first, *choice, *blocks, "}", *declared])


def thread_text(entries: Entries, word: int, scalar_functions: list[int]) -> tuple[str, list[str]]:
    """The IR, and the parameters of `THREAD` that follow the problem's number."""
    names = {SCALAR_FUNCTIONS[number] for number in scalar_functions}
    if lacking := names & _NOT_IN_LIBDEVICE:
        raise Unsupported(f"it calls `{min(lacking)}`, which a GPU's kernel lacks")
    parts = Nested(False, 0, [part for code in entries.code.values() for part in code]).flat()
    used = set(np.concatenate([[], *(part[:, Column.OP] for part in parts)]).tolist())
    names |= {op.name.lower() for op in (Op.SIN, Op.COS) if op in used}  # For huge angles.
    thread, counts = _Thread(entries, word), [sum(map(len, pair)) for pair in _sides(entries)]
    parameters = [
        f"{BUFFER} %{name}{k}"
        for name, count in zip(("operand", "result"), counts, strict=True)
        for k in range(count)
    ]
    helpers, declarations = helper_functions(thread.body.shape, _scalar_calls(sorted(names)), used)
    head = f"define void @{THREAD}({', '.join(['i64 %problem', *parameters])}) nounwind {{"
    lines = [*thread.pieces.lines, head, *thread.body.lines, "ret void }", *helpers]
    return "\n".join([*lines, *sorted(declarations | thread.pieces.declarations)]), parameters


def _sides(entries: Entries) -> list[list[list[Buffer]]]:
    pairs = (Header.SHARED_INPUTS, Header.INPUTS), (Header.OUTPUTS, Header.RECORDS)
    return [[entries.transfers[name] for name in pair] for pair in pairs]
