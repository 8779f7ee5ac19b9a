"""The IR of the subset's operations on a `Pack`."""

from collections.abc import Callable
from typing import Any

from . import subset


class Packs:
    """Each method takes and returns values in IR. `emit` writes an instruction and names it."""

    def __init__(self, word: int, emit: Callable[[str], str]):
        self._emit, self._word, self._lanes = emit, word, subset.PACK_BYTES // word
        self.real, self.whole = "double" if word == 8 else "float", f"i{8 * word}"
        self.vector, self._suffix = f"<{self._lanes} x {self.real}>", f"v{self._lanes}f{8 * word}"
        self.declarations: set[str] = set()
        self.methods: dict[Any, Callable[..., str]] = {
            subset.Pack: self._filled,
            subset.load: self._load,
            subset.fused: self._fused,
            subset.total: self._total,
            subset.leading: self._leading,
            subset.root: lambda value: self._intrinsic("sqrt.f64", "double", ("double", value)),
        }

    def result(self, function: Any) -> type:
        return float if function in (subset.total, subset.root) else subset.Pack

    def store(self, pointer: str, pack: str) -> str:
        """A whole line, which has no value."""
        return f"store {self.vector} {pack}, ptr {pointer}, align {self._word}"

    def _load(self, pointer: str) -> str:
        return self._emit(f"load {self.vector}, ptr {pointer}, align {self._word}")

    def _intrinsic(self, name: str, result: str, *operands: tuple[str, str], flag: str = "") -> str:
        head = f"{result} @llvm.{name}"
        self.declarations.add(f"declare {head}({', '.join(kind for kind, _ in operands)})")
        return self._emit(f"call {flag} {head}({', '.join(map(' '.join, operands))})")

    def _splat(self, scalar: str, value: str) -> str:
        vector = f"<{self._lanes} x {scalar}>"
        first = self._emit(f"insertelement {vector} poison, {scalar} {value}, i32 0")
        mask = f"<{self._lanes} x i32> zeroinitializer"
        return self._emit(f"shufflevector {vector} {first}, {vector} poison, {mask}")

    def _filled(self, value: str) -> str:
        narrow = self._word == 4
        return self._splat(
            self.real, self._emit(f"fptrunc double {value} to float") if narrow else value
        )

    def _fused(self, *packs: str) -> str:
        operands = [(self.vector, pack) for pack in packs]
        return self._intrinsic(f"fmuladd.{self._suffix}", self.vector, *operands)

    def _total(self, pack: str) -> str:
        name, operands = (
            f"vector.reduce.fadd.{self._suffix}",
            ((self.real, "-0.0"), (self.vector, pack)),
        )
        value = self._intrinsic(name, self.real, *operands, flag="reassoc")
        return self._emit(f"fpext float {value} to double") if self._word == 4 else value

    def _leading(self, pack: str, count: str) -> str:
        whole, lanes = self.whole, self._lanes
        count = self._emit(f"trunc i64 {count} to i32") if self._word == 4 else count
        ramp = ", ".join(f"{whole} {lane}" for lane in range(lanes))
        kept = self._emit(f"icmp slt <{lanes} x {whole}> <{ramp}>, {self._splat(whole, count)}")
        vector = self.vector
        return self._emit(
            f"select <{lanes} x i1> {kept}, {vector} {pack}, {vector} zeroinitializer"
        )
