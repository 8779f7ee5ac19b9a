"""Where a sparse matrix may be nonzero. All of this is NumPy, and runs once, while tracing."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from ..jaxprs.routines import Terms
from ..jit.subset import Int32s
from ..jit.translate import Compiled

Indices = Int[np.ndarray, " entries"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pattern:
    """The entries' places, sorted by row and then by column."""

    rows: Indices
    columns: Indices
    shape: tuple[int, int]

    @classmethod
    def of(cls, rows: Indices, columns: Indices, shape: tuple[int, int]) -> "Pattern":
        keys = np.unique(rows.astype(np.int64) * shape[1] + columns)
        rows, columns = (part.astype(np.int32) for part in np.divmod(keys, shape[1]))
        return cls(rows, columns, shape)

    def __len__(self) -> int:
        return len(self.rows)

    def matrix(self, kept: Bool[np.ndarray, " entries"] | slice = slice(None)) -> sparse.csr_array:
        rows, columns = self.rows[kept], self.columns[kept]
        return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), self.shape)

    @functools.cached_property
    def by_rows(self) -> Terms:
        """The matrix's values times a vector."""
        return Terms(self.rows, np.arange(len(self)), self.columns, self.shape[0])

    @functools.cached_property
    def by_columns(self) -> Terms:
        """The same for its transpose."""
        return Terms(self.columns, np.arange(len(self)), self.rows, self.shape[1])

    @functools.cached_property
    def long_rows(self) -> Bool[np.ndarray, " rows"]:
        """Rows that are cheaper to treat alone than to let couple all their columns."""
        return np.bincount(self.rows, minlength=self.shape[0]) > 10 + 2 * self.shape[1] ** 0.5


def pairs_within(groups: Indices) -> tuple[Indices, Indices]:
    """Each pair of places `second <= first` that hold the same value of the sorted `groups`."""
    starts = np.searchsorted(groups, groups)
    counts = np.arange(1, len(groups) + 1) - starts
    first = np.repeat(np.arange(len(groups), dtype=np.int32), counts)
    return first, (np.arange(len(first)) - (np.cumsum(counts) - counts - starts)[first]).astype(
        np.int32
    )


def _colour(starts: Int32s, neighbours: Int32s, n: int, colours: Int32s, taken_by: Int32s) -> None:
    """This is compiled; see `subset`."""
    for node in range(n):
        for at in range(starts[node], starts[node + 1]):
            if neighbours[at] < node:
                taken_by[colours[neighbours[at]]] = node
        colours[node] = 0
        while taken_by[colours[node]] == node:
            colours[node] += 1


@functools.cache
def _kernel() -> Compiled:
    return Compiled(_colour)


def colour(conflicts: sparse.csr_array) -> Indices:
    """A number for each node that none of its neighbours has. The greedy choice uses few."""
    colours, taken_by = np.full((2, conflicts.shape[0]), -1, np.int32)
    starts, neighbours = (part.astype(np.int32) for part in (conflicts.indptr, conflicts.indices))
    _kernel()[_colour](starts, neighbours, len(colours), colours, taken_by)
    return colours.astype(int)
