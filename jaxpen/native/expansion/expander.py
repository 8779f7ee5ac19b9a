"""The walk over a jaxpr, and what its rules share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from ...jaxprs import CALLS, Equation, Jaxpr, called, live_equations, name_of, opened
from ...jaxprs.moves import MOVES
from ..instructions.opcodes import Op
from ..ir.graph import MOST_NODES, Graph, Numbers, TooLarge, Unsupported

Rule = Callable[..., Any]
"""From the expander, the equation and its operands' nodes to its results' nodes."""
RULES: dict[str, Rule] = {}
# Expanding so many equations takes about ten seconds.
_MOST_EQUATIONS = 500_000


class NeedsWide(Exception):
    """A value does not fit in the 32-bit words of a narrow graph."""


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a function as the rule for these primitives."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


TYPES = frozenset("bool int8 int16 int32 int64 uint8 uint16 uint32 float32 float64".split())  # noqa: SIM905
"""With `RULES` and `MOVES`, all that runs natively. The tests try each of them against XLA."""
_DTYPES = frozenset(map(np.dtype, TYPES))
# These give no integer that is larger than their operands or their sizes.
_BOUNDED = frozenset(
    """select_n max min clamp rem sign argmax argmin sort top_k gather dynamic_slice scatter
    dynamic_update_slice reduce_max reduce_min cond while scan""".split()  # noqa: SIM905
)


def check_type(aval: Any) -> None:
    dtype = getattr(aval, "dtype", aval)
    if not isinstance(dtype, np.dtype) or dtype not in _DTYPES:
        raise Unsupported(f"it computes with {dtype}")
    if math.prod(aval.shape) > MOST_NODES:
        raise Unsupported(f"it has an array of shape {aval.shape}")


class Expander:
    """Adds jaxprs to one graph."""

    most_products: float = math.inf
    """The multiplications in one matrix operation that may be expanded one by one."""
    singly = False
    """Whether there is one lane, which then runs a loop's body only while it is going."""

    def __init__(self, graph: Graph):
        self.graph = graph
        self.lanes = graph.true
        """The mask of the lanes for which the current code runs."""
        self._equations = 0
        self._literals: dict[Any, Numbers] = {}
        self._live: dict[int, tuple[Jaxpr, list[Equation]]] = {}

    def constants(self, value: Any, aval: Any) -> Numbers:
        check_type(aval)
        if aval.shape:
            return self.graph.constants(value, aval.dtype)
        key = (np.asarray(value, aval.dtype).tobytes(), aval.dtype)
        if key not in self._literals:
            self._literals[key] = self.graph.constants(value, aval.dtype)
        return self._literals[key]

    def evaluate(
        self, jaxpr: Jaxpr, operands: Sequence[Numbers], with_constants: bool = False
    ) -> list[Numbers]:
        """`operands` stand for the inputs, and `with_constants` for the constants before them."""
        jaxpr, values = opened(jaxpr)
        values = [] if with_constants else values
        held = [
            self.constants(v, var.aval) for v, var in zip(values, jaxpr.constvars, strict=False)
        ]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*held, *operands], strict=True))

        def read(atom: Any) -> Numbers:
            return self.constants(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

        for eqn, dead in self._needed(jaxpr):
            results = self.expand(eqn, list(map(read, eqn.invars)))
            results = results if isinstance(results, list) else [results]
            known.update(zip(eqn.outvars, map(np.asarray, results), strict=True))
            for var in dead:
                del known[var]
        return list(map(read, jaxpr.outvars))

    def _needed(self, jaxpr: Jaxpr) -> list:
        """`live_equations`, which count against the limit."""
        if id(jaxpr) not in self._live:
            self._live[id(jaxpr)] = jaxpr, live_equations(jaxpr)
        equations = self._live[id(jaxpr)][1]
        self._equations += len(equations)
        if self._equations > _MOST_EQUATIONS:
            raise TooLarge(f"it unrolls to more than {_MOST_EQUATIONS:,} array operations")
        return equations

    def expand(self, eqn: Equation, operands: list[Numbers]) -> Any:
        name = name_of(eqn)
        if name in CALLS:
            return self.evaluate(called(eqn), operands)
        # Each operand is some result or input, and was checked as that. A factor may be any size.
        for var in eqn.outvars if name != "routine" else ():
            check_type(var.aval)
        if name in MOVES:
            return MOVES[name](*operands, **eqn.params)
        results = RULES.get(name, RULES["default"])(self, eqn, *operands)
        if self.graph.narrow:
            self._check_width(eqn, operands, results if isinstance(results, list) else [results])
        return results

    def _check_width(self, eqn: Equation, operands: list[Numbers], results: list[Numbers]) -> None:
        """A value of a 64-bit type may be in a 32-bit word only while it is sure to fit."""
        name, first = eqn.primitive.name, eqn.invars and eqn.invars[0].aval.dtype
        # A choice between two Python numbers is wide only until it is used.
        if (
            name == "select_n"
            and eqn.outvars[0].aval.weak_type
            and eqn.outvars[0].aval.dtype != "uint32"
        ):
            return
        converts = name == "convert_element_type"
        bounded = name in _BOUNDED or (converts and first.kind != "f")
        wide_results = ("float64", "uint32") if bounded else ("float64", "uint32", "int64")
        wide_operands = ("uint32",) if converts else ("float64", "uint32")
        for atoms, arrays, wide in (
            (eqn.invars, operands, wide_operands),
            (eqn.outvars, results, wide_results),
        ):
            for atom, array in zip(atoms, arrays, strict=True):
                if atom.aval.dtype.name in wide and self.graph.values(array) is None:
                    raise NeedsWide

    def op(self, op: int, dtype: np.dtype, *operands: Any) -> Numbers:
        """An operation whose result is rounded or wrapped to `dtype`."""
        return self.fitted(self.graph.op(op, *operands), dtype)

    def fitted(self, words: Numbers, dtype: np.dtype) -> Numbers:
        graph = self.graph
        if dtype.itemsize == 8 or dtype.kind == "b":
            return words
        if dtype.name in ("float32", "int32"):
            return graph.op(Op.NARROW if dtype.kind == "f" else Op.WRAP, words)
        if dtype.kind == "u":
            return graph.op(Op.AND, words, graph.wholes(256**dtype.itemsize - 1))
        half = graph.wholes(2 ** (8 * dtype.itemsize - 1))
        low = graph.op(
            Op.AND, graph.op(Op.IADD, words, half), graph.wholes(256**dtype.itemsize - 1)
        )
        return graph.op(Op.ISUB, low, half)

    def select(self, mask: Any, chosen: Any, otherwise: Any) -> Numbers:
        return self.graph.op(Op.SELECT, mask, chosen, otherwise)

    def choose(self, index: Numbers, cases: Sequence[Numbers]) -> Numbers:
        """The case that an integer in range numbers."""
        result = cases[0]
        for k, case in enumerate(cases[1:], 1):
            result = self.select(self.graph.op(Op.IEQ, index, self.graph.wholes(k)), case, result)
        return result
