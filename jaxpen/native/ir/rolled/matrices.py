"""Dense and sparse linear algebra, as blocks."""

import numpy as np

from ....jaxprs.routines import SHARED_WORK, Front, Supernodes
from ...instructions.opcodes import Op
from ...runtime.kernels import blocked, dense, fronts, moves
from ...runtime.queue import Base
from ..graph import Numbers
from .storage import HOLE, OWN, At, Block, Call, Storage, entries_of

_NEXT = 1 << 32


def _cores(work: int) -> int:
    return Base.CORES if work >= SHARED_WORK else 1


def _grid(rows: int, columns: int, ld: int) -> np.ndarray:
    return np.arange(rows)[:, None] + ld * np.arange(columns)


def _laid_out(graph: Storage, matrix: Numbers, spare: int = 0) -> tuple[Numbers, int]:
    """Its entries by columns, each padded to whole packs; and the distance between columns."""
    rows, columns = matrix.shape
    layout = np.full((columns + spare, ld := graph.padded(rows)), HOLE)
    layout[:columns, :rows] = matrix.T
    return layout.ravel(), ld


def _by_columns(graph: Storage, matrix: Numbers) -> tuple[At, int]:
    """Where it is stored by columns, and their distance. It is copied only if it must be."""
    ld = int(matrix[-1, -1] - matrix[-1, 0] >> 32) // max(matrix.shape[1] - 1, 1)
    if (
        ld >= 0
        and (found := graph.in_place(matrix, _grid(len(matrix), matrix.shape[1], ld))) is not None
    ):
        return found, ld
    layout, ld = _laid_out(graph, matrix)
    return At(graph.pack(layout)), ld


def _prefers_columns(matrix: Numbers) -> bool:
    """A matrix and its transpose make opposite choices, and so share one copy."""
    down, across = (np.count_nonzero(np.diff(matrix, axis=k) == _NEXT) for k in (0, 1))
    return bool(down > across) if down != across else matrix.shape[0] >= matrix.shape[1]


def _lower(matrix: Numbers) -> Numbers:
    return np.where(np.tri(len(matrix), dtype=bool), matrix, HOLE)


def _times_vector(graph: Storage, matrix: Numbers, vector: Numbers) -> Numbers:
    (rows, inner), x = matrix.shape, At(graph.pack(vector))
    if _prefers_columns(matrix):
        arguments = At(OWN), *_by_columns(graph, matrix), x, rows, inner
        calls = [
            Call(moves.clear, (At(OWN), rows)),
            Call(dense.combine_columns, arguments, matrix.size),
        ]
    else:
        arguments = At(OWN), *_by_columns(graph, matrix.T), x, inner, rows
        calls = [Call(dense.dot_columns, arguments, matrix.size)]
    return graph.whole(graph.block(Block(tuple(calls), rows)))


def product(graph: Storage, left: Numbers, right: Numbers) -> Numbers:
    rows, columns = len(left), right.shape[1]
    if columns == 1:
        return _times_vector(graph, left, right[:, 0])[:, None]
    if rows == 1:
        return _times_vector(graph, right.T, left[0])[None]
    # The packs run down the longer side of the result, or else along the rows as JAX stores it.
    if columns >= min(rows, 2 * graph.lanes):
        return _column_product(graph, right.T, left.T).T
    return _column_product(graph, left, right)


def _column_product(graph: Storage, left: Numbers, right: Numbers) -> Numbers:
    (rows, inner), columns, ld = left.shape, right.shape[1], graph.padded(len(left))
    if _prefers_columns(right):
        (b, across), down = _by_columns(graph, right), 1
    else:
        (b, down), across = _by_columns(graph, right.T), 1
    arguments = At(OWN), ld, *_by_columns(graph, left), b, down, across, rows, columns, inner
    call = Call(dense.multiply, arguments, rows * columns * inner)
    return entries_of(graph.block(Block((call,), ld * columns)), _grid(rows, columns, ld))


def gram(graph: Storage, c: Numbers, a: Numbers, weights: Numbers) -> Numbers:
    (layout, ld), n = _laid_out(graph, _lower(c if _prefers_columns(c) else c.T)), len(c)
    start = graph.packing(layout)
    rows, work = _by_columns(graph, a.T), a.size * n // 2
    arguments = At(OWN), ld, *rows, At(graph.pack(weights)), n, len(a), _cores(work)
    call = Call(blocked.add_gram, arguments, work)
    result = entries_of(graph.block(Block((*start, call), ld * n)), _grid(n, n, ld))
    return np.where(np.tri(n, dtype=bool), result, result.T)


def cholesky(graph: Storage, matrix: Numbers) -> Numbers:
    (layout, ld), n = _laid_out(graph, _lower(matrix)), len(matrix)
    call = Call(blocked.cholesky, (At(OWN), ld, n, At(OWN, ld * n), _cores(n**3 // 6)), n**3 // 6)
    node = graph.block(Block((*graph.packing(layout), call), ld * n, ld * n + n))
    return np.tril(entries_of(node, _grid(n, n, ld)))


def solve_triangular(
    graph: Storage, matrix: Numbers, right: Numbers, lower: bool, unit: bool
) -> Numbers:
    (layout, ld), (n, count) = _laid_out(graph, right, spare=1), right.shape
    diagonal = graph.reals(np.ones(n)) if unit else np.diagonal(matrix)
    scales = At(graph.pack(graph.op(Op.DIV, graph.reals(-1), diagonal)))
    stored = _by_columns(graph, _lower(matrix if lower else matrix.T))
    arguments = At(OWN), ld, count, *stored, n, scales, int(not lower)
    call = Call(dense.solve_triangular, arguments, count * n * n // 2)
    node = graph.block(Block((*graph.packing(layout), call), len(layout)))
    return entries_of(node, _grid(n, count, ld))


def _factor_layout(graph: Storage, structure: Supernodes) -> tuple[int, int, int]:
    """After the pivots: where the scales, the panels and the stack begin."""
    scales = graph.padded(len(structure.order))
    return scales, 2 * scales, 2 * scales + structure.size


def factorise(graph: Storage, structure: Supernodes, entries: Numbers) -> tuple[Numbers, int]:
    """The pivots, and the node that holds the factor."""
    scales, panels, stack = (At(OWN, offset) for offset in _factor_layout(graph, structure))
    sources, table, relative, order = map(
        graph.listed, (structure.sources, structure.fronts, structure.relative, structure.order)
    )
    places = panels, scales, At(OWN), stack, At(graph.pack(entries)), sources
    subtrees = graph.listed(np.append(len(structure.subtrees), structure.subtrees))
    arguments = *places, table, len(structure.fronts), relative, order, subtrees
    call = Call(fronts.factorise, (*arguments, _cores(structure.work)), structure.work)
    node = graph.block(Block((call,), len(structure.order), stack.offset + structure.stack))
    return graph.whole(node), node


def substitute(graph: Storage, structure: Supernodes, factor: int, right: Numbers) -> Numbers:
    (scales, panels, _), n = _factor_layout(graph, structure), len(right)
    table, rows, order = map(graph.listed, (structure.fronts, structure.rows, structure.order))
    places = At(OWN), At(OWN, scales), At(OWN, 2 * scales), At(graph.pack(right))
    tables = table, len(structure.fronts), rows, order, n
    call = Call(
        fronts.substitute,
        (*places, At(factor, panels), At(factor, scales), *tables),
        structure.size,
    )
    room = 2 * scales + int(structure.fronts[:, Front.LD].max())
    return graph.whole(graph.block(Block((call,), n, room)))
