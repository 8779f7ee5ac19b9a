"""Sparse linear algebra on arrays of node numbers."""

import functools
import graphlib

import numpy as np

from .graph import Graph
from .layout import Numbers


def _nonzero(graph: Graph, entries: Numbers) -> list[int]:
    return [i for i, node in enumerate(entries.tolist()) if not graph.is_zero(node)]


def _less_product(graph: Graph, value: int, a: int, b: int) -> int:
    return graph.op("sub", int(value), graph.op("mul", int(a), int(b)))


def _reciprocal(graph: Graph, node: int) -> int:
    return graph.op("div", graph.constant(1, graph.nodes[node].dtype), int(node))


def factorise(graph: Graph, matrix: Numbers) -> list[Numbers]:
    """`linalg.dense.jaxpen_factorise`, as `L D L^T` in minimum-degree order.

    `L[i, k]` is the multiple of row `k` taken from row `i`, whichever comes first.
    """
    n = len(matrix)
    work = np.where(np.tri(n, dtype=bool), matrix, matrix.T)
    lower = np.full((n, n), graph.constant(0, graph.nodes[work[0, 0]].dtype))
    neighbours = {k: set(_nonzero(graph, work[k])) - {k} for k in range(n)}
    while neighbours:
        k = min(neighbours, key=lambda k: len(neighbours[k]))
        rest = sorted(neighbours.pop(k))
        for count, i in enumerate(rest, 1):
            neighbours[i] = neighbours[i].union(rest) - {i, k}
            lower[i, k] = graph.op("mul", int(work[i, k]), _reciprocal(graph, work[k, k]))
            for j in rest[:count]:
                work[i, j] = work[j, i] = _less_product(graph, work[i, j], lower[i, k], work[j, k])
    return [lower, np.diagonal(work)]


def substitute(graph: Graph, lower: Numbers, pivots: Numbers, right: Numbers) -> list[Numbers]:
    """`linalg.dense.jaxpen_substitute`, for the factors above."""
    earlier = {i: _nonzero(graph, row) for i, row in enumerate(lower)}
    order = list(graphlib.TopologicalSorter(earlier).static_order())
    x = right.tolist()
    for i in order:
        for k in earlier[i]:
            x[i] = _less_product(graph, x[i], lower[i, k], x[k])
    x = [
        graph.op("mul", value, _reciprocal(graph, pivot))
        for value, pivot in zip(x, pivots, strict=True)
    ]
    for i in reversed(order):
        for k in earlier[i]:
            x[k] = _less_product(graph, x[k], lower[i, k], x[i])
    return [np.array(x)]


def solve_general(graph: Graph, matrix: Numbers, right: Numbers) -> Numbers:
    """Gaussian elimination with partial pivoting, for a user's own linear solves."""
    n = len(right)
    rows = [
        {j: int(row[j]) for j in _nonzero(graph, row)} for row in np.column_stack([matrix, right])
    ]
    zero = graph.constant(0, graph.nodes[right[0]].dtype)
    size = functools.partial(graph.op, "abs")
    for k in range(n):
        below = [i for i in range(k + 1, n) if k in rows[i]]
        for i in below:
            swap = graph.op("gt", size(rows[i][k]), size(rows[k].get(k, zero)))
            for j in sorted(rows[i].keys() | rows[k].keys()):
                upper, lower = rows[k].get(j, zero), rows[i].get(j, zero)
                rows[k][j] = graph.op("select_n", swap, upper, lower)
                rows[i][j] = graph.op("select_n", swap, lower, upper)
        scale = _reciprocal(graph, rows[k].pop(k, zero))
        rows[k] = {j: graph.op("mul", entry, scale) for j, entry in rows[k].items()}
        for i in below:
            multiple = rows[i].pop(k)
            for j, entry in rows[k].items():
                rows[i][j] = _less_product(graph, rows[i].get(j, zero), multiple, entry)
    x = [row.pop(n, zero) for row in rows]
    for k in reversed(range(n)):
        for j, entry in rows[k].items():
            x[k] = _less_product(graph, x[k], entry, x[j])
    return np.array(x)
