"""The tables from which the native back end factorises."""

import numpy as np

from ...jaxprs.routines import Front, Supernodes
from ...jit.subset import PACK_BYTES
from ..patterns import Indices
from . import symbolic
from .ordering import Finder, Ordered, kernels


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
        Front.ENTRIES: np.bincount(own, minlength=count),
    }.items():
        fronts[:, field] = values
    side, tops = np.zeros(count, np.int32), np.zeros(4, np.int64)
    kernels()[symbolic.stack_updates](fronts, parent, count, side, tops)
    fronts[:, Front.UPDATE] += side * tops[2]
    return Supernodes(
        order=ordered.order.astype(np.int32),
        fronts=fronts,
        rows=rows,
        relative=(find(above, rows) - starts[above]).astype(np.int32),
        sources=sources.astype(np.int32),
        size=int(np.sum(ld * widths)),
        stack=int(tops[2] + tops[3]),
        work=ordered.work,
    )
