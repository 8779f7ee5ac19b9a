"""Orders for a sparse symmetric elimination, and what each would cost."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from ...jit.translate import Compiled
from ..patterns import Indices
from . import dissection, symbolic

MOST_ENTRIES = 250_000_000
"""Of a factor, which then takes 2 GB."""
# A round of `may_fit` on so many entries takes about a third of a second.
_MOST_FILL = 20_000_000


@functools.cache
def kernels() -> Compiled:
    names = (
        "grow postorder height amalgamate list_rows first_descendants stack_updates gather_subtrees"
    )
    return Compiled(dissection.dissect, *(getattr(symbolic, name) for name in names.split()))


def _compressed(graph: sparse.csr_array) -> dict[str, Any]:
    starts, neighbours = (part.astype(np.int32) for part in (graph.indptr, graph.indices))
    return {"starts": starts, "neighbours": neighbours, "n": graph.shape[0]}


def minimum_degree(graph: sparse.csr_array) -> Indices:
    """Liu's multiple minimum degree. SciPy gives it only with a factor, here a trivial one."""
    dominant = (graph + sparse.diags_array(1e3 * np.diff(graph.indptr))).tocsc()
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    factor = spilu(dominant, 1, 1, "basic", "MMD_AT_PLUS_A", 0, options=options)
    return np.argsort(factor.perm_c)


def may_fit(graph: sparse.csr_array) -> bool:
    """Whether minimum degree is worth its time, which is minutes where the factor is huge.

    This is a coarse form of it. Each round eliminates nodes of low degree of which no two touch.
    It succeeds if what is left would fit as a dense matrix, before the fill makes it slow.
    """
    sparser = np.diff(graph.indptr) <= _dense_degree(graph.shape[0])
    graph, random = graph[sparser][:, sparser], np.random.default_rng(0)
    most = max(_MOST_FILL, 2 * graph.nnz)
    while (n := graph.shape[0]) ** 2 / 2 > MOST_ENTRIES:
        degrees = np.diff(graph.indptr)
        ranks = degrees + random.random(n)
        # The pattern has a full diagonal, so each node is among its own neighbours.
        chosen = ranks == np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])
        chosen &= degrees <= np.median(degrees)
        if graph.nnz + np.sum(degrees[chosen] ** 2.0) > most:
            return False
        rest, touched = graph[~chosen][:, ~chosen], graph[chosen][:, ~chosen]
        graph = (rest + touched.T @ touched).tocsr()
    return True


def _dense_degree(count: int) -> float:
    return 10 * max(count, 16) ** 0.5  # As in AMD.


def nested_dissection(graph: sparse.csr_array) -> Indices:
    order, level, queue, ends = np.zeros((4, graph.shape[0] + 1), np.int32)
    order[:] = np.arange(len(order))
    arrays = {"order": order, "level": level, "queue": queue, "ends": ends}
    kernels()[dissection.dissect](dissection.Dissection(**_compressed(graph), **arrays))
    return order[:-1]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ordered:
    """A symmetric pattern with a full diagonal, and an order in which to eliminate it."""

    order: Indices
    tree: Any
    """The `symbolic.Tree` of the pattern in that order."""

    @classmethod
    def of(cls, graph: sparse.csr_array, order: Indices) -> "Ordered | None":
        """None if the factor would be too large."""
        parent, counts, mark = np.zeros((3, len(order) + 1), np.int32)
        permuted = _compressed(graph[order][:, order])
        tree = symbolic.Tree(**permuted, parent=parent, counts=counts, mark=mark)
        return cls(order, tree) if kernels()[symbolic.grow](tree, MOST_ENTRIES) else None

    @classmethod
    def by(cls, method: Callable, graph: sparse.csr_array, last: int) -> "Ordered | None":
        """The nodes from `last` on come at the end, after any that touch very many others."""
        dense = np.diff(graph.indptr)[:last] > _dense_degree(last)
        free = np.flatnonzero(~dense)
        first = free[method(graph[free][:, free])] if len(free) else free
        return cls.of(graph, np.r_[first, np.flatnonzero(dense), last : graph.shape[0]])

    @property
    def entries(self) -> int:
        return int(np.sum(self.tree.counts, dtype=np.int64)) + len(self.order)

    @property
    def work(self) -> int:
        """The multiplications of the factorisation."""
        counts = self.tree.counts.astype(np.int64)
        return int(np.sum(counts * (counts + 1) // 2))

    def heights(self) -> Indices:
        """Of each node above the leaves, and then of the tree."""
        kernels()[symbolic.height](self.tree)
        return self.tree.mark.copy()

    def in_postorder(self, graph: sparse.csr_array) -> "Ordered":
        """The same factor, with each subtree's columns together."""
        place, spare = np.zeros((2, len(self.order) + 1), np.int32)
        kernels()[symbolic.postorder](self.tree, place, spare)
        result = Ordered.of(graph, self.order[np.argsort(place[:-1])])
        assert result is not None
        return result

    def rows_of(self, firsts: Indices) -> tuple[Indices, Indices]:
        """For supernodes that begin at these columns: the rows of each in turn, and how many."""
        widths = np.diff(firsts, append=len(self.order))
        lasts = (firsts + widths - 1).astype(np.int32)
        heights = widths + self.tree.counts[lasts]
        owner = np.repeat(np.arange(len(firsts), dtype=np.int32), widths)
        rows, starts = (
            np.empty(heights.sum(), np.int32),
            np.cumsum(heights, dtype=np.int64) - heights,
        )
        kernels()[symbolic.list_rows](self.tree, owner, lasts, starts, rows)
        return rows, heights


class Finder:
    """From a list's number and a row in it, to the place of that row among all the lists' rows."""

    def __init__(self, rows: Indices, heights: Indices):
        self._keys = np.repeat(np.arange(len(heights), dtype=np.int64) << 32, heights) + rows

    def __call__(self, lists: Indices, rows: Indices) -> Indices:
        return np.searchsorted(self._keys, (lists.astype(np.int64) << 32) + rows)
