"""CasADi's elementwise operations."""

import functools
from collections.abc import Callable

from ...tables.extras import require
from ..expressions import Graph

_SAME = """add sub:subtract mul:multiply div:divide pow:power constpow:power sq:square sqrt exp
expm1 log log1p sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh fabs:abs sign
copysign floor ceil fmod fmin:minimum fmax:maximum hypot erf erfinv lt:less le:less_equal eq:equal
ne:not_equal not:negation and:logical_and or:logical_or"""


def _same(name: str) -> Callable[..., int]:
    return lambda g, *operands: g.apply(name, *operands)


SCALARS: dict[str, Callable[..., int]] = {
    pair.partition(":")[0]: _same(pair.rpartition(":")[2]) for pair in _SAME.split()
} | {
    "neg": lambda g, a: g.scale(-1.0, a),
    "twice": lambda g, a: g.scale(2.0, a),
    "inv": lambda g, a: g.divide(g.one, a),
    "if_else_zero": lambda g, test, a: g.select(test, a, g.zero),
    "remainder": lambda g, a, b: g.subtract(a, g.multiply(b, g.apply("rint", g.divide(a, b)))),
    **dict.fromkeys(("assign", "lift", "printme"), lambda g, a, *_: a),
}


@functools.cache
def operation_names() -> dict[int, str]:
    """By CasADi's codes."""
    ca = require("casadi")
    return {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


def is_value(graph: Graph, node: int, value: int) -> int:
    """Whether an index, which CasADi truncates, has this value."""
    return graph.apply("equal", graph.apply("trunc", node), graph.constant(value))
