"""Primitives that read or change the bits of a float."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...jaxprs import Equation
from ..instructions.opcodes import Op
from ..ir.graph import Numbers, Unsupported
from .expander import Expander, NeedsWide, rule


@rule("nextafter")
def _next_after(e: Expander, eqn: Equation, a: Numbers, toward: Numbers) -> Numbers:
    """Neighbouring floats have neighbouring bits. A float32 in a wide word has 29 to spare."""
    dtype, graph, op = eqn.invars[0].aval.dtype, e.graph, e.graph.op
    step, zero = 2**29 if dtype.itemsize < graph.word else 1, graph.reals(0)
    rising = op(Op.LT, a, toward)
    inward = op(Op.DIFFER, rising, op(Op.LT, zero, a))
    moved = op(Op.IADD, op(Op.BITS, a), e.select(inward, *graph.wholes([-step, step])))
    # Subnormal numbers are flushed to zero, so that is also the neighbour of zero.
    moved = e.select(op(Op.EQ, a, zero), zero, e.op(Op.FROM_BITS, dtype, moved))
    largest = graph.reals(np.finfo(dtype).max)
    edge = e.select(rising, op(Op.NEG, largest), largest)
    moved = e.select(op(Op.LT, largest, op(Op.ABS, a)), edge, moved)
    differ = op(Op.EITHER, rising, op(Op.LT, toward, a))
    return e.select(differ, moved, e.select(op(Op.EQ, a, toward), toward, graph.reals(np.nan)))


def _bits_of_single(e: Expander, a: Numbers) -> Numbers:
    """For a float32 that is held as a double. Their exponents' biases differ by 896."""
    op, wholes = e.graph.op, e.graph.wholes
    size = op(Op.SAR, op(Op.BITS, op(Op.ABS, a)), wholes(29))
    finite = op(Op.LT, op(Op.ABS, a), e.graph.reals(np.inf))
    size = op(Op.ISUB, size, e.select(finite, *wholes([896 << 23, 1792 << 23])))
    size = e.select(op(Op.ILT, size, wholes(1 << 23)), wholes(0), size)
    return op(Op.OR, size, op(Op.SHL, op(Op.SAR, op(Op.BITS, a), wholes(63)), wholes(31)))


def _single_of_bits(e: Expander, a: Numbers) -> Numbers:
    op, wholes = e.graph.op, e.graph.wholes
    size = op(Op.AND, a, wholes(2**31 - 1))
    bias = e.select(op(Op.ILT, size, wholes(255 << 23)), *wholes([896 << 23, 1792 << 23]))
    size = e.select(op(Op.ILT, size, wholes(1 << 23)), wholes(0), op(Op.IADD, size, bias))
    sign = op(Op.SHL, op(Op.SAR, a, wholes(31)), wholes(63))
    return op(Op.FROM_BITS, op(Op.OR, op(Op.SHL, size, wholes(29)), sign))


@rule("bitcast_convert_type")
def _reinterpret(e: Expander, eqn: Equation, a: Numbers) -> Numbers:
    source, target = eqn.invars[0].aval.dtype, eqn.outvars[0].aval.dtype
    if e.graph.narrow and source.itemsize == 8:
        raise NeedsWide
    if (source.name, target.name, e.graph.word) == ("float32", "int32", 8):
        return _bits_of_single(e, a)
    if (source.name, target.name, e.graph.word) == ("int32", "float32", 8):
        return _single_of_bits(e, a)
    if not source.itemsize == target.itemsize == e.graph.word:
        raise Unsupported(f"it reads the bits of {source} as {target}")
    a = e.graph.op(Op.BITS, a) if source.kind == "f" else a
    return e.graph.op(Op.FROM_BITS, a) if target.kind == "f" else a


def _exponent(x: Array) -> tuple[Array, Array, Array]:
    """The bits as a signed integer, the biased exponent, and whether the number is normal."""
    info = np.finfo(x.dtype)
    bits, mask = jax.lax.bitcast_convert_type(x, f"int{info.bits}"), 2**info.nexp - 1
    exponent = (bits >> info.nmant) & mask
    return bits, exponent, (exponent > 0) & (exponent < mask)


def _ldexp(x: Array, n: Array) -> Array:
    (bits, exponent, normal), info = _exponent(x), np.finfo(x.dtype)
    most = min(2**info.nexp, np.iinfo(n.dtype).max)
    n = jnp.clip(n, max(-most - 1, np.iinfo(n.dtype).min), most).astype(bits.dtype)
    moved = jax.lax.bitcast_convert_type(bits + (n << info.nmant), x.dtype)
    moved = jnp.where(exponent + n >= 2**info.nexp - 1, x * np.inf, moved)
    zero = jax.lax.bitcast_convert_type(bits & np.iinfo(bits.dtype).min, x.dtype)
    return jnp.where(normal, jnp.where(exponent + n <= 0, zero, moved), x)


def _frexp(x: Array) -> tuple[Array, Array]:
    (bits, exponent, normal), info = _exponent(x), np.finfo(x.dtype)
    n = jnp.where(normal, exponent + info.minexp, 0)
    return jax.lax.bitcast_convert_type(bits - (n << info.nmant), x.dtype), n.astype(np.int32)


SIGNED_FORMS: dict[str, Callable] = {"Ldexp": _ldexp, "Frexp": _frexp}
"""Newer versions of JAX define these through `uint64`, which machine code lacks."""
