"""Dense factorisations and symmetric products, in blocks that a team shares.

Each entry gets the same arithmetic however the blocks are cut.
"""

from ....jit.subset import Pack, Reals, Record, address_of, load, root, stack_words, store
from ..team import TEAM_WORDS, Team, begin_team, end_team, share
from .dense import ADD, DEPTH, LOWER, add_multiple, add_scaled_product

LANES = 8
"""Of a `Pack`. It is set when this module is compiled."""
BLOCK = 128
"""The rows or the columns of one item."""


class _Panel(Record):
    """The columns from `first` up to `end` of a matrix that is being eliminated."""

    a: Reals
    ld: int
    rows: int
    scales: Reals
    first: int
    end: int


class _Product(Record):
    c: Reals
    ldc: int
    a: Reals
    ld: int
    scales: Reals
    n: int
    depth: int
    flags: int


def _update(p: _Panel, start: int, first: int, end: int, top: int, bottom: int) -> None:
    """Take the columns from `start` up to `first` out of those from `first` up to `end`."""
    top, done, ld = max(top, first & -LANES), p.a + start * p.ld, p.ld
    out, left, right, own = p.a + (top + first * ld), done + top, done + first, p.scales + start
    add_scaled_product(out, ld, left, right, ld, own, bottom - top, end - first, first - start, ADD)


def _eliminate_rows(p: _Panel, top: int, bottom: int) -> None:
    """Those of the diagonal block must be done before the rest."""
    a, ld, scales = p.a, p.ld, p.scales
    for j in range(p.first, p.end):
        column = a + j * ld
        if j == p.first and j:
            _update(p, 0, j, p.end, top, bottom)
        elif j % 4 == 0 and j:
            _update(p, p.first, j, min(j + 4, p.end), top, bottom)
        for k in range(j & -4, j):
            add_multiple(column, a + k * ld, a[j + k * ld] * scales[k], max(j, top), bottom)
        if top <= j:
            scales[j] = -1.0 / column[j]


def _rows_below(p: _Panel, item: int) -> None:
    top = p.first + DEPTH + item * BLOCK
    _eliminate_rows(p, top, min(top + BLOCK, p.rows))


def eliminate(team: Team, a: Reals, ld: int, rows: int, columns: int, scales: Reals) -> None:
    """The leading columns of `L D L^T`, left-looking and without pivoting.

    They become `L D`, and `scales` becomes `-1 / D`. What is above the diagonal is garbage.
    """
    p = _Panel(stack_words(6))
    p.a, p.ld, p.rows, p.scales = a, ld, rows, scales
    for first in range(0, columns, DEPTH):
        p.first, p.end = first, min(first + DEPTH, columns)
        bottom = min(first + DEPTH, rows) if team.helpers else rows
        _eliminate_rows(p, first, bottom)
        if bottom < rows:
            share(team, address_of(_rows_below), address_of(p), (rows - bottom - 1) // BLOCK + 1)


def _product_columns(p: _Product, item: int) -> None:
    j = item * BLOCK
    c, a, rows = p.c + (j + j * p.ldc), p.a + j, p.n - j
    add_scaled_product(c, p.ldc, a, a, p.ld, p.scales, rows, min(rows, BLOCK), p.depth, p.flags)


def lower_product(
    team: Team, c: Reals, ldc: int, a: Reals, ld: int, scales: Reals, n: int, depth: int, add: int
) -> None:
    """The lower triangle of `a @ diag(scales) @ a.T`, in `c` or with `ADD` added to it."""
    if not team.helpers:
        add_scaled_product(c, ldc, a, a, ld, scales, n, n, depth, add | LOWER)
        return
    p = _Product(stack_words(8))
    p.c, p.ldc, p.a, p.ld, p.scales, p.n, p.depth = c, ldc, a, ld, scales, n, depth
    p.flags = add | LOWER
    share(team, address_of(_product_columns), address_of(p), (n + BLOCK - 1) // BLOCK)


def add_gram(
    c: Reals, ldc: int, a: Reals, ld: int, weights: Reals, n: int, depth: int, cores: int
) -> None:
    """`c += a @ diag(weights) @ a.T`, in the lower triangle."""
    team = Team(stack_words(TEAM_WORDS))
    begin_team(team, cores)
    lower_product(team, c, ldc, a, ld, weights, n, depth, ADD)
    end_team(team)


def cholesky(a: Reals, ld: int, n: int, scales: Reals, cores: int) -> None:
    """In place. As in JAX, a matrix that is not positive gives NaN throughout."""
    team, sign = Team(stack_words(TEAM_WORDS)), -1.0
    begin_team(team, cores)
    eliminate(team, a, ld, n, n, scales)
    end_team(team)
    for j in range(n):
        if not a[j + j * ld] > 0:
            sign = root(-1.0)
    for j in range(n):
        column, factors, i = a + j * ld, Pack(root(sign * scales[j])), j & -LANES
        while i < n:
            store(column + i, load(column + i) * factors)
            i += LANES
