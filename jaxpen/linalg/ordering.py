"""Order a sparse symmetric elimination: little fill, in few levels of independent pivots."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .patterns import Indices

# Strict minimum degree eats a chain from its ends, one level for each link. Letting in this
# share of the nodes cuts it in many places at once, as nested dissection would. More adds fill.
_CANDIDATES = 0.03
# With so few nodes left, fill matters more than levels.
_STRICT = 64


class Level(NamedTuple):
    """Pivots that do not touch each other, and the entries of their columns, column by column."""

    pivots: Indices
    rows: Indices
    columns: Indices


def _independent(graph: sparse.csr_array, candidates: Indices) -> Indices:
    blocked, chosen, starts = np.zeros(graph.shape[0], bool), [], graph.indptr
    for node in candidates.tolist():
        if not blocked[node]:
            chosen.append(node)
            blocked[graph.indices[starts[node] : starts[node + 1]]] = True
    return np.sort(chosen)


def levels(graph: sparse.csr_array, last: int, most_updates: float) -> list[Level] | None:
    """Multiple minimum degree, with the nodes from `last` on at the end.

    `graph` is symmetric, with a full diagonal. None if the elimination would take too many updates.
    """
    names, found, updates = np.arange(graph.shape[0]), [], 0.0
    while len(names):
        degrees = np.diff(graph.indptr)
        ready = np.flatnonzero((names < last) | (names[0] >= last))
        ready = ready[np.argsort(degrees[ready], kind="stable")]
        limit = degrees[ready[int(_CANDIDATES * len(ready)) if len(ready) > _STRICT else 0]]
        pivots = _independent(graph, ready[degrees[ready] <= limit])
        updates += np.sum(degrees[pivots] * (degrees[pivots] - 1.0)) / 2
        # What is left takes at least as long as one clique of its least degree.
        if updates + (degrees.min() - 1.0) ** 3 / 6 > most_updates:
            return None
        rest = np.delete(np.arange(len(names)), pivots)
        columns = graph[pivots][:, rest]
        owners = np.repeat(pivots, np.diff(columns.indptr))
        found.append(Level(names[pivots], names[rest][columns.indices], names[owners]))
        graph, names = (graph[rest][:, rest] + columns.T @ columns).tocsr(), names[rest]
    return found
