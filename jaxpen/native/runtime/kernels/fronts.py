"""The multifrontal `L D L^T` (Duff and Reid 1983; Liu 1992), with its structure as data.

A supernode's front is a panel, which stays in the factor, and an update matrix, which waits on a
stack until its parent adds it. `routines.Supernodes` describes the tables.
"""

from ....jaxprs.routines import FRONT_FIELDS, Front
from ....jit.subset import Int32s, Reals
from .dense import LOWER, add_scaled_product, backward, eliminate, forward
from .moves import clear

# A panel with so few columns is substituted entry by entry.
_NARROW = 3


def _extend_add(
    out: Reals, ld: int, shift: int, update: Reals, child: Int32s, places: Int32s, end: int
) -> None:
    """Add those columns of a child's update that fall from `shift` up to `end` of the front."""
    count = child[Front.HEIGHT] - child[Front.WIDTH]
    for j in range(count):
        if places[j] >= shift and places[j] < end:
            target = out + ((places[j] - shift) * ld - shift)
            source = update + j * child[Front.UPDATE_LD]
            for i in range(j, count):
                target[places[i]] += source[i]


def _add_children(
    out: Reals,
    ld: int,
    shift: int,
    end: int,
    s: int,
    fronts: Int32s,
    relative: Int32s,
    stack: Reals,
) -> None:
    number = fronts[s * FRONT_FIELDS + Front.CHILD]
    while number >= 0:
        child = fronts + number * FRONT_FIELDS
        places = relative + (child[Front.ROWS] + child[Front.WIDTH])
        _extend_add(out, ld, shift, stack + child[Front.UPDATE], child, places, end)
        number = child[Front.SIBLING]


def factorise(
    panels: Reals,
    scales: Reals,
    pivots: Reals,
    stack: Reals,
    entries: Reals,
    sources: Int32s,
    fronts: Int32s,
    count: int,
    relative: Int32s,
    order: Int32s,
) -> None:
    """`panels` get `L D`, and `scales` get `-1 / D`. `pivots` get `D` in the matrix's own order."""
    for s in range(count):
        front = fronts + s * FRONT_FIELDS
        first, width, height = front[Front.FIRST], front[Front.WIDTH], front[Front.HEIGHT]
        panel, ld, own = panels + front[Front.PANEL], front[Front.LD], scales + first
        clear(panel, ld * width)
        for i in range(front[Front.ENTRIES]):
            panel[sources[2 * i + 1]] = entries[sources[2 * i]]
        sources += 2 * front[Front.ENTRIES]
        _add_children(panel, ld, 0, width, s, fronts, relative, stack)
        eliminate(panel, ld, height, width, own)
        for j in range(width):
            pivots[order[first + j]] = panel[j + j * ld]
        update, ldu = stack + front[Front.UPDATE], front[Front.UPDATE_LD]
        below, rest = panel + width, height - width
        add_scaled_product(update, ldu, below, below, ld, own, rest, rest, width, LOWER)
        _add_children(update, ldu, width, height, s, fronts, relative, stack)


def _down(front: Int32s, panel: Reals, scales: Reals, rows: Int32s, x: Reals, f: Reals) -> None:
    width, height, ld = front[Front.WIDTH], front[Front.HEIGHT], front[Front.LD]
    if width <= _NARROW:
        for j in range(width):
            column, value = panel + j * ld, x[rows[j]] * scales[j]
            for i in range(j + 1, height):
                x[rows[i]] += column[i] * value
        return
    for i in range(height):
        f[i] = x[rows[i]]
    forward(panel, ld, height, width, scales, f, x + rows[0])
    for i in range(width, height):
        x[rows[i]] = f[i]


def _up(front: Int32s, panel: Reals, scales: Reals, rows: Int32s, x: Reals, f: Reals) -> None:
    width, height, ld = front[Front.WIDTH], front[Front.HEIGHT], front[Front.LD]
    if width <= _NARROW:
        for j in range(width - 1, -1, -1):
            column, value = panel + j * ld, -x[rows[j]]
            for i in range(height - 1, j, -1):
                value += column[i] * x[rows[i]]
            x[rows[j]] = value * scales[j]
        return
    for i in range(height):
        f[i] = x[rows[i]]
    backward(panel, ld, height, width, scales, f)
    for i in range(width):
        x[rows[i]] = f[i]


def substitute(
    out: Reals,
    x: Reals,
    f: Reals,
    right: Reals,
    panels: Reals,
    scales: Reals,
    fronts: Int32s,
    count: int,
    rows: Int32s,
    order: Int32s,
    n: int,
) -> None:
    """Solve with the factor. `x` and `f` are working space, for the whole and for one front."""
    for i in range(n):
        x[i] = right[order[i]]
    for s in range(count):
        front = fronts + s * FRONT_FIELDS
        panel, own = panels + front[Front.PANEL], scales + front[Front.FIRST]
        _down(front, panel, own, rows + front[Front.ROWS], x, f)
    for s in range(count - 1, -1, -1):
        front = fronts + s * FRONT_FIELDS
        panel, own = panels + front[Front.PANEL], scales + front[Front.FIRST]
        _up(front, panel, own, rows + front[Front.ROWS], x, f)
    for i in range(n):
        out[order[i]] = x[i]
