"""The elementary functions in IR, on vectors of doubles: range reduction, then a series.

They are within 2 ulp, and right at zeros, infinities and NaN. The C library's vector
versions would be as quick, but only glibc has them.
"""

import math
from collections.abc import Callable, Collection, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ...jit.library import linked
from .opcodes import SCALAR_FUNCTIONS, Op
from .writer import HELPERS, SIGNATURES, Shape, Writer

_LN2 = Fraction("0.693147180559945309417232121458176568075500134360")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699688")
# Adding this leaves a double's nearest integer in its low bits.
_ROUNDER = 1.5 * 2**52
# Beyond this, multiples of the pieces of pi are no longer exact.
_LARGEST_ANGLE = 2.0**19


def _pieces(value: Fraction, count: int) -> list[float]:
    """Doubles that add up to `value`. All but the last have 32 bits, so multiples are exact."""
    if count == 1:
        return [float(value)]
    mantissa, exponent = math.frexp(value)
    first = math.ldexp(math.floor(mantissa * 2**32), exponent - 32)
    return [first, *_pieces(value - Fraction(first), count - 1)]


class _Value:
    """A vector in IR, whose operators write instructions."""

    def __init__(self, writer: Writer, text: str, kind: str = "F"):
        self.writer, self.text, self.kind = writer, text, kind

    def _text(self, other: Any) -> str:
        return other.text if isinstance(other, _Value) else self.writer.splat(self.kind, other)

    def _with(self, name: str, other: Any, kind: str = "") -> "_Value":
        text = self.writer.plain(name, self.kind, self.text, self._text(other))
        return _Value(self.writer, text, kind or self.kind)

    def __add__(self, other: Any) -> "_Value":
        return self._with("fadd" if self.kind == "F" else "add", other)

    def __sub__(self, other: Any) -> "_Value":
        return self._with("fsub" if self.kind == "F" else "sub", other)

    def __mul__(self, other: Any) -> "_Value":
        return self._with("fmul", other)

    def __truediv__(self, other: Any) -> "_Value":
        return self._with("fdiv", other)

    def __and__(self, other: Any) -> "_Value":
        return self._with("and", other)

    def __xor__(self, other: Any) -> "_Value":
        return self._with("xor", other)

    def __lshift__(self, other: Any) -> "_Value":
        return self._with("shl", other)

    def __rshift__(self, other: Any) -> "_Value":
        return self._with("lshr", other)  # AVX2 has no shift that keeps the sign.

    def test(self, name: str, other: Any) -> "_Value":
        return self._with(("fcmp " if self.kind == "F" else "icmp ") + name, other, "M")

    def to(self, kind: str) -> "_Value":
        return _Value(self.writer, self.writer.convert(self.text, self.kind, kind), kind)

    def call(self, name: str, *others: Any) -> "_Value":
        return _Value(self.writer, self.writer.intrinsic(name, self.text, *map(self._text, others)))

    def fma(self, factor: Any, addend: Any) -> "_Value":
        return self.call("fmuladd", factor, addend)

    def unless(self, mask: "_Value", other: Any) -> "_Value":
        text = self.writer.select(mask.text, self.kind, self._text(other), self.text)
        return _Value(self.writer, text, self.kind)

    def clip(self, low: float, high: float) -> "_Value":
        return self.unless(self.test("olt", low), low).unless(self.test("ogt", high), high)

    def series(self, coefficients: Sequence[float] | np.ndarray) -> "_Value":
        """In even and odd halves, which the processor works on side by side."""
        square, halves = self * self, []
        for terms in (coefficients[::2], coefficients[1::2]):
            total: Any = terms[-1]
            for coefficient in terms[-2::-1]:
                total = square.fma(total, coefficient)
            halves.append(total)
        return self.fma(halves[1], halves[0])


def _reduce(x: _Value, period: Fraction, pieces: int) -> tuple[_Value, _Value]:
    """A word whose low bits are the integer `k`, and the remainder `x - k period`."""
    shifted = x.fma(float(1 / period), _ROUNDER)
    k = shifted - _ROUNDER
    for piece in _pieces(period, pieces):
        x = k.fma(-piece, x)
    return shifted.to("I"), x


def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def _two_to(k: _Value) -> _Value:
    return ((k + 1023) << 52).to("F")


def _small_expm1(r: _Value) -> _Value:
    return (r * r).fma(r.series([1 / math.factorial(k) for k in range(2, 14)]), r)


def _exp(x: _Value) -> _Value:
    k, r = _reduce(x.clip(-746, 710), _LN2, 2)
    half = k >> 1  # Two factors reach the ends of the range without overflowing first.
    return (_small_expm1(r) + 1) * _two_to(half) * _two_to(k - half)


def _expm1(x: _Value) -> _Value:
    k, r = _reduce(x.clip(-40, 710), _LN2, 2)
    scale = _two_to(k - 1)
    result = scale.fma(_small_expm1(r), scale - 0.5) * 2
    return result.unless(x.call("fabs").test("olt", 2.0**-54), x)


def _log(x: _Value) -> _Value:
    tiny = x.test("olt", 2.0**-1022)
    bits = x.unless(tiny, x * 2.0**54).to("I")
    # Split into a power of two and a factor between the roots of 1/2 and of 2.
    biased = (bits + (_bits(1.0) - _bits(0.5**0.5))) >> 52
    f = (bits - (biased << 52) + _bits(1.0)).to("F") - 1
    k = (biased + _bits(_ROUNDER)).to("F") - (_ROUNDER + 1023)
    k, s, half_square = k.unless(tiny, k - 54), f / (f + 2), f * f * 0.5
    tail = s * s * (s * s).series([2 / (2 * j + 1) for j in range(1, 11)])
    high, low = _pieces(_LN2, 2)
    result = k.fma(high, f - (half_square - s.fma(half_square + tail, k * low)))
    result = result.unless(x.test("oeq", math.inf), x).unless(x.test("oeq", 0), -math.inf)
    return result.unless(x.test("ult", 0), math.nan)


def _log1p(x: _Value) -> _Value:
    u = x + 1
    lost = (x - (u - 1)) / u  # What rounding took from the sum.
    result = _log(u)
    result = result.unless(lost.test("ord", lost), result + lost)
    return result.unless(u.test("oeq", 1), x)


def _tanh(x: _Value) -> _Value:
    # Lambert's continued fraction gives tanh(x) / x as a ratio of polynomials in x**2.
    upper, lower = np.polynomial.Polynomial([1.0]), np.polynomial.Polynomial([19.0])
    for odd in range(17, 0, -2):
        upper, lower = lower, odd * lower + np.polynomial.Polynomial([0, 1]) * upper
    size, z = x.call("fabs"), x * x
    small = size.test("olt", 0.75)
    above = (_exp(size * 2) + 1).unless(small, z.series(lower.coef))
    share = _Value(x.writer, x._text(2.0)).unless(small, z * z.series((lower - upper).coef[1:]))
    ratio = share / above
    return (ratio * -1 + 1).unless(small, (size * -1).fma(ratio, size)).call("copysign", x)


def _circular(x: _Value, name: str) -> _Value:
    k, r = _reduce(x, _HALF_PI, 3)
    k, z = k + int(name == "cos"), r * r
    signed = [(-1) ** (j // 2) / math.factorial(j) for j in range(18)]
    sine = (r * z).fma(z.series(signed[3::2]), r)
    cosine = z.fma(z.series(signed[2::2]), 1)
    result = (sine.unless((k & 1).test("ne", 0), cosine).to("I") ^ ((k & 2) << 62)).to("F")
    result = result.unless(x.test("oeq", 0), x) if name == "sin" else result

    writer, huge = x.writer, x.call("fabs").test("ogt", _LARGEST_ANGLE)
    flags = writer.emit(f"bitcast {writer.types['M']} {huge.text} to i{writer.shape.width}")
    found = writer.emit(f"icmp ne i{writer.shape.width} {flags}, 0")
    writer.lines += [f"br i1 {found}, label %huge, label %done", "huge:"]
    number = _Value(writer, writer.splat("I", SCALAR_FUNCTIONS.index(name)), "I")
    mended = result.unless(huge, _lane_by_lane(x, x, number))
    writer.lines += ["br label %done", "done:"]
    merged = f"phi {writer.types['F']} [{result.text}, %entry], [{mended.text}, %huge]"
    return _Value(writer, writer.emit(merged))


def _lane_by_lane(a: _Value, b: _Value, number: _Value) -> _Value:
    writer, vector = a.writer, a.writer.types["F"]
    first = writer.emit(f"extractelement {writer.types['I']} {number.text}, i32 0")
    return _Value(
        writer,
        writer.emit(f"call {vector} @lanes({vector} {a.text}, {vector} {b.text}, i64 {first})"),
    )


_FUNCTIONS: dict[int, Callable[..., _Value]] = {
    Op.EXP: _exp,
    Op.EXPM1: _expm1,
    Op.LOG: _log,
    Op.LOG1P: _log1p,
    Op.TANH: _tanh,
    Op.SIN: lambda x: _circular(x, "sin"),
    Op.COS: lambda x: _circular(x, "cos"),
    Op.CALL: _lane_by_lane,
}
# Every scalar function is called with two doubles and a zero, and ignores what it does not take.
_LANES = """
define internal {vector} @lanes({vector} %a, {vector} %b, i64 %number) nounwind noinline {{
entry:
  %memory = alloca {vector}, i32 2
  %second = getelementptr {vector}, ptr %memory, i32 1
  store {vector} %a, ptr %memory
  store {vector} %b, ptr %second
  %table = load ptr, ptr @link.scalars
  %place = getelementptr ptr, ptr %table, i64 %number
  %function = load ptr, ptr %place
  br label %lane
lane:
  %i = phi i32 [0, %entry], [%next, %lane]
  %x.at = getelementptr double, ptr %memory, i32 %i
  %y.at = getelementptr double, ptr %second, i32 %i
  %x = load double, ptr %x.at
  %y = load double, ptr %y.at
  %value = call double %function(double %x, double %y, i32 0)
  store double %value, ptr %x.at
  %next = add i32 %i, 1
  %more = icmp ult i32 %next, {width}
  br i1 %more, label %lane, label %done
done:
  %result = load {vector}, ptr %memory
  ret {vector} %result
}}
"""


def calls_by_table(width: int) -> str:
    """The function `lanes`. The link `scalars` is to the addresses of `SCALAR_FUNCTIONS`."""
    return linked("scalars") + _LANES.format(vector=f"<{width} x double>", width=width)


def helper_functions(
    shape: Shape, lanes: str, wanted: Collection[int] = HELPERS
) -> tuple[list[str], set[str]]:
    """A definition for each of `HELPERS` that is wanted, and the declarations that they need.

    `lanes` defines the function of that name, which calls a scalar function on each lane.
    """
    writer, own = Writer(Shape(shape.width, 8)), Writer(shape).types
    wide, texts = writer.types, []
    for op in (op for op in HELPERS if op in wanted):
        writer.lines, operands = [], []
        for i, kind in enumerate(SIGNATURES[op][:-1]):
            widen = f"{'fpext' if kind == 'F' else 'sext'} {own[kind]} %a{i} to {wide[kind]}"
            operands.append(
                _Value(writer, writer.emit(widen) if shape.word == 4 else f"%a{i}", kind)
            )
        result = _FUNCTIONS[op](*operands).text
        if shape.word == 4:
            result = writer.emit(f"fptrunc {wide['F']} {result} to {own['F']}")
        listed = ", ".join(f"{own[kind]} %a{i}" for i, kind in enumerate(SIGNATURES[op][:-1]))
        head = f"define {own['F']} @{op.name}({listed}) nounwind noinline {{"
        texts.append("\n".join([head, "entry:", *writer.lines, f"ret {own['F']} {result}", "}"]))
    return [*texts, lanes], writer.declarations
