"""The tables from which the native back end factorises."""

import numpy as np

from ...jaxprs.routines import SHARED_WORK, Front, Supernodes
from ...jit.subset import PACK_BYTES
from ..patterns import Indices
from . import symbolic
from .ordering import Finder, Ordered, kernels

# A subtree has between these shares of the work: enough to be worth a stack, and little enough
# that threads end together.
_LEAST_SHARE, _MOST_SHARE = 1 / 1024, 1 / 16
# What a front costs in adding its entries, in multiplications for each.
_ASSEMBLY = 16


def _subtrees(parent: Indices, widths: Indices, heights: Indices) -> Indices:
    """The largest that are small enough (Geist and Ng 1989)."""
    count, firsts = len(parent), np.arange(len(parent), dtype=np.int32)
    kernels()[symbolic.first_descendants](parent, count, firsts)
    before = np.cumsum([0, *heights.astype(float) ** 2 * (widths + _ASSEMBLY)])
    shares = np.append(before[1:] - before[firsts], np.inf) / before[-1]
    own, above = shares[:count], shares[parent]
    roots = np.flatnonzero((own >= _LEAST_SHARE) & (own <= _MOST_SHARE) & (above > _MOST_SHARE))
    roots = roots[np.argsort(-own[roots], kind="stable")]
    return np.column_stack([firsts[roots], roots + 1])


def supernodes(ordered: Ordered, places: tuple[Indices, Indices], itemsize: int) -> Supernodes:
    """`ordered` is in postorder. `places` are the row and the column of each of the entries."""
    tree, n, lanes = ordered.tree, len(ordered.order), PACK_BYTES // itemsize
    firsts = np.zeros(n + 1, np.int32)
    firsts = firsts[: kernels()[symbolic.amalgamate](tree, firsts)]
    (rows, heights), widths, count = ordered.rows_of(firsts), np.diff(firsts, append=n), len(firsts)
    owner = np.repeat(np.arange(count + 1, dtype=np.int32), np.append(widths, 1))
    parent, starts = owner[tree.parent[firsts + widths - 1]], np.cumsum(heights) - heights
    find, ld = Finder(rows, heights), -(-heights // lanes) * lanes

    rank = np.argsort(ordered.order)
    low, high = np.sort(rank[np.stack(places)], 0)
    own = owner[low]
    in_panel = (low - firsts[own]) * ld[own] + find(own, high) - starts[own]
    sources = np.column_stack([np.arange(len(own)), in_panel])[np.argsort(own, kind="stable")]
    above = np.repeat(np.minimum(parent, count - 1), heights)

    fronts = np.full((count, len(Front)), -1, np.int32)
    for field, values in {
        Front.FIRST: firsts,
        Front.WIDTH: widths,
        Front.HEIGHT: heights,
        Front.ROWS: starts,
        Front.PANEL: np.cumsum(ld * widths) - ld * widths,
        Front.LD: ld,
        Front.UPDATE_LD: -(-(heights - widths) // lanes) * lanes,
        Front.ENTRIES: (taken := np.bincount(own, minlength=count)),
        Front.SOURCES: np.cumsum(taken) - taken,
        Front.SUBTREE: 0,
    }.items():
        fronts[:, field] = values
    subtrees = (
        _subtrees(parent, widths, heights) if ordered.work >= SHARED_WORK else np.zeros((0, 2))
    )
    for number, (first, end) in enumerate(subtrees, 1):
        fronts[first:end, Front.SUBTREE] = number
    side, tops = np.zeros(count, np.int32), np.zeros((len(subtrees) + 1, 4), np.int64)
    kernels()[symbolic.stack_updates](fronts, parent, count, side, tops)
    stacks = np.cumsum([0, *tops[:, 2:].ravel()])
    fronts[:, Front.UPDATE] += stacks[2 * fronts[:, Front.SUBTREE] + side]
    return Supernodes(
        order=ordered.order.astype(np.int32),
        fronts=fronts,
        rows=rows,
        relative=(find(above, rows) - starts[above]).astype(np.int32),
        sources=sources.astype(np.int32),
        subtrees=subtrees.astype(np.int32),
        size=int(np.sum(ld * widths)),
        stack=int(stacks[-1]),
        work=ordered.work,
    )
