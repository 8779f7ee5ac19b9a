"""Translate the functions of `subset`'s Python to IR."""

import ast
import ctypes
import functools
import inspect
import struct
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from . import subset
from .library import Library, linked, object_code
from .packs import Packs
from .store import digest, runtime_code
from .subset import Memory, Pack, Reals, Record, Words, word

# A function of so few lines of IR takes less time than a call of it.
_MOST_INLINED = 45
_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.FloorDiv: "sdiv",
    ast.Mod: "srem",
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.BitXor: "xor",
    ast.LShift: "shl",
    ast.RShift: "ashr",
}
_TESTS = {
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
}
_CASTS = {
    ("i1", "i64"): "zext",
    ("i8", "i64"): "sext",
    ("i32", "i64"): "sext",
    ("i64", "i8"): "trunc",
    ("i64", "i32"): "trunc",
    ("i64", "double"): "sitofp",
    ("double", "i64"): "fptosi",
    ("float", "double"): "fpext",
    ("double", "float"): "fptrunc",
    ("i64", "ptr"): "inttoptr",
    ("ptr", "i64"): "ptrtoint",
}


def real(value: float) -> str:
    """A floating-point constant in IR."""
    return f"0x{struct.unpack('Q', struct.pack('d', value))[0]:016X}"


class _Value(NamedTuple):
    text: str
    kind: Any


@functools.cache
def _definitions(module: Any) -> dict[str, ast.FunctionDef]:
    body = ast.parse(inspect.getsource(module)).body
    return {node.name: node for node in body if isinstance(node, ast.FunctionDef)}


class _Function:
    """One function's IR. Each variable is a stack slot, and the functions called are noted."""

    def __init__(self, function: Any, constants: dict[str, Any]):
        self.callees: list[Callable] = []
        self._names, self._kinds = function.__globals__ | constants, function.__annotations__
        self._slots: list[str] = []
        self._lines: list[str] = []
        self._variables: dict[str, _Value] = {}
        self._loops: list[tuple[str, str]] = []
        self._count = 0
        self.packs = Packs(constants.get("WORD", 8), self._emit)
        definition = _definitions(inspect.getmodule(function))[function.__name__]
        names = [argument.arg for argument in definition.args.args]
        for name in names:
            self._assign(name, _Value(f"%{name}", self._kinds[name]))
        self._block(definition.body)
        listed = ", ".join(f"{self._ir(self._kinds[name])} %{name}" for name in names)
        result = self._ir(self._kinds["return"])
        body = "\n".join([*self._slots, *self._lines, f"ret {result} zeroinitializer"])
        inline = " alwaysinline" * (len(self._lines) <= _MOST_INLINED)
        self.text = (
            f"define {result} @jaxpen{function.__name__}({listed}) nounwind{inline} {{\n{body}\n}}"
        )

    def _ir(self, kind: Any) -> str:
        known = {int: "i64", None: "i64", float: "double", bool: "i1", Pack: self.packs.vector}
        return known.get(kind, "ptr")

    def _item(self, kind: Any) -> str:
        return {Reals: self.packs.real, Words: self.packs.whole}.get(kind) or kind.item

    def _fresh(self) -> str:
        self._count += 1
        return f"t.{self._count}"

    def _emit(self, text: str) -> str:
        self._lines.append(f"%{(name := self._fresh())} = {text}")
        return f"%{name}"

    def _jump(self, target: str, then: str) -> None:
        self._lines += [f"br label %{target}", f"{then}:"]

    def _cast(self, text: str, source: str, target: str) -> str:
        if target == "i1" and source == "i64":
            return self._emit(f"icmp ne i64 {text}, 0")
        if source == target:
            return text
        return self._emit(f"{_CASTS[source, target]} {source} {text} to {target}")

    def _as(self, value: _Value, kind: Any) -> str:
        return self._cast(value.text, self._ir(value.kind), self._ir(kind))

    def _assign(self, name: str, value: _Value) -> None:
        if name not in self._variables:
            self._variables[name] = _Value(f"%{name}.slot", value.kind)
            self._slots.append(f"%{name}.slot = alloca {self._ir(value.kind)}")
        slot, kind = self._variables[name]
        self._lines.append(f"store {self._ir(kind)} {self._as(value, kind)}, ptr {slot}")

    def _read(self, name: str) -> _Value:
        if name not in self._variables:
            return self._constant(self._names[name])
        slot, kind = self._variables[name]
        return _Value(self._emit(f"load {self._ir(kind)}, ptr {slot}"), kind)

    def _constant(self, value: Any) -> _Value:
        if isinstance(value, str):  # The name of a link.
            address = self._emit(f"load ptr, ptr @link.{value}")
            return _Value(self._cast(address, "ptr", "i64"), int)
        if isinstance(value, float):
            return _Value(real(value), float)
        return _Value(str(int(value)), bool if isinstance(value, bool) else int)

    def _place(self, node: Any) -> tuple[str, str, Any]:
        """The address of an item or a field, its type in memory, and its type once read."""
        owner = self._value(node.value)
        if isinstance(node, ast.Attribute):
            index, kind = owner.kind.fields()[node.attr]
            stored = self._ir(kind)
        else:
            index, stored = self._as(self._value(node.slice), int), self._item(owner.kind)
            kind = int if stored.startswith("i") else float
        return self._emit(f"getelementptr {stored}, ptr {owner.text}, i64 {index}"), stored, kind

    def _store(self, target: Any, value: _Value) -> None:
        if isinstance(target, ast.Name):
            return self._assign(target.id, value)
        place, stored, kind = self._place(target)
        text = self._cast(self._as(value, kind), self._ir(kind), stored)
        self._lines.append(f"store {stored} {text}, ptr {place}")

    def _branch(self, test: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> None:
        first, second, end = self._fresh(), self._fresh(), self._fresh()
        flag = self._as(self._value(test), bool)
        self._lines += [f"br i1 {flag}, label %{first}, label %{second}", f"{first}:"]
        yes()
        self._jump(end, second)
        no()
        self._jump(end, end)

    def _loop(self, test: Any, body: list[ast.stmt]) -> None:
        head, end = self._fresh(), self._fresh()
        self._loops.append((head, end))
        self._jump(head, head)
        self._branch(test, lambda: self._block(body), lambda: self._jump(end, self._fresh()))
        self._jump(head, end)
        self._loops.pop()

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, node: Any) -> None:
        match node:
            case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Tuple(elts=values)):
                for target, value in zip(targets, list(map(self._value, values)), strict=True):
                    self._store(target, value)
            case ast.Assign(targets=[target]):
                self._store(target, self._value(node.value))
            case ast.AugAssign():
                self._store(node.target, self._value(ast.BinOp(node.target, node.op, node.value)))
            case ast.If():
                self._branch(
                    node.test, lambda: self._block(node.body), lambda: self._block(node.orelse)
                )
            case ast.While():
                self._loop(node.test, node.body)
            case ast.For(target=ast.Name(id=name), iter=ast.Call(args=limits)):
                self._range(name, limits, node.body)
            case ast.Break() | ast.Continue():
                self._jump(self._loops[-1][isinstance(node, ast.Break)], self._fresh())
            case ast.Return():
                kind = self._kinds["return"]
                text = self._as(self._value(node.value), kind) if node.value else "0"
                self._lines += [f"ret {self._ir(kind)} {text}", f"{self._fresh()}:"]
            case ast.Expr(value=ast.Call()):
                self._value(node.value)
            case ast.Expr(value=ast.Constant()):
                pass
            case _:
                raise SyntaxError(f"Not in the compiled subset: {ast.unparse(node)}")

    def _range(self, name: str, limits: list, body: list[ast.stmt]) -> None:
        start, stop = limits[:2] if len(limits) > 1 else (ast.Constant(0), limits[0])
        text = ast.unparse(limits[2]) if len(limits) > 2 else "1"
        step = int(self._names.get(text, text))
        coming, end = ast.Name(self._fresh()), ast.Name(self._fresh())
        self._store(coming, self._value(start))
        self._store(end, self._value(stop))
        advance = [
            ast.Assign([ast.Name(name)], coming),
            ast.AugAssign(coming, ast.Add(), ast.Constant(step)),
        ]
        self._loop(ast.Compare(coming, [ast.Lt() if step > 0 else ast.Gt()], [end]), advance + body)

    def _value(self, node: Any) -> _Value:
        match node:
            case ast.Constant():
                return self._constant(node.value)
            case ast.Name():
                return self._read(node.id)
            case ast.Attribute(value=ast.Name(id=name)) if name not in self._variables:
                return self._constant(getattr(self._names[name], node.attr))
            case ast.Attribute() | ast.Subscript():
                place, stored, kind = self._place(node)
                loaded = self._emit(f"load {stored}, ptr {place}")
                return _Value(self._cast(loaded, stored, self._ir(kind)), kind)
            case ast.UnaryOp(op=ast.Not()):
                flag = self._as(self._value(node.operand), bool)
                return _Value(self._emit(f"xor i1 {flag}, 1"), bool)
            case ast.UnaryOp(op=ast.USub()):
                return self._value(ast.BinOp(node.operand, ast.Mult(), ast.Constant(-1)))
            case ast.BinOp():
                return self._arithmetic(node.op, self._value(node.left), self._value(node.right))
            case ast.Compare(ops=[ast.In()], comparators=[ast.Tuple(elts=options)]):
                tests: Any = [ast.Compare(node.left, [ast.Eq()], [option]) for option in options]
                return self._value(ast.BoolOp(ast.Or(), tests))
            case ast.Compare(ops=[test], comparators=[right]):
                return self._compare(test, self._value(node.left), self._value(right))
            case ast.BoolOp(values=[first, *rest]):
                others = ast.BoolOp(node.op, rest) if len(rest) > 1 else rest[0]
                if isinstance(node.op, ast.And):
                    return self._choose(first, others, ast.Constant(False), bool)
                return self._choose(first, ast.Constant(True), others, bool)
            case ast.IfExp():
                return self._choose(node.test, node.body, node.orelse, None)
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, node.args)
        raise SyntaxError(f"Not in the compiled subset: {ast.unparse(node)}")

    def _choose(self, test: Any, yes: Any, no: Any, kind: Any) -> _Value:
        def keep(node: Any) -> None:
            value = self._value(node)
            self._assign(name, value if kind is None else _Value(self._as(value, kind), kind))

        name = self._fresh()
        self._branch(test, lambda: keep(yes), lambda: keep(no))
        return self._read(name)

    def _arithmetic(self, operator: Any, a: _Value, b: _Value) -> _Value:
        if issubclass(a.kind, Memory):
            moved = f"getelementptr {self._item(a.kind)}, ptr {a.text}, i64 {b.text}"
            return _Value(self._emit(moved), a.kind)
        kind: Any = next((k for k in (Pack, float) if k in (a.kind, b.kind)), int)
        name = "f" * (kind is not int) + _ARITHMETIC[type(operator)]
        return _Value(
            self._emit(f"{name} {self._ir(kind)} {self._as(a, kind)}, {self._as(b, kind)}"), kind
        )

    def _compare(self, test: Any, a: _Value, b: _Value) -> _Value:
        kind = float if float in (a.kind, b.kind) else int
        name = f"{'f' if kind is float else 'i'}cmp {_TESTS[type(test)][kind is float]}"
        return _Value(
            self._emit(f"{name} {self._ir(kind)} {self._as(a, kind)}, {self._as(b, kind)}"), bool
        )

    def _call(self, name: str, nodes: list) -> _Value:
        built_in: dict[str, Any] = {"int": int, "float": float, "min": min, "max": max}
        callee = built_in.get(name) or self._names[name]
        if callee is subset.address_of and inspect.isfunction(
            named := self._names.get(ast.unparse(nodes[0]))
        ):
            self.callees.append(named)
            return _Value(self._cast(f"@jaxpen{named.__name__}", "ptr", "i64"), int)
        values = list(map(self._value, nodes))
        first = values[0] if values else _Value("0", int)
        if callee is subset.store:
            self._lines.append(self.packs.store(first.text, values[1].text))
            return first
        if method := self.packs.methods.get(callee):
            return _Value(method(*(value.text for value in values)), self.packs.result(callee))
        if callee in (min, max):
            test = self._compare(ast.Lt() if callee is min else ast.Gt(), *values).text
            choice = f"select i1 {test}, i64 {first.text}, i64 {values[1].text}"
            return _Value(self._emit(choice), int)
        if callee in (int, float, subset.address_of) or isinstance(callee, type):
            kind: Any = int if callee is subset.address_of else callee
            assert kind in (int, float) or issubclass(kind, Memory | Record)
            return _Value(self._as(first, kind), kind)
        if callee is subset.stack_words:
            return _Value(self._emit(f"alloca i64, i64 {first.text}"), subset.Int64s)
        if callee is subset.fetch_add:
            added = f"atomicrmw add ptr {first.text}, i64 {values[1].text} seq_cst"
            return _Value(self._emit(added), int)
        if callee is subset.call:
            target, values = self._as(first, Memory), values[1:]
            kinds: list[Any] = [int] * (len(values) + 1)
        else:
            self.callees.append(callee)
            target, kinds = f"@jaxpen{callee.__name__}", list(callee.__annotations__.values())
        pairs = zip(values, kinds[:-1], strict=True)
        listed = ", ".join(f"{self._ir(kind)} {self._as(value, kind)}" for value, kind in pairs)
        return _Value(
            self._emit(f"call {self._ir(kinds[-1])} {target}({listed})"), kinds[-1] or int
        )


def _module(entries: tuple[Callable, ...], constants: dict[str, Any]) -> str:
    texts, waiting = dict[Callable, str](), list(entries)
    declarations = {linked(value) for value in constants.values() if isinstance(value, str)}
    while waiting:
        if (function := waiting.pop()) not in texts:
            translated = _Function(function, constants)
            texts[function] = translated.text
            waiting += translated.callees
            declarations |= translated.packs.declarations
    return "\n".join([*texts.values(), *declarations])


class Compiled:
    """Machine code for some functions and all that they call.

    `compiled[function]` takes integers, records and contiguous NumPy arrays.
    """

    def __init__(self, *entries: Callable, links: Mapping[str, int] = {}, **constants: int):
        """`links` are the constants that are addresses in this process."""
        names = [f"{function.__module__}.{function.__name__}" for function in entries]

        def make() -> bytes:
            return object_code(_module(entries, constants | {name: name for name in links}), True)

        own = all(name.startswith("jaxpen.") for name in names)
        code = runtime_code(digest(names, constants), make) if own else make()
        self._library = Library(code, links)
        self._callables = {function: self._wrap(function) for function in entries}

    def address(self, function: Callable) -> int:
        return self._library.address(f"jaxpen{function.__name__}")

    def _wrap(self, function: Callable) -> Callable[..., int]:
        words = [ctypes.c_int64] * len(function.__annotations__)
        native = ctypes.PYFUNCTYPE(*words)(self.address(function))
        native.library = self._library  # type: ignore[attr-defined]
        return lambda *arguments: native(*map(word, arguments))

    def __getitem__(self, function: Callable) -> Callable[..., int]:
        return self._callables[function]
