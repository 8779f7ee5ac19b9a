"""The multifrontal `L D L^T` (Duff and Reid 1983; Liu 1992), with its structure as data.

A supernode's front is a panel, which stays in the factor, and an update matrix, which waits on a
stack until its parent adds it. `routines.Supernodes` describes the tables.

Threads first take whole subtrees, and then share each front that is above those.
"""

from ....jaxprs.routines import FRONT_FIELDS, Front
from ....jit.subset import Int32s, Int64s, Reals, Record, address_of, load, stack_words, store
from ..team import TEAM_WORDS, Team, begin_team, end_team, share
from .blocked import BLOCK, eliminate, lower_product
from .dense import backward, forward
from .moves import clear

LANES = 8
"""Of a `Pack`. It is set when this module is compiled."""
# A panel with so few columns is substituted entry by entry.
_NARROW = 3


class _Factor(Record):
    """The arguments of `factorise`, and the front in hand."""

    panels: Reals
    scales: Reals
    pivots: Reals
    stack: Reals
    entries: Reals
    sources: Int32s
    fronts: Int32s
    relative: Int32s
    order: Int32s
    subtrees: Int32s
    front: Int32s
    columns: int
    """Of one item."""


_FACTOR_WORDS = 12


def _scatter_add(out: Reals, places: Int32s, source: Reals, i: int, end: int) -> None:
    """The places rise, and in a large front most are neighbours."""
    while i + LANES <= end:
        if places[i + LANES - 1] - places[i] == LANES - 1:
            store(out + places[i], load(out + places[i]) + load(source + i))
        else:
            for k in range(i, i + LANES):
                out[places[k]] += source[k]
        i += LANES
    for k in range(i, end):
        out[places[k]] += source[k]


def _extend_add(f: _Factor, out: Reals, ld: int, shift: int, first: int, end: int) -> None:
    """Add the columns of the children's updates that fall from `first` up to `end` of the front.

    `out` begins at row and column `shift`.
    """
    number = f.front[Front.CHILD]
    while number >= 0:
        child = f.fronts + number * FRONT_FIELDS
        places = f.relative + (child[Front.ROWS] + child[Front.WIDTH])
        count, update = child[Front.HEIGHT] - child[Front.WIDTH], f.stack + child[Front.UPDATE]
        for j in range(count):
            if places[j] >= first and places[j] < end:
                target = out + ((places[j] - shift) * ld - shift)
                source = update + j * child[Front.UPDATE_LD]
                _scatter_add(target, places, source, j, count)
        number = child[Front.SIBLING]


def _assemble_panel(f: _Factor, item: int) -> None:
    front, first = f.front, item * f.columns
    panel, ld = f.panels + front[Front.PANEL], front[Front.LD]
    end, sources = min(first + f.columns, front[Front.WIDTH]), f.sources + 2 * front[Front.SOURCES]
    clear(panel + first * ld, ld * (end - first))
    for i in range(front[Front.ENTRIES]):
        if sources[2 * i + 1] >= first * ld and sources[2 * i + 1] < end * ld:
            panel[sources[2 * i + 1]] = f.entries[sources[2 * i]]
    _extend_add(f, panel, ld, 0, first, end)


def _assemble_update(f: _Factor, item: int) -> None:
    front, first = f.front, f.front[Front.WIDTH] + item * f.columns
    update, ld = f.stack + front[Front.UPDATE], front[Front.UPDATE_LD]
    _extend_add(f, update, ld, front[Front.WIDTH], first, first + f.columns)


def _by_columns(team: Team, f: _Factor, function: int, count: int) -> None:
    f.columns = BLOCK // 4 if team.helpers else count
    share(team, function, address_of(f), (count - 1) // f.columns + 1)


def _factorise_front(team: Team, f: _Factor, number: int) -> None:
    front = f.fronts + number * FRONT_FIELDS
    first, width, height = front[Front.FIRST], front[Front.WIDTH], front[Front.HEIGHT]
    panel, ld, own = f.panels + front[Front.PANEL], front[Front.LD], f.scales + first
    f.front, rest = front, height - width
    _by_columns(team, f, address_of(_assemble_panel), width)
    eliminate(team, panel, ld, height, width, own)
    for j in range(width):
        f.pivots[f.order[first + j]] = panel[j + j * ld]
    if rest:
        update, ldu = f.stack + front[Front.UPDATE], front[Front.UPDATE_LD]
        lower_product(team, update, ldu, panel + width, ld, own, rest, width, 0)
        if front[Front.CHILD] >= 0:
            _by_columns(team, f, address_of(_assemble_update), rest)


def _factorise_subtree(shared: _Factor, item: int) -> None:
    own, alone = stack_words(_FACTOR_WORDS), Team(stack_words(TEAM_WORDS))
    for i in range(_FACTOR_WORDS):
        own[i] = Int64s(shared)[i]
    begin_team(alone, 1)
    for number in range(shared.subtrees[2 * item + 1], shared.subtrees[2 * item + 2]):
        _factorise_front(alone, _Factor(own), number)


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
    subtrees: Int32s,
    cores: int,
) -> None:
    """`panels` get `L D`, and `scales` get `-1 / D`. `pivots` get `D` in the matrix's own order.

    `subtrees` has their number, and then the first and the end front of each.
    """
    f, team = _Factor(stack_words(_FACTOR_WORDS)), Team(stack_words(TEAM_WORDS))
    f.panels, f.scales, f.pivots, f.stack, f.entries = panels, scales, pivots, stack, entries
    f.sources, f.fronts, f.relative, f.order, f.subtrees = (
        sources,
        fronts,
        relative,
        order,
        subtrees,
    )
    begin_team(team, cores)
    share(team, address_of(_factorise_subtree), address_of(f), subtrees[0])
    for number in range(count):
        if not fronts[number * FRONT_FIELDS + Front.SUBTREE]:
            _factorise_front(team, f, number)
    end_team(team)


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
