"""What a rolled program calls: operations on whole blocks of one problem's memory.

All but `strips` are compiled from Python; see `jit/subset`. A kernel may read up to a `Pack` past
the end of an operand, and write up to the next whole `Pack` of its own result.
"""

from . import blocked, dense, fronts, moves, ordering, strips

KERNELS = (
    strips.run_strips,
    strips.reduce,
    moves.clear,
    moves.copy_runs,
    moves.gather,
    moves.place,
    moves.take,
    moves.copy_row,
    moves.add_sums,
    moves.add_products,
    dense.multiply,
    blocked.add_gram,
    dense.combine_columns,
    dense.dot_columns,
    blocked.cholesky,
    dense.solve_triangular,
    fronts.factorise,
    fronts.substitute,
    moves.add_at,
    moves.set_at,
    ordering.order,
)
"""A program names a kernel by its place here."""
