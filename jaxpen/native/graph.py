"""A graph of scalar operations that simplifies as it is built."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax


class TooLarge(Exception):
    """The function has too many scalar operations to compile in reasonable time."""


class Node(NamedTuple):
    name: str
    operands: tuple[int, ...]
    dtype: np.dtype
    payload: Any
    """The value of a "constant", the position of a "result", or the function to apply."""
    depth: int
    """The innermost loop on whose carry the node depends."""
    variant: Any = None
    """What tells apart operations of one name, such as the exponent of a power."""


_FOLD: dict[str, Callable] = {
    name: getattr(operator, name)
    for name in "add sub mul neg abs eq ne lt le gt ge".split()  # noqa: SIM905
} | {
    "max": np.maximum,
    "min": np.minimum,
    "and": operator.and_,
    "or": operator.or_,
    "not": np.invert,
    "is_finite": np.isfinite,
    "convert_element_type": lambda value: value,
}
_LAX: dict[str, Callable] = {"and": lax.bitwise_and, "or": lax.bitwise_or, "not": lax.bitwise_not}
_COMMUTATIVE = frozenset(("add", "mul", "max", "min", "and", "or", "eq", "ne"))
_SIGNED = frozenset(("neg", "abs", "mul", "div", "add", "sub"))
_PREDICATES = frozenset(("eq", "ne", "lt", "le", "gt", "ge"))


class Graph:
    """Nodes are numbered, so an array of the program is a NumPy array of numbers."""

    def __init__(self, limit: int):
        self.nodes: list[Node] = []
        self.values: dict[int, Any] = {}
        self._known: dict[Any, int] = {}
        self._limit = limit

    def add(
        self,
        name: str,
        operands: Sequence[int],
        dtype: Any,
        payload: Any,
        depth: int = 0,
        variant: Any = None,
    ) -> int:
        if len(self.nodes) > self._limit:
            raise TooLarge
        depth = max([depth, *(self.nodes[i].depth for i in operands)])
        self.nodes.append(Node(name, tuple(operands), dtype, payload, depth, variant))
        return len(self.nodes) - 1

    def constant(self, value: Any, dtype: np.dtype) -> int:
        value = np.asarray(value).astype(dtype)[()]
        key = (dtype, value.tobytes())
        if key not in self._known:
            self._known[key] = self.add("constant", (), dtype, value)
            self.values[self._known[key]] = value
        return self._known[key]

    def is_zero(self, node: int) -> bool:
        return self.values.get(node) == 0

    def op(self, name: str, *operands: int) -> int:
        """An operation of `jax.lax` that has no parameters."""
        dtype = np.dtype(bool) if name in _PREDICATES else self.nodes[operands[-1]].dtype
        return self.apply(name, operands, dtype, _LAX.get(name) or getattr(lax, name))

    def apply(
        self,
        name: str,
        operands: Sequence[int],
        dtype: np.dtype,
        function: Callable,
        variant: Any = None,
    ) -> int:
        """The node for `function(*operands)`."""
        operands = tuple(sorted(operands) if name in _COMMUTATIVE else operands)
        key = (name, operands, dtype, variant)
        if key not in self._known:
            simple = self._simplify(name, operands, dtype)
            self._known[key] = (
                self.add(name, operands, dtype, function, 0, variant) if simple is None else simple
            )
        return self._known[key]

    def _simplify(self, name: str, operands: tuple[int, ...], dtype: np.dtype) -> int | None:
        values = [self.values.get(node) for node in operands]
        if name in _FOLD and all(value is not None for value in values):
            with np.errstate(all="ignore"):
                return self.constant(_FOLD[name](*values), dtype)
        first, last = operands[0], operands[-1]
        if name == "select_n":
            if values[0] is not None:
                return operands[1 + int(values[0])]
            return last if len(set(operands[1:])) == 1 else None
        if name == "convert_element_type":
            return first if self.nodes[first].dtype == dtype else None
        if name in _SIGNED and any(self.nodes[node].name == "neg" for node in operands):
            return self._without_signs(name, operands)
        if name in ("max", "min", "and", "or") and first == last:
            return first
        if name in ("sub", "div"):
            if values[1] == (name == "div") or (name == "div" and values[0] == 0):
                return first
            return self.op("neg", last) if name == "sub" and values[0] == 0 else None
        if name in _COMMUTATIVE:
            for known, value, other in ((first, values[0], last), (last, values[1], first)):
                if value is None:
                    continue
                neutral, absorbing = _IDENTITIES.get(name, (None, None))
                if name in ("and", "or") and dtype.kind != "b":
                    return None
                if value == neutral:
                    return other
                if value == absorbing:
                    return known
                if name == "mul" and value == -1:
                    return self.op("neg", other)
        return None

    def _without_signs(self, name: str, operands: tuple[int, ...]) -> int:
        """Move negation outwards, so that a constraint and its opposite share their work."""
        negated = [self.nodes[node].name == "neg" for node in operands]
        bare = [
            self.nodes[node].operands[0] if sign else node
            for node, sign in zip(operands, negated, strict=True)
        ]
        if name == "neg":
            return bare[0]
        if name == "abs":
            return self.op(name, *bare)
        if name in ("mul", "div"):
            result, flipped = self.op(name, *bare), negated[0] != negated[1]
        elif negated[0] == (negated[1] != (name == "sub")):
            result, flipped = self.op("add", *bare), negated[0]
        else:
            result, flipped = self.op("sub", *(bare[::-1] if negated[0] else bare)), False
        return self.op("neg", result) if flipped else result

    def needed(self, targets: Iterable[int], done: Callable[[int], bool]) -> list[int]:
        """What `targets` need beyond the nodes that are `done`, each after its operands."""
        order, seen = [], set()
        stack = [(node, False) for node in targets][::-1]
        while stack:
            node, ready = stack.pop()
            if ready:
                order.append(node)
            elif node not in seen and node not in self.values and not done(node):
                seen.add(node)
                stack.append((node, True))
                stack.extend((operand, False) for operand in reversed(self.nodes[node].operands))
        return order


# The neutral and the absorbing element. A zero absorbs even an infinity here, which is
# what a structural zero of a derivative should do.
_IDENTITIES = {
    "add": (0, None),
    "mul": (1, 0),
    "and": (True, False),
    "or": (False, True),
    "max": (-np.inf, None),
    "min": (np.inf, None),
}
