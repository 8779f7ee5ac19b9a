"""Emit a scalar graph as loops over the lanes."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .graph import Graph
from .partition import Kernel, partition


def emit(
    graph: Graph, targets: Sequence[int], columns: dict[int, Array], width: int
) -> list[Array]:
    """The value of each target on every lane, given the `columns` of some nodes."""
    columns = dict(columns)

    def column(node: int) -> Array:
        return jnp.full(width, graph.values[node]) if node in graph.values else columns[node]

    for part in partition(graph, targets, columns.__contains__):
        if isinstance(part, Kernel):
            columns.update(zip(part.outputs, _run(graph, part, columns, width), strict=True))
            continue
        node = graph.nodes[part]
        if node.name == "block":
            columns[part] = node.payload(list(map(column, node.operands)), width)
        else:
            columns[part] = columns[node.operands[0]][node.payload]
    return list(map(column, targets))


def _run(graph: Graph, kernel: Kernel, columns: dict[int, Array], width: int) -> list[Array]:
    """One loop over the lanes that computes all of `outputs`.

    XLA fuses elementwise operations into loops with a single output, repeating whatever
    two outputs share. A variadic `reduce_window` is its one loop with many outputs: with a
    window of one element, the CPU back end applies the combiner once to each lane.
    """
    body, inputs, outputs = map(list, kernel)
    # Each operand of the window is also a result, so inputs and outputs pair up by dtype.
    slots: list[tuple[Any, ...]] = []
    for dtype in dict.fromkeys(graph.nodes[node].dtype for node in inputs + outputs):
        sides = [
            [node for node in side if graph.nodes[node].dtype == dtype]
            for side in (inputs, outputs)
        ]
        slots += [(dtype, *pair) for pair in itertools.zip_longest(*sides)]
    slots += [(slots[0][0], None, None)] * (len(slots) == 1)

    def combine(unused: tuple, lane: tuple) -> tuple:
        known = {source: value for (_, source, _), value in zip(slots, lane, strict=True)}
        for number in body:
            node = graph.nodes[number]
            known[number] = node.payload(
                *(graph.values[i] if i in graph.values else known[i] for i in node.operands)
            )
        return tuple(
            spare if target is None else known[target]
            for (_, _, target), spare in zip(slots, unused, strict=True)
        )

    unread = {graph.nodes[node].dtype: columns[node] for node in inputs}
    unread |= {dtype: jnp.zeros(width, dtype) for dtype, _, _ in slots if dtype not in unread}
    operands = tuple(
        unread[dtype] if source is None else columns[source] for dtype, source, _ in slots
    )
    zeros = tuple(np.zeros((), dtype) for dtype, _, _ in slots)
    results = lax.reduce_window(operands, zeros, combine, (1,), (1,), "VALID")
    by_node = {target: result for (_, _, target), result in zip(slots, results, strict=True)}
    return [by_node[node] for node in outputs]


@functools.cache
def kernels_work() -> bool:
    """Whether this version of XLA runs a window as `_run` needs, which it does not promise."""

    def swap(pair: tuple) -> tuple:
        return lax.reduce_window(pair, (0, 0), lambda _, lane: lane[::-1], (1,), (1,), "VALID")

    pair = np.arange(16), -np.arange(16)
    return np.array_equal(jax.jit(swap).lower(pair).compile()(pair), pair[::-1])
