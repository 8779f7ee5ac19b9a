"""Reductions and sums of products."""

import numpy as np

from ....jaxprs.routines import Terms
from ...instructions.opcodes import Op
from ...runtime.kernels import moves, strips
from ..graph import Graph, Numbers, joined
from .storage import OWN, SHORTEST, At, Block, Call, Storage, entries_of

_NEUTRAL: dict[int, float] = {Op.ADD: 0, Op.MUL: 1, Op.MAX: -np.inf, Op.MIN: np.inf}
# So few runs are reduced one by one, and so are runs of at least this length.
_FEW_RUNS, _LONG_RUN = 8, 512


def _neutral(graph: Storage, op: int) -> int:
    return int(graph.reals(_NEUTRAL[op]) if op in _NEUTRAL else graph.wholes(-(op == Op.BOTH)))


def _reduce(graph: Storage, op: int, values: Numbers, single: bool) -> Numbers:
    inside = graph.in_vector(values)
    terms, scattered = [values[~inside]], []

    def reduced(start: At, count: int) -> Numbers:
        arguments = At(OWN), start, count, int(op), At(_neutral(graph, op))
        return np.array([graph.block(Block((Call(strips.reduce, arguments, count),), 0))])

    for node, _, places in graph.sources(values[inside]):
        ordered = places if np.all(np.diff(places) > 0) else np.sort(places)
        if len(places) >= SHORTEST and np.all(np.diff(ordered) == 1):
            terms.append(reduced(At(node, int(ordered[0])), len(places)))
        else:
            scattered.append(entries_of(node, ordered))
    if len(rest := joined(scattered)) >= SHORTEST:
        terms.append(reduced(At(graph.pack(rest)), len(rest)))
    else:
        terms.append(graph.scalars(rest))
    return Graph.fold(graph, op, flat := joined(terms), np.array([len(flat)]), single)[0]


def _by_length(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table of sums for these sorted targets, and the order of their terms. Sums of one length
    are together, so that the processor can predict where each ends.
    """
    firsts = np.flatnonzero(np.diff(targets, prepend=-1))
    counts = np.diff(firsts, append=len(targets))
    order = np.argsort(counts.clip(max=2**15 - 1).astype(np.int16), kind="stable")
    firsts, counts = firsts[order], counts[order]
    terms = np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(len(targets))
    return np.column_stack([targets[firsts], counts]), terms


def _add_runs(graph: Storage, values: Numbers, counts: np.ndarray) -> Numbers:
    runs, calls = np.repeat(np.arange(len(counts)), counts), []
    for node, chosen, places in graph.sources(values):
        sums, order = _by_length(runs[chosen])
        tables = graph.listed(sums), graph.listed(places[order])
        calls.append(Call(moves.add_sums, (At(OWN), At(node), *tables, len(sums)), len(places)))
    clear = Call(moves.clear, (At(OWN), len(counts)))
    return graph.whole(graph.block(Block((clear, *calls), len(counts))))


def _pairwise(graph: Storage, op: int, values: Numbers, counts: np.ndarray) -> Numbers:
    """Combine neighbours within each run until one value is left."""
    while len(values) > len(counts):
        rank = np.arange(len(values)) - np.repeat(np.cumsum(counts) - counts, counts)
        second, values = np.flatnonzero(rank % 2), values.copy()
        values[second - 1] = graph.op(op, values[second - 1], values[second])
        values, counts = np.delete(values, second), (counts + 1) // 2
    return values


def fold(graph: Storage, op: int, values: Numbers, ends: np.ndarray, single: bool) -> Numbers:
    """`Graph.fold`. Only the last rounding to single precision is left to the caller."""
    starts = np.append(0, ends[:-1])
    if op == Op.ADD:
        kept = np.flatnonzero(values)
        values, starts, ends = values[kept], *np.searchsorted(kept, [starts, ends])
    counts, results = ends - starts, np.zeros(len(ends), np.int64)
    results[counts == 1] = values[starts[counts == 1]]
    several = counts > 1
    if op in strips.REDUCIBLE:
        alone = several & (counts >= (SHORTEST if several.sum() <= _FEW_RUNS else _LONG_RUN))
        for run in np.flatnonzero(alone):
            results[run] = _reduce(graph, op, values[starts[run] : ends[run]], single)
        several &= ~alone
    values, counts = values[np.repeat(several, counts)], counts[several]
    if len(values) < 2 * SHORTEST or not graph.in_vector(values).any():
        results[several] = Graph.fold(graph, op, graph.scalars(values), np.cumsum(counts), single)
    elif op == Op.ADD and counts.max() > 2:
        results[several] = _add_runs(graph, values, counts)
    else:
        results[several] = _pairwise(graph, op, values, counts)
    return results


class ProductSums:
    """Builds the tables of each `Terms` once."""

    def __init__(self, graph: Storage):
        self._graph, self._tables = graph, dict[Terms, tuple]()

    def __call__(self, terms: Terms, a: Numbers, b: Numbers) -> Numbers:
        graph, (order, counts) = self._graph, terms.by_target
        if terms not in self._tables:
            sums, again = _by_length(terms.targets[order])
            pairs = np.column_stack([terms.left, terms.right])[order[again]]
            self._tables[terms] = graph.listed(sums), graph.listed(pairs), len(sums)
        arguments = At(OWN), At(graph.pack(a)), At(graph.pack(b)), *self._tables[terms]
        calls = (
            Call(moves.clear, (At(OWN), terms.size)),
            Call(moves.add_products, arguments, len(order)),
        )
        return np.where(counts > 0, graph.whole(graph.block(Block(calls, terms.size))), 0)
