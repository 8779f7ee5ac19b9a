"""Nodes that act on whole columns of lanes, between kernels: loops and library calls."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .graph import Graph
from .kernels import emit
from .layout import Numbers


def flat(arrays: Sequence[Numbers]) -> list[int]:
    return [node for array in arrays for node in array.ravel().tolist()]


def shaped(items: Sequence[int], likes: Sequence[Any]) -> list[Numbers]:
    rest = iter(items)
    return [np.fromiter(rest, int, int(np.prod(like.shape))).reshape(like.shape) for like in likes]


def stacked(columns: Sequence[Array], aval: Any, width: int) -> Array:
    """Columns as one array with the lane axis first."""
    block = jnp.stack(list(columns), -1) if columns else jnp.zeros((width, 0), aval.dtype)
    return block.reshape(width, *aval.shape)


def unstacked(block: Array) -> list[Array]:
    return list(block.reshape(len(block), -1).T) if block.size else []


def _results(graph: Graph, operands: list[int], run: Callable, dtypes: list[np.dtype]) -> list[int]:
    block = graph.add("block", operands, None, run)
    return [graph.add("result", [block], dtype, i) for i, dtype in enumerate(dtypes)]


def vmap_block(
    graph: Graph, function: Callable, operands: list[Numbers], eqn: JaxprEqn
) -> list[Numbers]:
    """A primitive that has no scalar form, through `jax.vmap`."""

    def run(columns: list[Array], width: int) -> list[Array]:
        rest = iter(columns)
        blocks = [
            stacked([next(rest) for _ in range(array.size)], atom.aval, width)
            for array, atom in zip(operands, eqn.invars, strict=True)
        ]
        results = jax.vmap(function, axis_size=width)(*blocks)
        return [column for result in results for column in unstacked(result)]

    avals: list[Any] = [var.aval for var in eqn.outvars]
    dtypes = [aval.dtype for aval in avals for _ in range(aval.size)]
    return shaped(_results(graph, flat(operands), run, dtypes), avals)


def settle(
    graph: Graph, start: list[int], advance: Callable[[list[int]], list[int]], depth: int
) -> tuple[list[int], list[int]]:
    """A loop's carry, and its next value. Entries that keep a constant value stay constant."""
    carry: list[Any] = [node if node in graph.values else None for node in start]
    while True:
        carry = [
            graph.add("input", (), graph.nodes[first].dtype, None, depth) if node is None else node
            for node, first in zip(carry, start, strict=True)
        ]
        after = advance(carry)
        moved = [
            node in graph.values and node != new for node, new in zip(carry, after, strict=True)
        ]
        if not any(moved):
            return carry, after
        carry = [None if changes else node for node, changes in zip(carry, moved, strict=True)]


@dataclasses.dataclass(frozen=True)
class Loop:
    """A loop whose block reads `fixed`, then the first value of `carry`.

    The last entry of the carry says whether a lane goes on. A lane that has ended stays as it is.
    """

    graph: Graph
    fixed: list[int]
    carry: list[int]
    after: list[int]

    def __call__(self, columns: list[Array], width: int) -> list[Array]:
        known = dict(zip(self.fixed, columns, strict=False))
        return jax.lax.while_loop(
            lambda state: jnp.any(state[-1]),
            lambda state: emit(
                self.graph, self.after, known | dict(zip(self.carry, state, strict=True)), width
            ),
            columns[len(self.fixed) :],
        )


def loop_block(
    graph: Graph,
    going: Callable[[list[Numbers]], int],
    body: Callable,
    start: list[Numbers],
    depth: int,
) -> list[Numbers]:
    """A `while` loop, which runs until its slowest lane ends."""

    def advance(carry: list[int]) -> list[int]:
        *arrays, live = shaped(carry, [*start, np.zeros(())])
        pairs = zip(flat(arrays), flat(body(arrays)), strict=True)
        after = [graph.op("select_n", int(live), old, new) for old, new in pairs]
        return [*after, going(shaped(after, start))]

    first = [*flat(start), going(start)]
    carry, after = settle(graph, first, advance, depth)
    changing = [i for i, node in enumerate(carry) if node not in graph.values]
    if carry[-1] in graph.values:
        return start
    inputs, targets = [carry[i] for i in changing], [after[i] for i in changing]

    # What does not depend on the carry is computed once, before the loop.
    def is_outside(node: int) -> bool:
        return graph.nodes[node].depth < depth

    read = (
        operand
        for node in graph.needed(targets, is_outside)
        for operand in graph.nodes[node].operands
    )
    fixed = [n for n in dict.fromkeys([*read, *targets]) if is_outside(n) and n not in graph.values]

    dtypes = [graph.nodes[node].dtype for node in inputs]
    results = _results(
        graph, fixed + [first[i] for i in changing], Loop(graph, fixed, inputs, targets), dtypes
    )
    final = dict(zip(inputs, results, strict=True))
    return shaped([final.get(node, node) for node in carry], start)
