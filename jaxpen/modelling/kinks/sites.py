"""Find the operations at which a function has a kink in the variables."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ...jaxprs import (
    CALLS,
    CUSTOM,
    Equation,
    Jaxpr,
    called,
    name_of,
    opened,
    primitive_names,
    scan_parts,
)
from .formulas import KNOTS
from .library import library_function

ORDERINGS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# A custom derivative is left alone, unless the function is a plain ReLU or the like.
_RECTIFIER = {"jit", "max", "min", "convert_element_type"}
_WHOLE = ("hypot", "interp")
_MOVES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "convert_element_type", "pvary"}
_POLYNOMIAL = {"add", "sub", "neg", "mul", "div", "square", "integer_pow", "select_n"}
# Each cut of a sorted array has a kink for each entry. With more than this, none is smoothed.
_MOST_TIES = 10_000


@dataclasses.dataclass
class Operation:
    """An equation on numbered values."""

    eqn: Equation
    name: str
    operands: list[int]
    results: list[int]
    kinks: int = 0
    inner: Sequence["Plan"] = ()
    """The body of a scan, or the branches of a conditional."""
    chain: Sequence["Operation"] = ()
    """For a `where`: what computes its test and its sides from `base`."""
    base: int = -1
    cuts: Any = ()
    """For `sort`, `top_k` and `eigh`: how many of the largest entries are in each sum."""


class Plan:
    """A jaxpr with its calls inlined, and the number of scalar kinks at each operation."""

    def __init__(self, jaxpr: Jaxpr, varying: Sequence[bool]):
        """`varying` says which of the constants, then the inputs, depend on the variables."""
        self.operations: list[Operation] = []
        self.literals: dict[int, Any] = {}
        self.source: dict[int, Operation] = {}
        self._count, self._seen = len(varying), dict[Any, list[int]]()
        self._varying = {i for i, flag in enumerate(varying) if flag}
        self._squares: set[int] = set()
        self._positive: set[int] = set()
        self.outputs = self._inline(jaxpr, list(range(len(varying))))
        self.varies = [value in self._varying for value in self.outputs]

        # A kink counts only if derivatives flow from it to a result.
        used, self._regular = set(self.outputs), set(self.outputs)
        for op in reversed(self.operations):
            if used & self._varying & set(op.results):
                used.update(op.operands)
                op.kinks = self._count_kinks(op)
                self._regular.update(self._regular_operands(op))
        self.kinks = sum(op.kinks for op in self.operations)

    def _new(self, *literal: Any) -> int:
        self._count += 1
        self.literals.update(zip([self._count - 1], literal, strict=False))
        return self._count - 1

    def _inline(self, jaxpr: Jaxpr, given: list[int]) -> list[int]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> int:
            return self._new(atom.val) if isinstance(atom, Literal) else known[atom]

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self._add(eqn, list(map(read, eqn.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _add(self, eqn: Equation, operands: list[int]) -> list[int]:
        name = name_of(eqn)
        if name in _WHOLE:  # JAX has no such primitive.
            name = ""
        if name in CALLS:
            if (known := library_function(eqn)) is not None:
                name = known
            elif name not in CUSTOM or primitive_names(called(eqn)) <= _RECTIFIER:
                jaxpr, constants = opened(called(eqn))
                return self._inline(jaxpr, [*map(self._new, constants), *operands])
        # `x[0]` written twice must be one value, for a `where` to be understood.
        key = (name, *operands, str(eqn.params)) if name in _MOVES else object()
        if key not in self._seen:
            op = Operation(eqn, name, operands, [self._new() for _ in eqn.outvars])
            self.operations.append(op)
            self.source.update(dict.fromkeys(op.results, op))
            self._note_facts(op)
            self._seen[key] = op.results
        return self._seen[key]

    def _note_facts(self, op: Operation) -> None:
        moving = [value for value in op.operands if value in self._varying]
        if not moving or op.name == "stop_gradient":
            return
        for value, var in zip(op.results, op.eqn.outvars, strict=True):
            if jnp.issubdtype(var.aval.dtype, jnp.inexact):
                self._varying.add(value)
        product = op.name in ("mul", "dot_general")
        twice = product and op.operands[0] == op.operands[1]
        if twice or op.name == "square" or (op.name, op.eqn.params.get("y")) == ("integer_pow", 2):
            self._squares.update(op.results)
        if product and len(moving) == 1 and moving[0] in self._squares:
            self._squares.update(op.results)
        if op.name == "exp":
            self._positive.update(op.results)
        for kind in (self._squares, self._positive):
            if op.name in (*_MOVES, "add", "reduce_sum") and kind.issuperset(op.operands):
                kind.update(op.results)

    def _regular_operands(self, op: Operation) -> list[int]:
        """Those whose zero is no pole of the results, as that of a distance in `1 / r` is."""
        name, (first, *rest) = op.name, op.operands
        power = (
            np.max(self.literals.get(rest[0], 1)) if name == "pow" else op.eqn.params.get("y", 1)
        )
        scaled = name == "mul" and sum(value in self._varying for value in op.operands) == 1
        if name in ("log", "rsqrt") or (name in ("pow", "integer_pow") and power < 0):
            return []
        if name == "div" and first not in self._varying:
            return []
        keeps_zero = scaled or name in (*_MOVES, "square", "integer_pow")
        return [] if keeps_zero and self._regular.isdisjoint(op.results) else op.operands

    def _count_kinks(self, op: Operation) -> int:
        name, aval = op.name, op.eqn.outvars[0].aval
        size, flags = math.prod(aval.shape), [value in self._varying for value in op.operands]
        if name == "scan":
            op.inner = [_scan_body(op.eqn, flags)]
            return op.eqn.params["length"] * op.inner[0].kinks
        if name == "cond":
            op.inner = [find_kinks(branch, flags[1:]) for branch in op.eqn.params["branches"]]
            return sum(plan.kinks for plan in op.inner)
        if not all(_is_real_or_flag(atom.aval.dtype) for atom in op.eqn.invars):
            return 0
        if name in ("reduce_max", "reduce_min"):
            return max(math.prod(op.eqn.invars[0].aval.shape) - size, 0)
        if name in ("sort", "top_k") and len(op.operands) == 1:
            axis, entries = ordered_axis(op.eqn), op.eqn.invars[0].aval
            ranks = np.arange(aval.shape[axis])[:: -1 if name == "sort" else 1]
            return _count_ties(op, self._cuts(op.results[0], axis, ranks), entries.shape, axis)
        if name == "eigh" and op.eqn.params.get("subset_by_index") is None:
            shape = op.eqn.outvars[1].aval.shape
            axis, ranks = len(shape) - 1, np.arange(shape[-1])[::-1]
            return _count_ties(op, self._cuts(op.results[1], axis, ranks), shape, axis)
        if name == "interp":
            return size * min(op.eqn.invars[1].aval.shape[0], KNOTS) * any(flags[:2])
        half = name == "pow" and np.array_equal(self.literals.get(op.operands[1], 0), 0.5)
        root = name == "sqrt" or half
        if (root or name in ("abs", "hypot")) and op.results[0] not in self._regular:
            return 0
        simple = (
            name in ("max", "min", "hypot")
            or (name == "abs" and op.operands[0] not in self._positive)
            or (root and op.operands[0] in self._squares)
            or (name == "select_n" and self._find_chain(op))
        )
        return size * (2 if name == "clamp" else simple)

    def _cuts(self, value: int, axis: int, ranks: np.ndarray) -> set[int]:
        """Where the readers of a sorted array tell its entries apart. The largest has rank 0."""
        before, after = set(ranks.tolist()), set((ranks + 1).tolist())
        cuts = before | after if value in self.outputs else set()
        for op in (op for op in self.operations if value in op.operands):
            params, shapes = op.eqn.params, [atom.aval.shape for atom in op.eqn.invars]
            scaled = op.name in ("mul", "add", "sub") or (op.name, op.operands[0]) == ("div", value)
            if op.name == "reduce_sum" and axis in params["axes"]:
                cuts |= before ^ after
            elif op.name == "slice":
                step = params["strides"] and params["strides"][axis]
                kept = slice(params["start_indices"][axis], params["limit_indices"][axis], step)
                cuts |= self._cuts(op.results[0], axis, ranks[kept])
            elif op.name == "rev":
                step = -1 if axis in params["dimensions"] else 1
                cuts |= self._cuts(op.results[0], axis, ranks[::step])
            elif op.name in ("neg", "convert_element_type", "pvary") or (scaled and () in shapes):
                cuts |= self._cuts(op.results[0], axis, ranks)
            else:
                cuts |= before | after
        return cuts

    def _find_chain(self, op: Operation) -> bool:
        """Whether a `where` compares polynomials in some values, and picks between two more."""
        test = self.source.get(op.operands[0])
        if test is None or test.name not in ORDERINGS or len(op.operands) != 3:
            return False
        chain: dict[int, Operation] = {}

        def bases(values: Sequence[int]) -> set[int]:
            found, waiting, seen = set(), list(values), set()
            while waiting:
                value = waiting.pop()
                if value in self._varying and value not in seen:
                    seen.add(value)
                    source = self.source.get(value)
                    if source is not None and source.name in _POLYNOMIAL:
                        chain[value] = source
                        waiting += source.operands
                    else:
                        found.add(value)
            return found

        of_test, of_sides = bases(test.operands), bases(op.operands[1:])
        if not of_sides or not of_sides <= of_test:
            return False
        op.chain, op.base = [chain[value] for value in sorted(chain)], min(of_sides)
        return True


def _count_ties(op: Operation, cuts: set[int], shape: tuple[int, ...], axis: int) -> int:
    """The kinks of an array that is put in order along `axis`. Its inner cuts go in `op`."""
    op.cuts = np.array(sorted(cuts - {0, shape[axis]}), int)
    ties = math.prod(shape) * len(op.cuts)
    return ties * (len(op.cuts) <= 2 or ties <= _MOST_TIES)


def ordered_axis(eqn: Equation) -> int:
    """The axis of a `sort` or a `top_k`."""
    return eqn.params.get("dimension", eqn.params.get("axis", -1)) % eqn.invars[0].aval.ndim


def _is_real_or_flag(dtype: Any) -> bool:
    return not jnp.issubdtype(dtype, jnp.complexfloating)


def find_kinks(jaxpr: Jaxpr, varying: Sequence[bool]) -> Plan:
    """The plan for a jaxpr, of whose inputs those marked `varying` depend on the variables."""
    jaxpr, _ = opened(jaxpr)
    return Plan(jaxpr, [False] * len(jaxpr.constvars) + list(varying))


def _scan_body(eqn: Equation, varying: list[bool]) -> Plan:
    fixed, carried = scan_parts(eqn)
    while True:  # What varies spreads through the carry.
        plan = find_kinks(eqn.params["jaxpr"], varying)
        after = [False] * fixed + plan.varies[:carried] + [False] * (len(varying) - fixed - carried)
        spread = [a or b for a, b in zip(varying, after, strict=True)]
        if spread == varying:
            return plan
        varying = spread
