"""Build the graph. Equal nodes are one, and constants are folded."""

import math
from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .operations import on_numbers

CONSTANT, PARAMETER, LINEAR, QUADRATIC, NONLINEAR = range(-1, 4)
"""A node's degree in the variables. The first two have none."""
MOST_NODES = 10_000_000
# Up to this size a whole exponent is done by multiplication.
_MOST_MULTIPLIED = 64

Node = tuple[str, tuple[int, ...], Any]
"""An operation, its operands and its data. Operands have lower numbers than their readers.

A `sum` has its weights and its offset for data. A `block` reads `array` nodes, which only list
entries, and its results are `item` nodes.
"""


class Block(NamedTuple):
    """An operation on whole arrays: `function(*operands, *settings)`, with `size` results."""

    function: Callable
    settings: tuple
    shapes: tuple[tuple[int, ...], ...]
    size: int
    linear_in: tuple[int, ...] = ()
    """The operands in each of which it is linear."""


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.degrees: list[int] = []
        self._numbers: dict[Node, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def _add(self, node: Node, degree: int) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            if number == MOST_NODES:
                raise ValueError(
                    f"The model has more than {MOST_NODES:,} scalar operations, which is the most "
                    "that can be imported. Write it with JAX's arrays instead."
                )
            self.nodes.append(node)
            self.degrees.append(degree)
        return number

    def constant(self, value: float) -> int:
        return self._add(("constant", (), float(value) if value == value else math.nan), CONSTANT)

    def constants(self, values: Any) -> list[int]:
        return list(map(self.constant, np.ravel(values).tolist()))

    def symbols(self, count: int, degree: int) -> list[int]:
        """New variables if the degree is `LINEAR`, and parameters if it is `PARAMETER`."""
        return [self._add(("symbol", (), len(self.nodes)), degree) for _ in range(count)]

    def value(self, number: int) -> float | None:
        """That of a constant."""
        return self.nodes[number][2] if self.degrees[number] == CONSTANT else None

    def sum(self, terms: Iterable[tuple[float, int]], offset: float = 0.0) -> int:
        """Of pairs of a weight and a node."""
        weights: dict[int, float] = {}
        for weight, term in terms:
            op, operands, data = self.nodes[term]
            if op == "constant":
                offset += weight * data if weight else 0.0
                continue
            if op == "sum" and len(operands) == 1 and not data[1]:
                weight, term = weight * data[0][0], operands[0]
            weights[term] = weights.get(term, 0.0) + weight
        kept = {term: weight for term, weight in weights.items() if weight}
        if not kept:
            return self.constant(offset)
        if len(kept) == 1 and not offset and 1 in kept.values():
            return next(iter(kept))
        degree = max(map(self.degrees.__getitem__, kept))
        return self._add(("sum", tuple(kept), (tuple(kept.values()), offset)), degree)

    def add(self, *terms: int) -> int:
        if len(terms) == 2:
            (op, a, _), (other, b, _) = (self.nodes[term] for term in terms)
            # CasADi writes a choice as the sum of two, each of which is zero on one side.
            if (
                op == other == "select"
                and a[0] == b[0]
                and self.zero in {a[1], b[1]} & {a[2], b[2]}
            ):
                return self.select(
                    a[0], self.sum([(1, a[1]), (1, b[1])]), self.sum([(1, a[2]), (1, b[2])])
                )
        return self.sum([(1.0, term) for term in terms])

    def subtract(self, a: int, b: int) -> int:
        return self.sum(((1.0, a), (-1.0, b)))

    def scale(self, weight: float, a: int) -> int:
        return self.sum(((weight, a),))

    def multiply(self, a: int, b: int) -> int:
        if (self.degrees[a], a) > (self.degrees[b], b):
            a, b = b, a
        if self.degrees[a] == CONSTANT:
            return self.scale(self.nodes[a][2], b)
        if a == b:
            return self.square(a)
        return self._add(
            ("multiply", (a, b), None), min(self.degrees[a] + self.degrees[b], NONLINEAR)
        )

    def square(self, a: int) -> int:
        if (value := self.value(a)) is not None:
            return self.constant(value * value)
        return self._add(("square", (a,), None), min(2 * self.degrees[a], NONLINEAR))

    def divide(self, a: int, b: int) -> int:
        if (divisor := self.value(b)) and self.value(a) is None:
            return self.scale(1 / divisor, a)
        if self.degrees[b] == PARAMETER:
            return self._add(("divide", (a, b), None), max(self.degrees[a], PARAMETER))
        return self._elementwise("divide", (a, b))

    def power(self, a: int, b: int) -> int:
        exponent = self.value(b)
        if exponent is None or self.value(a) is not None:
            return self._elementwise("power", (a, b))
        if exponent in (0, 1, 2):
            return self.square(a) if exponent == 2 else a if exponent else self.one
        if exponent.is_integer() and abs(exponent) <= _MOST_MULTIPLIED:
            return self._elementwise("whole_power", (a,), int(exponent))
        return self.apply("sqrt", a) if exponent == 0.5 else self._elementwise("power", (a, b))

    def negation(self, a: int) -> int:
        """Logical."""
        return self.apply("equal", a, self.zero)

    def select(self, test: int, chosen: int, otherwise: int) -> int:
        op, operands, _ = self.nodes[test]
        if op == "equal" and operands[1] == self.zero:
            test, chosen, otherwise = operands[0], otherwise, chosen
        if self.value(test) is not None or chosen == otherwise:
            return chosen if self.value(test) else otherwise
        degree = max(self.degrees[chosen], self.degrees[otherwise], PARAMETER)
        node = "select", (test, chosen, otherwise), None
        return self._add(node, NONLINEAR if self.degrees[test] > PARAMETER else degree)

    def _elementwise(self, op: str, operands: tuple[int, ...], data: Any = None) -> int:
        degree = max(map(self.degrees.__getitem__, operands))
        if degree == CONSTANT:
            return self.constant(on_numbers(op, *(self.nodes[a][2] for a in operands)))
        return self._add((op, operands, data), NONLINEAR if degree else PARAMETER)

    def apply(self, op: str, *operands: int) -> int:
        """One of `operations`, or of the methods above."""
        return getattr(self, op)(*operands) if op in _METHODS else self._elementwise(op, operands)

    def reduce(self, op: str, operands: Sequence[int]) -> int:
        """A binary operation over one or more nodes, as a balanced tree."""
        while len(operands) > 1:
            pairs = zip(operands[::2], operands[1::2], strict=False)
            operands = [self.apply(op, *pair) for pair in pairs] + list(
                operands[len(operands) & ~1 :]
            )
        return operands[0]

    def block(
        self,
        function: Callable,
        arrays: Sequence[Any],
        size: int,
        settings: tuple = (),
        linear_in: tuple[int, ...] = (),
    ) -> list[int]:
        """The results of a function of arrays of nodes. See `Block`."""
        block = Block(function, settings, tuple(map(np.shape, arrays)), size, linear_in)
        operands = [self.like(("array", (), None), np.ravel(array).tolist()) for array in arrays]
        whole = self.like(("block", (), block), operands)
        return [self.like(("item", (), k), [whole]) for k in range(size)]

    def like(self, node: Node, operands: Sequence[int]) -> int:
        """The same operation on other operands."""
        op, _, data = node
        if op == "sum":
            return self.sum(zip(data[0], operands, strict=True), data[1])
        if op in ("whole_power", "norm"):
            return self._elementwise(op, tuple(operands), data)
        if op not in ("array", "block", "item"):
            return self.apply(op, *operands)
        degrees = [max(self.degrees[a], PARAMETER) for a in operands]
        degree = max(degrees)
        if op == "block":
            weighted = (d if k in data.linear_in else NONLINEAR * d for k, d in enumerate(degrees))
            degree = min(sum(weighted), NONLINEAR)
        return self._add((op, tuple(operands), data), degree)

    def readers(self, outputs: Iterable[int]) -> dict[int, int]:
        """The nodes that the outputs need, in order, with how often each is read."""
        counts = [0] * len(self.nodes)
        for number in outputs:
            counts[number] += 1
        for number in reversed(range(len(counts))):
            if counts[number]:
                for operand in self.nodes[number][1]:
                    counts[operand] += 1
        return {number: count for number, count in enumerate(counts) if count}


_METHODS = frozenset("add subtract multiply square divide power negation select".split())  # noqa: SIM905


def depth_first(
    visit: Callable[[Any], Generator[Any, Any, Any]],
    root: Any,
    known: dict,
    key: Callable[[Any], Hashable] = lambda item: item,
) -> Any:
    """Recursion of any depth. `visit` yields each item whose result it needs, and returns its own.

    `known` holds the results so far, by `key`.
    """
    if key(root) in known:
        return known[key(root)]
    stack, result = [(root, visit(root))], None
    while stack:
        try:
            item = stack[-1][1].send(result)
        except StopIteration as stop:
            result = known[key(stack.pop()[0])] = stop.value
            continue
        if (result := known.get(key(item))) is None:
            stack.append((item, visit(item)))
    return result
