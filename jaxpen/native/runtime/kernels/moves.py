"""Move and add up entries, by tables of places."""

from ....jit.subset import Int32s, Pack, Reals, Words, load, store

LANES = 8
"""Of a `Pack`. It is set when this module is compiled."""


def clear(out: Reals, count: int) -> None:
    at = 0
    while at < count:
        store(out + at, Pack(0.0))
        at += LANES


def _copy(out: Words, source: Words, count: int) -> None:
    at = 0
    while at + LANES < count:
        store(out + at, load(source + at))
        at += LANES
    if count >= LANES:
        store(out + (count - LANES), load(source + (count - LANES)))
    else:
        for i in range(count):
            out[i] = source[i]


def copy_runs(out: Words, source: Words, runs: Int32s, count: int) -> None:
    """A run is its first place in each, and its length."""
    for i in range(count):
        _copy(out + runs[3 * i], source + runs[3 * i + 1], runs[3 * i + 2])


def gather(out: Words, source: Words, places: Int32s, count: int) -> None:
    for i in range(0, count - 1, 2):
        out[i], out[i + 1] = source[places[i]], source[places[i + 1]]
    out[count - 1] = source[places[count - 1]]


def place(out: Words, source: Words, pairs: Int32s, count: int) -> None:
    for i in range(count):
        out[pairs[2 * i]] = source[pairs[2 * i + 1]]


def take(out: Words, source: Words, places: Words, count: int, size: int) -> None:
    """The places are computed, and may be garbage after a branch that was not taken."""
    for i in range(count):
        out[i] = source[max(min(places[i], size - 1), 0)]


def add_at(out: Reals, source: Reals, places: Words, count: int, size: int) -> None:
    """The places are computed, and those out of range are dropped."""
    for i in range(count):
        if places[i] >= 0 and places[i] < size:
            out[places[i]] += source[i]


def set_at(out: Words, source: Words, places: Words, count: int, size: int) -> None:
    for i in range(count):
        if places[i] >= 0 and places[i] < size:
            out[places[i]] = source[i]


def copy_row(out: Words, source: Words, row: Words, count: int, to: int, of: int) -> None:
    """`to` and `of` are the distances between the rows of each."""
    _copy(out + row[0] * to, source + row[0] * of, count)


def add_sums(out: Reals, source: Reals, sums: Int32s, places: Int32s, count: int) -> None:
    """Each sum is its place in `out` and its number of terms. `places` lists the terms."""
    for i in range(count):
        value, terms = out[sums[2 * i]], sums[2 * i + 1]
        for j in range(terms):
            value += source[places[j]]
        out[sums[2 * i]], places = value, places + terms


def add_products(out: Reals, a: Reals, b: Reals, sums: Int32s, pairs: Int32s, count: int) -> None:
    """`add_sums`, where a term is the product of an entry of each."""
    for i in range(count):
        value, terms = out[sums[2 * i]], sums[2 * i + 1]
        for j in range(terms):
            value += a[pairs[2 * j]] * b[pairs[2 * j + 1]]
        out[sums[2 * i]], pairs = value, pairs + 2 * terms
