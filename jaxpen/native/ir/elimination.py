"""A sparse `L D L^T` on node numbers, entry by entry. This is compiled; see `subset`.

The panels are those of `routines.Supernodes`. Their padding is the constant zero, which vanishes.
"""

from ...jaxprs.routines import FRONT_FIELDS, Front
from ...jit.subset import Int32s, Int64s, Record
from ..instructions.opcodes import Op
from .nodes import ZERO, Nodes, rounded


class Factor(Record):
    fronts: Int32s
    count: int
    rows: Int32s
    owner: Int32s
    """The supernode of each column."""
    panels: Int64s
    """The matrix, and then `L` with `1 / D` on its diagonal."""
    one: int
    single: int


def _subtract(g: Nodes, target: Int64s, a: int, b: int, single: int) -> None:
    if a != ZERO and b != ZERO:
        target[0] = rounded(g, Op.SUB, target[0], rounded(g, Op.MUL, a, b, single), single)


def factorise(g: Nodes, f: Factor, pivots: Int64s) -> None:
    """Right-looking: each column is taken out of all that it touches."""
    for s in range(f.count):
        front = f.fronts + s * FRONT_FIELDS
        rows, height = f.rows + front[Front.ROWS], front[Front.HEIGHT]
        for k in range(front[Front.WIDTH]):
            column = f.panels + (front[Front.PANEL] + k * front[Front.LD])
            pivots[rows[k]] = column[k]
            column[k] = rounded(g, Op.DIV, f.one, column[k], f.single)
            for j in range(k + 1, height):
                multiple = rounded(g, Op.MUL, column[j], column[k], f.single)
                other = f.fronts + f.owner[rows[j]] * FRONT_FIELDS
                place, others = rows[j] - other[Front.FIRST], f.rows + other[Front.ROWS]
                target = f.panels + (other[Front.PANEL] + place * other[Front.LD])
                for i in range(j, j if multiple == ZERO else height):
                    while others[place] < rows[i]:
                        place += 1
                    _subtract(g, target + place, multiple, column[i], f.single)
                column[j] = multiple


def substitute(g: Nodes, f: Factor, x: Int64s) -> None:
    for s in range(f.count):
        front = f.fronts + s * FRONT_FIELDS
        rows = f.rows + front[Front.ROWS]
        for k in range(front[Front.WIDTH]):
            column = f.panels + (front[Front.PANEL] + k * front[Front.LD])
            for i in range(k + 1, front[Front.HEIGHT]):
                _subtract(g, x + rows[i], column[i], x[rows[k]], f.single)
            x[rows[k]] = rounded(g, Op.MUL, x[rows[k]], column[k], f.single)
    for s in range(f.count - 1, -1, -1):
        front = f.fronts + s * FRONT_FIELDS
        rows = f.rows + front[Front.ROWS]
        for k in range(front[Front.WIDTH] - 1, -1, -1):
            column = f.panels + (front[Front.PANEL] + k * front[Front.LD])
            for i in range(front[Front.HEIGHT] - 1, k, -1):
                _subtract(g, x + rows[k], column[i], x[rows[i]], f.single)
