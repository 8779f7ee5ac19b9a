"""Some nodes of a graph as a JAX function."""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...control_flow import varying_like
from ...linalg.matrices import add_at
from ...modelling.pool import Pool
from .graph import Block, Graph
from .operations import on_arrays
from .schedule import Group, schedule
from .stages import Loop, with_loops


class Function:
    """From vectors of symbols to a vector of results.

    Two that compute the same are equal, so a model that is imported again is not compiled again.
    """

    def __init__(self, graph: Graph, inputs: Sequence[Sequence[int]], outputs: Sequence[int]):
        self._schedule = plan = schedule(graph, inputs, outputs)
        self._steps = with_loops(plan)
        digest = hashlib.sha256(repr([(op, data) for op, data, *_ in plan.groups]).encode())
        operands = (array for group in plan.groups for array in group.operands)
        for array in (plan.constants, *plan.inputs, *operands, plan.outputs):
            digest.update(repr(array.shape).encode() + array.tobytes())
        self._digest = digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __call__(self, *inputs: Float[Array, " _"]) -> Float[Array, " outputs"]:
        plan, dtype = self._schedule, inputs[0].dtype
        pool = Pool(len(plan.degrees))
        with np.errstate(over="ignore"):
            pool.keep(np.arange(len(plan.constants)), plan.constants.astype(dtype))
        for places, array in zip(plan.inputs, inputs, strict=True):
            pool.keep(places, jnp.asarray(array, dtype))
        for step in self._steps:
            _run_loop(step, pool, inputs) if isinstance(step, Loop) else _run(step, pool, dtype)
        return jnp.asarray(pool.fetch(plan.outputs, dtype))


def _run(group: Group, pool: Pool, dtype: Any) -> None:
    op, data, places, results = group
    if op == "block":
        return pool.keep(results, _blocks(data, places, pool, dtype))
    first, *rest = operands = [pool.fetch(array, dtype) for array in places]
    if op == "sum":
        result = _sums(data, *operands)
    elif op == "norm":
        result = jnp.sqrt(jnp.sum(_weighted(jnp.square(first), rest[0]), 1))
    elif op == "whole_power":
        result = jax.lax.integer_pow(first, data)
    else:
        result = on_arrays(op)(*operands)
    pool.keep(results, jnp.asarray(result))


def _is(values: Any, number: float) -> bool:
    return isinstance(values, np.ndarray) and bool(np.all(values == number))


def _weighted(terms: Array, weights: Any) -> Array:
    return terms if _is(weights, 1) else terms * weights


def _sums(counts: tuple[int, ...], terms: Array, weights: Any, offsets: Any) -> Array:
    terms = _weighted(terms, weights)
    if len(set(counts)) > 1:
        return add_at(offsets, np.repeat(np.arange(len(counts)), counts), terms)
    sums = terms if counts[0] == 1 else terms.reshape(len(counts), -1).sum(1)
    return sums if _is(offsets, 0) else sums + offsets


def _blocks(block: Block, places: list[np.ndarray], pool: Pool, dtype: Any) -> Array:
    """An operand that all the blocks share is read once."""
    shared = [bool(np.all(array == array[:1])) for array in places]
    operands = [
        pool.fetch(array[0].reshape(shape) if same else array.reshape(-1, *shape), dtype)
        for array, shape, same in zip(places, block.shapes, shared, strict=True)
    ]

    def one(*own: Array) -> Array:
        rest = iter(own)
        given = (a if same else next(rest) for a, same in zip(operands, shared, strict=True))
        return jnp.asarray(block.function(*given, *block.settings), dtype)

    if all(shared):
        return jnp.broadcast_to(result := one(), (len(places[0]), *result.shape))
    return jax.vmap(one)(*(a for a, same in zip(operands, shared, strict=True) if not same))


def _run_loop(loop: Loop, pool: Pool, inputs: Sequence[Array]) -> None:
    dtype = inputs[0].dtype
    carried = [feed for feed in loop.feeds if feed.renewed is not None]
    scanned = [feed for feed in loop.feeds if feed.outside.ndim == 2]
    fixed = [
        (feed.inside, pool.fetch(feed.outside, dtype))
        for feed in loop.feeds
        if feed.renewed is None and feed.outside.ndim == 1
    ]

    def turn(carry: list, rows: list) -> tuple[list, list]:
        inner = Pool(loop.places)
        for places, array in sorted(fixed, key=lambda pair: isinstance(pair[1], jax.Array)):
            inner.keep(places, array)
        for feed, array in zip([*carried, *scanned], [*carry, *rows], strict=True):
            inner.keep(feed.inside, array)
        for group in loop.body:
            _run(group, inner, dtype)
        renewed = [inner.fetch(np.asarray(feed.renewed), dtype) for feed in carried]
        return varying_like(renewed, inputs), [inner.fetch(own, dtype) for own, _ in loop.results]

    start, rows = (
        [jnp.asarray(pool.fetch(f.outside, dtype)) for f in feeds] for feeds in (carried, scanned)
    )
    _, stacked = jax.lax.scan(turn, varying_like(start, inputs), rows, loop.turns)
    for (_, places), array in zip(loop.results, stacked, strict=True):
        pool.keep(places, array)
