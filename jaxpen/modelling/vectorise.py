"""Turn the repeated equations of a Python loop back into a few array operations.

JAX takes every derivative equation by equation, so a long jaxpr is slow each time it is used.
Here equations that are alike, and equally far from the inputs, become one `vmap` of them. A chain
of additions becomes one sum. Only the rounding of those sums can change.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array

from ..jaxprs import (
    CALLS,
    CUSTOM,
    Equation,
    Jaxpr,
    bind,
    called,
    equations,
    live_equations,
    name_of,
    opened,
)
from ..jaxprs.moves import MOVES
from .pool import Pool

# A jaxpr with fewer equations is quick enough. One that would not shrink by half is left alone.
_LONG, _GAIN = 300, 2
# Each entry of each array is numbered, so these must not be too many.
_MOST_ENTRIES = 5_000_000
_REARRANGING = frozenset(
    """broadcast_in_dim reshape slice pad squeeze transpose rev concatenate stack unstack split
    tile""".split()  # noqa: SIM905
)
_REPEATABLE = {value for value in vars(jax.lax).values() if hasattr(value, "bind")}


class _Value(NamedTuple):
    entries: np.ndarray
    """A number for each."""
    level: int
    inputs: int
    """A bit for each input that it depends on. Values that differ in this are kept apart, so that
    one with no derivative does not get a derivative of zero times infinity."""


class _Item(NamedTuple):
    eqn: Equation | None
    """None for the sum over the first axis of one operand."""
    operands: list[np.ndarray]
    results: list[np.ndarray]


class _Grouping:
    def __init__(self) -> None:
        self.count = 0
        self.given: list[tuple[np.ndarray, Any]] = []
        self.groups: dict[tuple, list[_Item]] = collections.defaultdict(list)

    def _numbered(self, shape: tuple[int, ...]) -> np.ndarray:
        self.count += math.prod(shape)
        return np.arange(self.count - math.prod(shape), self.count).reshape(shape)

    def value(self, array: Any, inputs: int = 0) -> _Value:
        self.given.append((self._numbered(np.shape(array)), array))
        return _Value(self.given[-1][0], 0, inputs)

    def _add(self, eqn: Equation | None, operands: list[_Value], avals: list) -> list[_Value]:
        level, inputs = _reach(operands)
        key: Any = avals[0]
        if eqn is not None:
            alike = eqn.primitive in _REPEATABLE and not list(jaxprs_in_params(eqn.params))
            types = tuple(atom.aval.dtype for atom in eqn.invars)
            key = (eqn.primitive, *eqn.params.items(), types) if alike else object()
        kinds = tuple((value.entries.shape, value.inputs) for value in operands)
        results = [self._numbered(aval.shape) for aval in avals]
        item = _Item(eqn, [value.entries for value in operands], results)
        self.groups[level + 1, key, kinds].append(item)
        return [_Value(entries, level + 1, inputs) for entries in results]

    def walk(self, jaxpr: Jaxpr, given: Sequence[_Value]) -> list[_Value]:
        jaxpr, constants = opened(jaxpr)
        values = [*map(self.value, constants), *given]
        known: dict = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))
        live, partial_sums = _live(jaxpr)

        def read(atom: Any) -> Any:
            literal = isinstance(atom, Literal)
            return self.value(np.asarray(atom.val, atom.aval.dtype)) if literal else known[atom]

        for eqn in live:
            name, operands = name_of(eqn), list(map(read, eqn.invars))
            avals = [var.aval for var in eqn.outvars]
            if _is_sum(eqn):
                first, second = (part if isinstance(part, list) else [part] for part in operands)
                first += second
                if eqn.outvars[0] in partial_sums:
                    known[eqn.outvars[0]] = first
                    continue
                operands = first
            if len(operands) > len(eqn.invars):
                stacked = _Value(np.stack([term.entries for term in operands]), *_reach(operands))
                results = self._add(None, [stacked], avals)
            elif name in CALLS - CUSTOM:
                results = self.walk(called(eqn), operands)
            elif name in _REARRANGING:
                moved = MOVES[name](*(value.entries for value in operands), **eqn.params)
                moved = moved if isinstance(moved, list) else [moved]
                results = [_Value(np.asarray(entries), *_reach(operands)) for entries in moved]
            else:
                results = self._add(eqn, operands, avals)
            known.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))


def _reach(values: Sequence[_Value]) -> tuple[int, int]:
    level, inputs = 0, 0
    for value in values:
        level, inputs = max(level, value.level), inputs | value.inputs
    return level, inputs


def _is_sum(eqn: Equation) -> bool:
    if name_of(eqn) != "add" or eqn.outvars[0].aval.dtype.kind != "f":
        return False
    return all(atom.aval.shape == eqn.outvars[0].aval.shape for atom in eqn.invars)


def _live(jaxpr: Jaxpr) -> tuple[list[Equation], set]:
    """The equations that reach a result, and the values that only one sum reads."""
    live = [eqn for eqn, _ in live_equations(jaxpr)]
    atoms = [*jaxpr.outvars, *(atom for eqn in live for atom in eqn.invars)]
    reads = collections.Counter(atom for atom in atoms if not isinstance(atom, Literal))
    summed = {a for eqn in live if _is_sum(eqn) for a in eqn.invars if not isinstance(a, Literal)}
    return live, {var for var in summed if reads[var] == 1}


def _run(items: list[_Item], dtypes: Sequence, pool: Pool) -> None:
    eqn = items[0].eqn
    function: Callable = functools.partial(bind, eqn) if eqn else lambda terms: [jnp.sum(terms, 0)]
    stacks = [np.stack(arrays) for arrays in zip(*(item.operands for item in items), strict=True)]
    axes = [None if np.all(stack == stack[:1]) else 0 for stack in stacks]
    operands = [
        pool.fetch(stack[0, ...] if axis is None else stack, dtype)
        for stack, axis, dtype in zip(stacks, axes, dtypes, strict=True)
    ]
    if 0 in axes:
        function = jax.vmap(function, tuple(axes))
    for k, result in enumerate(function(*operands)):
        if 0 in axes:
            pool.keep(np.stack([item.results[k] for item in items]), result)
        else:
            for item in items:
                pool.keep(item.results[k], result)


def _evaluate(jaxpr: Jaxpr, *inputs: Array) -> list:
    grouping = _Grouping()
    given = [grouping.value(array, 1 << k) for k, array in enumerate(inputs)]
    results, pool = grouping.walk(jaxpr, given), Pool(grouping.count)
    for entries, array in sorted(
        grouping.given, key=lambda pair: isinstance(pair[1], jax.core.Tracer)
    ):
        pool.keep(entries, array if isinstance(array, jax.core.Tracer) else np.asarray(array))
    for (_, key, _), items in sorted(grouping.groups.items(), key=lambda pair: pair[0][0]):
        eqn = items[0].eqn
        _run(items, [atom.aval.dtype for atom in eqn.invars] if eqn else [key.dtype], pool)
    avals = [atom.aval for atom in opened(jaxpr)[0].outvars]
    return [pool.fetch(v.entries, aval.dtype) for v, aval in zip(results, avals, strict=True)]


def _length(jaxpr: Jaxpr) -> int:
    return sum(1 for _ in equations(jaxpr))


def _is_plain(jaxpr: Jaxpr) -> bool:
    avals = [atom.aval for eqn in equations(jaxpr) for atom in (*eqn.invars, *eqn.outvars)]
    if jaxpr.effects or not all(isinstance(getattr(a, "dtype", None), np.dtype) for a in avals):
        return False
    return sum(aval.size for aval in avals) <= _MOST_ENTRIES


def vectorised(function: Callable[..., Any], source: Jaxpr) -> Callable[..., Any]:
    """The same function of arrays, which closes over no traced value and runs `source`."""
    if _length(source) < _LONG or not _is_plain(source):
        return function

    @functools.cache
    def traced(structure: Any, types: tuple) -> tuple[Jaxpr, Any]:
        long, shapes = jax.make_jaxpr(function, return_shape=True)(*structure.unflatten(types))
        short = jax.make_jaxpr(functools.partial(_evaluate, long))(*types)
        return short if _GAIN * _length(short) < _length(long) else long, jax.tree.structure(shapes)

    def shortened(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        jaxpr, results = traced(structure, tuple(map(jax.typeof, leaves)))
        return results.unflatten(jax.core.eval_jaxpr(*opened(jaxpr), *leaves))

    return shortened
