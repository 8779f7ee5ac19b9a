"""A file's expressions, which are in prefix order."""

from collections.abc import Callable

from ..expressions import Graph
from .records import Records

_UNARY = {13: "floor", 14: "ceil", 15: "abs", 34: "negation", 77: "square"} | dict(
    zip(
        (*range(37, 48), *range(49, 54)),
        "tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan asinh asin acosh acos".split(),  # noqa: SIM905
        strict=True,
    )
)
_BINARY = {0: "add", 1: "subtract", 2: "multiply", 3: "divide", 4: "fmod", 48: "atan2"}
_BINARY |= {20: "logical_or", 21: "logical_and", 22: "less", 23: "less_equal", 24: "equal"}
_BINARY |= {30: "not_equal"} | dict.fromkeys((5, 76, 78), "power")
_LISTS = {11: "minimum", 12: "maximum", 70: "logical_and", 71: "logical_or"}
_SUM, _COUNT, _PIECEWISE = 54, 59, 64
_REFUSED = {56: "precision", 60: "numberof", 61: "numberof", 65: "a symbolic if", 74: "alldiff"}


def _to_digits(g: Graph, a: int, digits: int, whole: Callable[[int], int]) -> int:
    scale = g.power(g.constant(10), digits)
    return g.divide(whole(g.multiply(a, scale)), scale)


def _round(g: Graph, a: int) -> int:
    """Halves go away from zero."""
    return g.apply("trunc", g.add(a, g.scale(0.5, g.apply("sign", a))))


# By code, the number of operands and what to make of them.
_COMPOSED: dict[int, tuple[int, Callable[..., int]]] = {
    6: (2, lambda g, a, b: g.apply("maximum", g.subtract(a, b), g.zero)),
    16: (1, lambda g, a: g.scale(-1.0, a)),
    28: (2, lambda g, a, b: g.apply("less_equal", b, a)),
    29: (2, lambda g, a, b: g.apply("less", b, a)),
    35: (3, Graph.select),
    55: (2, lambda g, a, b: g.apply("trunc", g.apply("divide", a, b))),
    57: (2, lambda g, a, digits: _to_digits(g, a, digits, lambda b: _round(g, b))),
    58: (2, lambda g, a, digits: _to_digits(g, a, digits, lambda b: g.apply("trunc", b))),
    72: (3, Graph.select),
    73: (2, lambda g, a, b: g.apply("equal", g.negation(a), g.negation(b))),
}


def _piecewise(g: Graph, *operands: int) -> int:
    """Slopes and breakpoints in turn, then the argument. The function is zero at zero."""
    slopes, breaks, x = operands[:-1:2], operands[1:-1:2], operands[-1]
    terms = [g.multiply(slopes[0], x)]
    for before, after, at in zip(slopes, slopes[1:], breaks, strict=False):
        ramps = (g.apply("maximum", g.subtract(point, at), g.zero) for point in (x, g.zero))
        terms.append(g.multiply(g.subtract(after, before), g.subtract(*ramps)))
    return g.add(*terms)


def _operand_count(records: Records, code: int) -> int:
    if code in _UNARY or code in _BINARY:
        return 1 + (code in _BINARY)
    if code in _COMPOSED:
        return _COMPOSED[code][0]
    if code not in (*_LISTS, _SUM, _COUNT, _PIECEWISE):
        if code in _REFUSED:
            raise records.error(f"it uses `{_REFUSED[code]}`, which has no continuous form")
        raise records.error(f"the operation o{code} is unknown, or has no continuous form")
    (count,) = records.row("i")
    if not 0 < count <= len(records.data):
        raise records.error(f"an operation cannot have {count} operands")
    return 2 * count if code == _PIECEWISE else count


def _apply(g: Graph, code: int, operands: list[int]) -> int:
    if name := _BINARY.get(code) or _UNARY.get(code):
        return g.apply(name, *operands)
    if code in _COMPOSED:
        return _COMPOSED[code][1](g, *operands)
    if code in _LISTS:
        return g.reduce(_LISTS[code], operands)
    if code == _COUNT:
        return g.add(*(g.apply("not_equal", a, g.zero) for a in operands))
    return g.add(*operands) if code == _SUM else _piecewise(g, *operands)


def read_expression(records: Records, graph: Graph, variable: Callable[[int], int]) -> int:
    open_operations: list[tuple[int, int, list[int]]] = []
    while True:
        letter = records.letter()
        if letter == "o":
            (code,) = records.fields("i")
            open_operations.append((code, _operand_count(records, code), []))
            continue
        if letter == "v":
            node = variable(*records.fields("i"))
        elif letter and letter in "nsl":
            node = graph.constant(*records.fields({"n": "d", "s": "h", "l": "i"}[letter]))
        else:
            found = f"expected an expression, but found {letter!r}"
            raise records.error(found if letter else "the file is cut short")
        while open_operations:
            code, count, operands = open_operations[-1]
            operands.append(node)
            if len(operands) < count:
                break
            node = _apply(graph, code, open_operations.pop()[2])
        else:
            return node
