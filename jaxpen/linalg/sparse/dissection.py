"""Nested dissection by level structures (George and Liu 1978). This is compiled; see `subset`.

A part of the graph is a range of `order`. Its separator moves to the end of that range.
"""

from ...jit.subset import Int32s, Record

# A search starts again from the farthest node so many times, to find an end of the part.
_SWEEPS = 2
# The most parts that a node may be in, on average. A mesh needs about log2(n). A random graph has
# no good separator and loses a few nodes at each split, which would take time n^2.
_MOST_DEPTH = 80


class Dissection(Record):
    """A symmetric pattern in compressed rows, and arrays of `n + 1` entries."""

    starts: Int32s
    neighbours: Int32s
    n: int
    order: Int32s
    level: Int32s
    """-1 for a node of the current part that is yet to be reached."""
    queue: Int32s
    ends: Int32s
    """Where the part that begins at each place ends. Zero in a separator."""


def _search(d: Dissection, root: int, start: int) -> int:
    """Breadth first, into `queue` from `start` on. Returns where it ends."""
    d.queue[start], d.level[root], end = root, 0, start + 1
    while start < end:
        node, start = d.queue[start], start + 1
        for at in range(d.starts[node], d.starts[node + 1]):
            if d.level[d.neighbours[at]] == -1:
                d.queue[end], d.level[d.neighbours[at]] = d.neighbours[at], d.level[node] + 1
                end += 1
    return end


def _forget(d: Dissection, low: int, high: int) -> None:
    for at in range(low, high):
        d.level[d.order[at]] = -1


def _split_components(d: Dissection, low: int, high: int) -> None:
    _forget(d, low, high)
    start = low
    for at in range(low, high):
        if d.level[d.order[at]] == -1:
            d.ends[start] = _search(d, d.order[at], start)
            start = d.ends[start]
    for at in range(low, high):
        d.order[at] = d.queue[at]


def _reaches_on(d: Dissection, node: int) -> bool:
    for at in range(d.starts[node], d.starts[node + 1]):
        if d.level[d.neighbours[at]] == d.level[node] + 1:
            return True
    return False


def _best_level(d: Dissection, low: int, high: int) -> int:
    """The one whose separator is least beside the product of the two sides; -1 if there is none."""
    best, least, at = -1, float(d.n), low + 1
    while at < high:
        level, size = d.level[d.queue[at]], 0
        while at < high and d.level[d.queue[at]] == level:
            size, at = size + int(_reaches_on(d, d.queue[at])), at + 1
        if at < high and float(size) < least * float((at - size - low) * (high - at)):
            best, least = level, float(size) / float((at - size - low) * (high - at))
    return best


def _separate(d: Dissection, low: int, high: int) -> int:
    """Move a separator of a connected part to its end, and return where the rest ends."""
    for _ in range(_SWEEPS):
        _forget(d, low, high)
        _search(d, d.queue[high - 1], low)
    level, kept, end = _best_level(d, low, high), low, high
    for at in range(low, high):
        node = d.queue[at]
        if level < 0 or (d.level[node] == level and _reaches_on(d, node)):
            d.order[end - 1], end = node, end - 1
        else:
            d.order[kept], kept = node, kept + 1
    for at in range(end, high):
        d.level[d.order[at]] = -2
    return end


def dissect(d: Dissection) -> None:
    """`order` begins as any order, and `ends` as zero."""
    _split_components(d, 0, d.n)
    low, allowance = 0, float(_MOST_DEPTH) * float(d.n)
    while low < d.n and allowance > 0.0:
        high = d.ends[low]
        if high:
            d.ends[low], allowance = 0, allowance - float(high - low)
            _split_components(d, low, _separate(d, low, high))
        else:
            low += 1
