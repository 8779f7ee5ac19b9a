"""Each opcode in IR, on a vector of lanes. The interpreter and straight-line code share it."""

import dataclasses
from collections.abc import Sequence

from ...jit.library import linked
from ...jit.processor import vector_bits
from ...jit.translate import real
from .opcodes import Op

HELPERS = (Op.EXP, Op.EXPM1, Op.LOG, Op.LOG1P, Op.SIN, Op.COS, Op.TANH, Op.CALL)
"""Opcodes that are a call to a function of `elementary`."""

# The kinds of an opcode's operands, then of its result: Float, Integer or Mask. X is any.
SIGNATURES: dict[int, str] = {
    Op[name]: signature
    for signature, names in {
        "FF": "NEG ABS SQRT FLOOR CEIL RINT NARROW EXP EXPM1 LOG LOG1P SIN COS TANH",
        "IF": "TO_REAL FROM_BITS",
        "FI": "TO_WHOLE BITS",
        "II": "WRAP",
        "MM": "NOT",
        "XX": "COPY",
        "FFF": "ADD SUB MUL DIV MAX MIN",
        "FFM": "LT LE EQ NE",
        "III": "IADD ISUB IMUL IDIV AND OR XOR SHL SHR SAR PUT TAKE",
        "IIM": "ILT IEQ",
        "MMM": "BOTH EITHER DIFFER",
        "MXXX": "SELECT",
        "FFFF": "FMA FMS FNMA",
        "FFIF": "CALL",
    }.items()
    for name in names.split()
}
_PLAIN: dict[int, str] = {
    Op[name]: text
    for name, text in {
        **{name: f"f{name.lower()}" for name in ("NEG", "ADD", "SUB", "MUL", "DIV")},
        **{name: name[1:].lower() for name in ("IADD", "ISUB", "IMUL")},
        **{"AND": "and", "OR": "or", "XOR": "xor", "BOTH": "and", "EITHER": "or", "DIFFER": "xor"},
        **{"LT": "fcmp olt", "LE": "fcmp ole", "EQ": "fcmp oeq", "NE": "fcmp une"},
        **{"ILT": "icmp slt", "IEQ": "icmp eq", "SHL": "shl", "SHR": "lshr", "SAR": "ashr"},
    }.items()
}
_INTRINSICS: dict[int, str] = {
    Op.ABS: "fabs",
    Op.SQRT: "sqrt",
    Op.FLOOR: "floor",
    Op.CEIL: "ceil",
    Op.RINT: "rint",
}


@dataclasses.dataclass(frozen=True)
class Shape:
    """How many lanes a slot holds, and the bytes of each."""

    width: int
    word: int

    @property
    def stride(self) -> int:
        return self.width * self.word

    @classmethod
    def of_register(cls, word: int) -> "Shape":
        """At least 32 bytes, since narrower registers do best in pairs."""
        return cls(max(vector_bits() // 8, 32) // word, word)


class Writer:
    """Collects lines of IR. Slots are at `%slots`."""

    pointer, access = "ptr", "volatile "
    """The type of a slot's address, and what keeps LLVM from spending time on its accesses."""

    def __init__(self, shape: Shape, links: bool = False):
        """With `links`, the `HELPERS` are in another library."""
        self.shape, self._links = shape, links
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.scalars = {"F": "float" if shape.word == 4 else "double", "I": f"i{8 * shape.word}"}
        self.scalars["M"] = "i1"
        self.types = {kind: self.vector(scalar) for kind, scalar in self.scalars.items()}
        self._count = 0

    def vector(self, scalar: str) -> str:
        return f"<{self.shape.width} x {scalar}>"

    def emit(self, text: str) -> str:
        self._count += 1
        self.lines.append(f"%v{self._count} = {text}")
        return f"%v{self._count}"

    def splat(self, kind: str, value: float) -> str:
        text = real(value) if kind == "F" else int(value) & 1 if kind == "M" else int(value)
        return f"splat ({self.scalars[kind]} {text})"

    def intrinsic(self, name: str, *operands: str, result: str = "F") -> str:
        """A call to one of LLVM's functions of floats."""
        real_type, width, bits = self.types["F"], self.shape.width, 8 * self.shape.word
        suffix = f".v{width}i{bits}" * (result == "I") + f".v{width}f{bits}"
        head = f"{self.types[result]} @llvm.{name}{suffix}"
        self.declarations.add(f"declare {head}({', '.join([real_type] * len(operands))})")
        return self.emit(f"call {head}({', '.join(f'{real_type} {a}' for a in operands)})")

    def convert(self, value: str, source: str, target: str) -> str:
        """The same word, as another kind."""
        whole = self.types["I"]
        if source == target:
            return value
        if source != "I":
            cast = "sext" if source == "M" else "bitcast"
            value = self.emit(f"{cast} {self.types[source]} {value} to {whole}")
        if target == "M":
            return self.emit(f"icmp slt {whole} {value}, zeroinitializer")
        return (
            value if target == "I" else self.emit(f"bitcast {whole} {value} to {self.types['F']}")
        )

    def slot(self, offset: str | int) -> str:
        return self.emit(f"getelementptr i8, {self.pointer} %slots, i64 {offset}")

    def load(self, offset: str | int, kind: str) -> str:
        stored = "I" if kind == "M" else kind
        text = f"load {self.access}{self.types[stored]}, {self.pointer} {self.slot(offset)}"
        return self.convert(self.emit(f"{text}, align {self.shape.stride}"), stored, kind)

    def store(self, offset: str | int, value: str, kind: str) -> None:
        stored = "I" if kind == "M" else kind
        text = f"store {self.access}{self.types[stored]} {self.convert(value, kind, stored)}"
        self.lines.append(f"{text}, {self.pointer} {self.slot(offset)}, align {self.shape.stride}")

    def select(self, mask: str, kind: str, a: str, b: str) -> str:
        return self.emit(
            f"select {self.types['M']} {mask}, {self.types[kind]} {a}, {self.types[kind]} {b}"
        )

    def _blend(self, mask: str, kind: str, a: str, b: str) -> str:
        """`select`, but for one lane LLVM makes that a branch, which the data mispredict."""
        if self.shape.width > 1 or kind == "M":
            return self.select(mask, kind, a, b)
        a, b = (self.convert(value, kind, "I") for value in (a, b))
        ones = self.emit(f"freeze {self.types['I']} {self.convert(mask, 'M', 'I')}")
        differences = self.plain("and", "I", self.plain("xor", "I", a, b), ones)
        return self.convert(self.plain("xor", "I", differences, b), "I", kind)

    def plain(self, text: str, kind: str, *operands: str) -> str:
        return self.emit(f"{text} {self.types[kind]} {', '.join(operands)}")

    def operation(self, op: int, operands: Sequence[str], kinds: str) -> str:
        """`kinds` is the opcode's signature, with X replaced."""
        a, real_type = operands[0], self.types["F"]
        if op in _PLAIN:
            return self.plain(_PLAIN[op], kinds[0], *operands)
        if op in (Op.FMA, Op.FMS, Op.FNMA):
            a = self.plain("fneg", "F", a) if op == Op.FNMA else a
            c = self.plain("fneg", "F", operands[2]) if op == Op.FMS else operands[2]
            return self.intrinsic("fmuladd", a, operands[1], c)
        if op == Op.SELECT:
            return self._blend(a, kinds[1], *operands[1:])
        if op in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[op], a)
        if op in HELPERS:
            listed = ", ".join(
                f"{self.types[k]} {v}" for k, v in zip(kinds, operands, strict=False)
            )
            return self.emit(f"call {real_type} {self._helper(Op(op).name)}({listed})")
        return getattr(self, f"_{Op(op).name.lower()}")(*operands)

    def _helper(self, name: str) -> str:
        if not self._links:
            return f"@{name}"
        self.declarations.add(linked(name))
        return self.emit(f"load ptr, ptr @link.{name}")

    def _max(self, a: str, b: str, test: str = "ole") -> str:
        second = self.plain(f"fcmp {test}", "F", a, b)
        if not b.startswith("splat"):  # NaN on either side is the result.
            second = self.plain("or", "M", second, self.plain("fcmp uno", "F", b, b))
        return self._blend(second, "F", b, a)

    def _min(self, a: str, b: str) -> str:
        return self._max(a, b, "ogt")

    def _copy(self, a: str) -> str:
        return a

    def _not(self, a: str) -> str:
        return self.plain("xor", "M", a, self.splat("M", 1))

    def _bits(self, a: str) -> str:
        return self.convert(a, "F", "I")

    def _from_bits(self, a: str) -> str:
        return self.convert(a, "I", "F")

    def _to_real(self, a: str) -> str:
        return self.emit(f"sitofp {self.types['I']} {a} to {self.types['F']}")

    def _to_whole(self, a: str) -> str:
        return self.intrinsic("fptosi.sat", a, result="I")

    def _through(self, a: str, kind: str, down: str, half: str, up: str) -> str:
        if self.shape.word == 4:
            return a
        short = self.emit(f"{down} {self.types[kind]} {a} to {self.vector(half)}")
        return self.emit(f"{up} {self.vector(half)} {short} to {self.types[kind]}")

    def _narrow(self, a: str) -> str:
        return self._through(a, "F", "fptrunc", "float", "fpext")

    def _wrap(self, a: str) -> str:
        return self._through(a, "I", "trunc", "i32", "sext")

    def _idiv(self, a: str, b: str) -> str:
        """XLA's division, which never traps: by 0 it gives -1."""
        by_zero, by_minus = (self.plain("icmp eq", "I", b, self.splat("I", k)) for k in (0, -1))
        safe = self.select(self.plain("or", "M", by_zero, by_minus), "I", self.splat("I", 1), b)
        opposite = self.plain("sub", "I", "zeroinitializer", a)
        quotient = self.select(by_minus, "I", opposite, self.plain("sdiv", "I", a, safe))
        return self.select(by_zero, "I", self.splat("I", -1), quotient)

    def _offset(self, places: str, lane: int) -> str:
        place = self.emit(f"extractelement {self.types['I']} {places}, i32 {lane}")
        place = self.emit(f"sext i32 {place} to i64") if self.shape.word == 4 else place
        slot = self.emit(f"mul i64 {place}, {self.shape.stride}")
        return self.emit(f"add i64 {slot}, {lane * self.shape.word}")

    def _put(self, value: str, places: str) -> str:
        self.store(self._offset(places, 0), value, "I")
        return "zeroinitializer"

    def _take(self, places: str, written: str) -> str:
        result, whole = "poison", self.scalars["I"]
        for lane in range(self.shape.width):
            word = self.emit(
                f"load {self.access}{whole}, {self.pointer} {self.slot(self._offset(places, lane))}"
            )
            result = self.emit(
                f"insertelement {self.types['I']} {result}, {whole} {word}, i32 {lane}"
            )
        return result
