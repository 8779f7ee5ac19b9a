"""Primitives that act on each entry alone."""

from typing import Any

import jax
import numpy as np

from ...jaxprs import Equation
from ...jaxprs.report import SILENT
from ..instructions.opcodes import SCALAR_FUNCTIONS, Op
from ..ir.graph import Numbers, Unsupported
from .expander import Expander, rule

# For floats, integers and flags.
_DIRECT: dict[str, tuple[Op | None, ...]] = {
    "add": (Op.ADD, Op.IADD, Op.EITHER),
    "sub": (Op.SUB, Op.ISUB, None),
    "mul": (Op.MUL, Op.IMUL, Op.BOTH),
    "div": (Op.DIV, Op.IDIV, None),
    "max": (Op.MAX, None, Op.EITHER),
    "min": (Op.MIN, None, Op.BOTH),
    "and": (None, Op.AND, Op.BOTH),
    "or": (None, Op.OR, Op.EITHER),
    "xor": (None, Op.XOR, Op.DIFFER),
}
_OF_FLOATS = {
    name: Op[name.upper()]
    for name in "sqrt floor ceil exp expm1 log log1p sin cos tanh".split()  # noqa: SIM905
}
_CALLED = {
    name: name
    for name in """tan asin acos atan atan2 sinh cosh asinh acosh atanh cbrt exp2 log2 erf erfc
    erfcx lgamma clock""".split()  # noqa: SIM905
} | {
    "digamma": "psi",
    "erf_inv": "erfinv",
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
    "igamma": "gammainc",
    "igammac": "gammaincc",
}


def _dtype(eqn: Equation) -> np.dtype:
    return eqn.invars[0].aval.dtype


def direct_op(name: str, dtype: np.dtype) -> Op | None:
    return _DIRECT[name][{"f": 0, "b": 2}.get(dtype.kind, 1)]


def combine(e: Expander, name: str, dtype: np.dtype, a: Any, b: Any) -> Numbers:
    """A binary primitive without parameters."""
    op = direct_op(name, dtype)
    if op is not None:
        return e.op(op, dtype, a, b)
    return e.select(e.graph.op(Op.ILT, a, b), *((b, a) if name == "max" else (a, b)))


def less(e: Expander, dtype: np.dtype, a: Any, b: Any) -> Numbers:
    if dtype.kind == "b":
        a, b = b, a  # A set mask is -1.
    return e.graph.op(Op.LT if dtype.kind == "f" else Op.ILT, a, b)


def call(e: Expander, name: str, dtype: np.dtype, a: Any, b: Any = 0) -> Numbers:
    return e.op(Op.CALL, dtype, a, b, e.graph.wholes(SCALAR_FUNCTIONS.index(name)))


def convert(e: Expander, words: Numbers, source: np.dtype, target: np.dtype) -> Numbers:
    graph = e.graph
    if source == target:
        return words
    if source.kind == "b":
        return e.select(words, graph.constants(1, target), graph.constants(0, target))
    if target.kind == "b":
        same = graph.op(Op.EQ if source.kind == "f" else Op.IEQ, words, graph.constants(0, source))
        return graph.op(Op.NOT, same)
    if source.kind != "f" and target.kind == "f":
        return e.op(Op.TO_REAL, target, words)
    if source.kind == "f" and target.kind != "f":
        if target.name != "int64" and not (graph.narrow and target.name == "int32"):
            limits = np.iinfo(target)  # XLA saturates.
            words = graph.op(Op.MAX, words, graph.reals(limits.min))
            words = graph.op(Op.MIN, words, graph.reals(limits.max))
        return graph.op(Op.TO_WHOLE, words)
    return e.fitted(words, target)


@rule(*_DIRECT, "add_any")
def _binary(e: Expander, eqn: Equation, a: Numbers, b: Numbers) -> Numbers:
    dtype = eqn.outvars[0].aval.dtype
    a, b = (
        convert(e, x, atom.aval.dtype, dtype) for x, atom in zip((a, b), eqn.invars, strict=True)
    )
    return combine(e, eqn.primitive.name.removesuffix("_any"), dtype, a, b)


@rule(*_OF_FLOATS)
def _of_float(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    return e.op(_OF_FLOATS[eqn.primitive.name], _dtype(eqn), a)


@rule(*_CALLED)
def _called(e: Expander, eqn: Equation, *operands: Numbers) -> Numbers:
    return call(e, _CALLED[eqn.primitive.name], _dtype(eqn), *operands)


@rule("report")
def _report(e: Expander, eqn: Equation, sender: Numbers, values: Numbers) -> Numbers:
    """Each call takes the result of the last, which keeps them in order."""
    sender = e.select(e.lanes, sender, e.graph.reals(SILENT))
    for value in values:
        sender = call(e, "report", _dtype(eqn), value, sender)
    return sender


@rule("lt", "gt", "le", "ge", "eq", "ne")
def _compare(e: Expander, eqn: Equation, a: Numbers, b: Numbers) -> Numbers:
    name, dtype, op = eqn.primitive.name, _dtype(eqn), e.graph.op
    if name in ("gt", "ge"):
        name, a, b = "l" + name[1], b, a
    if dtype.kind == "f":
        return op(Op[name.upper()], a, b)
    if name in ("lt", "le"):
        return less(e, dtype, a, b) if name == "lt" else op(Op.NOT, less(e, dtype, b, a))
    return op(Op.IEQ, a, b) if name == "eq" else op(Op.NOT, op(Op.IEQ, a, b))


@rule("convert_element_type")
def _convert(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    return convert(e, a, _dtype(eqn), eqn.outvars[0].aval.dtype)


@rule("select_n")
def _select(e: Expander, eqn: Equation, index: Numbers, *cases: Numbers) -> Numbers:
    if _dtype(eqn).kind == "b":
        return e.select(index, cases[-1], cases[0])
    return np.broadcast_to(e.choose(index, cases), cases[0].shape)


@rule("clamp")
def _clamp(e: Expander, eqn: Equation, low: Numbers, a: Numbers, high: Numbers) -> Numbers:
    return combine(e, "min", _dtype(eqn), combine(e, "max", _dtype(eqn), a, low), high)


@rule("neg", "abs")
def _signed(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    name, dtype = eqn.primitive.name, _dtype(eqn)
    if dtype.kind == "f":
        return e.graph.op(Op[name.upper()], a)
    opposite = e.op(Op.ISUB, dtype, e.graph.false, a)
    return opposite if name == "neg" else combine(e, "max", dtype, a, opposite)


@rule("sign")
def _sign(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    dtype = _dtype(eqn)
    minus, zero, plus = e.graph.constants([-1, 0, 1], dtype)
    return e.select(less(e, dtype, zero, a), plus, e.select(less(e, dtype, a, zero), minus, a))


@rule("not")
def _not(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    dtype = _dtype(eqn)
    return e.graph.op(Op.NOT, a) if dtype.kind == "b" else e.op(Op.XOR, dtype, a, e.graph.true)


@rule("is_finite")
def _is_finite(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    return e.graph.op(Op.LT, e.graph.op(Op.ABS, a), e.graph.reals(np.inf))


@rule("round")
def _round(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    if eqn.params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return e.graph.op(Op.RINT, a)
    return call(e, "round", _dtype(eqn), a)


@rule("rem")
def _remainder(e: Expander, eqn: Equation, a: Numbers, b: Numbers) -> Numbers:
    dtype, op = _dtype(eqn), e.graph.op
    if dtype.kind == "f":
        return call(e, "fmod", dtype, a, b)
    return e.op(Op.ISUB, dtype, a, op(Op.IMUL, op(Op.IDIV, a, b), b))


@rule("shift_left", "shift_right_logical", "shift_right_arithmetic")
def _shift(e: Expander, eqn: Equation, a: Numbers, b: Numbers) -> Numbers:
    dtype, graph, counts = _dtype(eqn), e.graph, e.graph.values(b)
    if counts is None or np.any((counts < 0) | (counts >= 8 * dtype.itemsize)):
        raise Unsupported("it shifts by an amount that is traced or out of range")
    kind = eqn.primitive.name.rpartition("_")[2]
    if kind == "logical" and dtype.itemsize < 8:
        a = graph.op(Op.AND, a, graph.wholes(256**dtype.itemsize - 1))
    if kind == "arithmetic" and dtype.kind == "u":  # It copies the top bit all the same.
        a = e.fitted(a, np.dtype(f"i{dtype.itemsize}"))
    return e.op({"left": Op.SHL, "logical": Op.SHR}.get(kind, Op.SAR), dtype, a, b)


def _reciprocal(e: Expander, dtype: np.dtype, a: Numbers) -> Numbers:
    return e.op(Op.DIV, dtype, e.graph.reals(1), a)


def _whole_power(e: Expander, dtype: np.dtype, a: Numbers, power: int) -> Numbers:
    if power < 0:
        return _reciprocal(e, dtype, _whole_power(e, dtype, a, -power))
    if power < 2:
        return a if power else np.full(a.shape, e.graph.constants(1, dtype))
    even = _whole_power(e, dtype, combine(e, "mul", dtype, a, a), power // 2)
    return combine(e, "mul", dtype, a, even) if power % 2 else even


@rule("integer_pow", "square")
def _integer_power(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    return _whole_power(e, _dtype(eqn), a, eqn.params.get("y", 2))


@rule("pow")
def _power(e: Expander, eqn: Equation, a: Numbers, b: Numbers) -> Numbers:
    dtype, graph = _dtype(eqn), e.graph
    a, b = np.broadcast_arrays(a, convert(e, b, eqn.invars[1].aval.dtype, dtype))
    result, powers = call(e, "pow", dtype, a, b), graph.values(b)
    # Small whole and half powers are common, and ten times quicker by multiplication.
    for power in () if powers is None else np.intersect1d(powers, np.arange(-3, 3.5, 0.5)):
        base = a[powers == power]
        if power.is_integer():
            result[powers == power] = _whole_power(e, dtype, base, int(power))
            continue
        size, infinity = graph.op(Op.ABS, base), graph.reals(np.inf)
        root = graph.op(Op.ABS, e.op(Op.SQRT, dtype, base))
        root = e.select(graph.op(Op.EQ, size, infinity), infinity, root)
        root = e.op(Op.MUL, dtype, root, _whole_power(e, dtype, size, int(abs(power))))
        result[powers == power] = root if power > 0 else _reciprocal(e, dtype, root)
    return result


@rule("rsqrt")
def _reciprocal_root(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    return _reciprocal(e, _dtype(eqn), e.op(Op.SQRT, _dtype(eqn), a))


@rule("logistic")
def _logistic(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    op = e.graph.op
    return _reciprocal(e, _dtype(eqn), op(Op.ADD, op(Op.EXP, op(Op.NEG, a)), e.graph.reals(1)))


@rule("one_minus_square")
def _one_minus_square(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    op, one = e.graph.op, e.graph.reals(1)
    return e.op(Op.MUL, _dtype(eqn), op(Op.SUB, one, a), op(Op.ADD, one, a))


@rule("iota")
def _iota(e: Expander, eqn: Equation) -> Numbers:
    aval, axis = eqn.outvars[0].aval, eqn.params["dimension"]
    line = e.graph.constants(np.arange(aval.shape[axis]), aval.dtype)
    return np.broadcast_to(line.reshape(-1, *[1] * (aval.ndim - axis - 1)), aval.shape)


@rule("empty", "empty2")
def _empty(e: Expander, eqn: Equation) -> Numbers:
    aval = eqn.outvars[0].aval
    return np.full(aval.shape, e.graph.constants(0, aval.dtype))
