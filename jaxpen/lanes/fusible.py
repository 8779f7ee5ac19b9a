"""Rewrite a jaxpr so that XLA makes fewer kernels of it on an accelerator.

There each kernel costs microseconds whatever its size. A tiny matrix product would be a kernel of
its own, so it becomes a sum of elementwise products, which fuses with its neighbours. A short
concatenation likewise becomes a selection. Each value that a loop carries would be copied by a
kernel, so the values of one type travel in one array.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..jaxprs import (
    CALLS,
    CUSTOM,
    Equation,
    Jaxpr,
    Traced,
    bind,
    called,
    dot_operands,
    evaluate,
    evaluate_closed,
    name_of,
    opened,
)

# The most terms in each sum of a tiny product, and the most parts of a short concatenation.
_FEW_TERMS = 8
# A larger value is carried by itself, so that it can be updated in place.
_MOST_JOINED = 4096
_KEEPING = frozenset(("broadcast_in_dim", "reshape", "slice", "squeeze"))


def fusible(function: Callable) -> Callable:
    """The same function of arrays, rewritten."""

    def rewritten(*arguments: Any) -> Any:
        traced = Traced.of(function, *arguments)
        given = [*traced.filled(traced.closed_over), *jax.tree.leaves(arguments)]
        results = evaluate(traced.jaxpr, given, _Rewriter().apply)
        return jax.tree.unflatten(jax.tree.structure(traced.shapes), results)

    return rewritten


class _Rewriter:
    def __init__(self) -> None:
        self._uniform: dict[int, tuple[Any, Any]] = {}
        """By the `id` of an array whose entries are one constant: the array, and that constant."""

    def _constant(self, array: Any) -> Any:
        if isinstance(array, jax.Array):
            return self._uniform.get(id(array), (None, None))[1]
        values = np.ravel(array)
        return values[0] if values.size and np.all(values == values[0]) else None

    def _run(self, jaxpr: Jaxpr, *inputs: Any) -> list:
        return evaluate_closed(self.apply, jaxpr, *inputs)

    def apply(self, eqn: Equation, operands: list) -> list:
        name, params = name_of(eqn), eqn.params
        if name in CALLS - CUSTOM:
            return self._run(called(eqn), *operands)
        if name == "cond" and params.get("branches_platforms") is None:
            branches = [
                functools.partial(self._run, own, *operands[1:]) for own in params["branches"]
            ]
            return jax.lax.switch(operands[0], branches)
        if name == "while" and not opened(params["cond_jaxpr"])[0].outvars[0].aval.shape:
            split, stop = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            return _joined_while_loop(
                lambda carry: self._run(params["cond_jaxpr"], *operands[:split], *carry)[0],
                lambda carry: self._run(params["body_jaxpr"], *operands[split:stop], *carry),
                operands[stop:],
            )
        # A choice by a constant is made before `vmap`, or XLA would slowly fold it for every lane.
        if name == "and" and any(self._constant(operand) == 0 for operand in operands):
            return [np.zeros(eqn.outvars[0].aval.shape, eqn.outvars[0].aval.dtype)]
        first = self._constant(operands[0]) if name in (*_KEEPING, "select_n") else None
        if first is not None and name == "select_n":
            return [operands[1 + int(first)]]
        results = _elementwise(eqn, operands)
        if first is not None:
            self._uniform[id(results[0])] = results[0], first
        return results


def _elementwise(eqn: Equation, operands: list) -> list:
    name, params = name_of(eqn), eqn.params
    if name == "dot_general" and (tiny := _tiny_product(eqn, *operands)) is not None:
        return [tiny]
    if name in ("concatenate", "stack") and len(operands) <= _FEW_TERMS:
        if name == "stack":
            return [
                _selected([jnp.expand_dims(a, params["axis"]) for a in operands], params["axis"])
            ]
        return [_selected(operands, params["dimension"])]
    return bind(eqn, *operands)


def _selected(parts: Sequence[Array], axis: int) -> Array:
    """Their concatenation."""
    *starts, size = np.cumsum([0, *(np.shape(part)[axis] for part in parts)]).tolist()
    result: Any = None
    for part, start in zip(map(jnp.asarray, parts), starts, strict=True):
        edges = [(0, 0, 0)] * part.ndim
        edges[axis] = start, size - start - part.shape[axis], 0
        padded = jax.lax.pad(part, jnp.zeros((), part.dtype), edges)
        later = jax.lax.broadcasted_iota(np.int32, padded.shape, axis) >= start
        result = padded if result is None else jnp.where(later, padded, result)
    return result


def _tiny_product(eqn: Equation, *operands: Array) -> Array | None:
    aval, summed = eqn.outvars[0].aval, eqn.params["dimension_numbers"][0][0]
    if not 0 < math.prod(np.shape(operands[0])[axis] for axis in summed) <= _FEW_TERMS:
        return None
    left, right = dot_operands(eqn, [jnp.asarray(array, aval.dtype) for array in operands])
    return jnp.sum(left[:, :, None] * right[:, None], 3, aval.dtype).reshape(aval.shape)


def _joined_while_loop(going: Callable, body: Callable, start: Any) -> Any:
    """`lax.while_loop`, with the small values of each type in one array."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, start))
    groups: dict[Any, list[int]] = {}
    for k, leaf in enumerate(leaves):
        groups.setdefault(leaf.dtype if leaf.size <= _MOST_JOINED else k, []).append(k)

    def joined(carry: Any) -> list[Array]:
        values = jax.tree.leaves(carry)
        return [jnp.concatenate([jnp.ravel(values[k]) for k in group]) for group in groups.values()]

    def parted(arrays: list[Array]) -> Any:
        values = list(leaves)
        for array, group in zip(arrays, groups.values(), strict=True):
            parts = jnp.split(array, np.cumsum([leaves[k].size for k in group])[:-1])
            for k, part in zip(group, parts, strict=True):
                values[k] = part.reshape(leaves[k].shape)
        return jax.tree.unflatten(structure, values)

    return parted(
        jax.lax.while_loop(
            lambda a: going(parted(a)), lambda a: joined(body(parted(a))), joined(start)
        )
    )
