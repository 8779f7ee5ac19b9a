"""Elimination trees and the pattern of a factor (Liu 1990). This is compiled; see `subset`.

Nodes are numbered in the order of elimination. A root's parent is `n`.
"""

from ...jaxprs.routines import FRONT_FIELDS, Front
from ...jit.subset import Int32s, Int64s, Record


class Tree(Record):
    """A symmetric pattern in compressed rows, and arrays of `n + 1` entries."""

    starts: Int32s
    neighbours: Int32s
    n: int
    parent: Int32s
    counts: Int32s
    """The entries below the diagonal in each column of the factor."""
    mark: Int32s


def grow(t: Tree, most: int) -> int:
    """Fill `parent` and `counts`, by the subtree of each row. Zero past `most` entries."""
    for i in range(t.n):
        t.parent[i], t.counts[i], t.mark[i] = t.n, 0, i
        for at in range(t.starts[i], t.starts[i + 1]):
            j = t.neighbours[at]
            while j < i and t.mark[j] != i:
                t.parent[j], t.mark[j] = min(t.parent[j], i), i
                t.counts[j] += 1
                j, most = t.parent[j], most - 1
        if most < 0:
            return 0
    return 1


def postorder(t: Tree, place: Int32s, last: Int32s) -> None:
    """Give each subtree a range of places. The child with the longest column comes last, next to
    its parent. `last` is working space.
    """
    size = t.mark
    for j in range(t.n + 1):
        size[j], last[j] = 1, -1
    for j in range(t.n):
        up = t.parent[j]
        size[up] += size[j]
        if last[up] < 0 or t.counts[j] >= t.counts[last[up]]:
            last[up] = j
    # From here on, a parent's `size` is the first place in its range that is still free.
    place[t.n], size[t.n] = t.n, 0
    for j in range(t.n - 1, -1, -1):
        up, own = t.parent[j], size[j]
        place[j] = place[up] - 1 if last[up] == j else size[up] + own - 1
        size[up] += 0 if last[up] == j else own
        size[j] = place[j] - own + 1


def height(t: Tree) -> int:
    """Of the tree. `mark` gets that of each node above the leaves."""
    for j in range(t.n + 1):
        t.mark[j] = 0
    for j in range(t.n):
        t.mark[t.parent[j]] = max(t.mark[t.parent[j]], t.mark[j] + 1)
    return t.mark[t.n]


def _is_dense_enough(width: int, zeros: int, entries: int) -> bool:
    """Relaxed supernodes (Ashcraft and Grimes 1989). Narrow ones gain the most by merging."""
    return zeros * (2 if width <= 8 else 4 if width <= 16 else 10 if width <= 48 else 20) <= entries


def amalgamate(t: Tree, firsts: Int32s) -> int:
    """For a tree in postorder: the first column of each supernode, and how many there are."""
    count, j, filled = 0, 0, 0
    while j < t.n:
        end, own = j + 1, t.counts[j] + 1
        while end < t.n and t.parent[end - 1] == end and t.counts[end - 1] == t.counts[end] + 1:
            own, end = own + t.counts[end] + 1, end + 1
        width = end - firsts[max(count - 1, 0)]
        entries = width * (width + 1) // 2 + width * t.counts[end - 1]
        if j and t.parent[j - 1] < end and _is_dense_enough(width, entries - filled - own, entries):
            filled += own
        else:
            firsts[count], count, filled = j, count + 1, own
        j = end
    return count


def list_rows(t: Tree, owner: Int32s, lasts: Int32s, ends: Int64s, rows: Int32s) -> None:
    """The rows of each supernode, in order. `ends` begins as the start of each one's list."""
    for i in range(t.n):
        own = owner[i]
        rows[ends[own]], t.mark[own] = i, i
        ends[own] += 1
        for at in range(t.starts[i], t.starts[i + 1]):
            s = owner[min(t.neighbours[at], i)]
            while t.mark[s] != i:
                rows[ends[s]], t.mark[s] = i, i
                ends[s] += 1
                s = owner[t.parent[lasts[s]]]


def first_descendants(parent: Int32s, count: int, firsts: Int32s) -> None:
    """For a tree in postorder. `firsts` begins as each node's own number."""
    for s in range(count):
        if parent[s] < count:
            firsts[parent[s]] = min(firsts[parent[s]], firsts[s])


def stack_updates(fronts: Int32s, parent: Int32s, count: int, side: Int32s, tops: Int64s) -> None:
    """Link each front to its children, and give its update matrix a place.

    Parents and children use opposite stacks, so that nothing is ever moved, and each subtree has
    its own two. `tops` is zero, and gets for each the top of both and then their greatest heights.
    """
    for s in range(count - 1, -1, -1):
        side[s] = 1 - side[parent[s]] if parent[s] < count else 0
    for s in range(count):
        front, own = fronts + s * FRONT_FIELDS, side[s]
        top, child = tops + 4 * front[Front.SUBTREE], front[Front.CHILD]
        front[Front.UPDATE] = top[own]
        top[own] += front[Front.UPDATE_LD] * (front[Front.HEIGHT] - front[Front.WIDTH])
        top[2 + own] = max(top[2 + own], top[own])
        while child >= 0:
            below = fronts + child * FRONT_FIELDS
            if below[Front.SUBTREE] == front[Front.SUBTREE]:
                top[1 - own] = below[Front.UPDATE]
            child = below[Front.SIBLING]
        if parent[s] < count:
            above = fronts + parent[s] * FRONT_FIELDS
            front[Front.SIBLING], above[Front.CHILD] = above[Front.CHILD], s


def gather_subtrees(t: Tree, most: int, leader: Int32s, level: Int32s, spare: Int32s) -> None:
    """Cut the tree into sets of at most `most` nodes, each known by its last, the `leader`.

    For the fewest levels, a node joins the sets of its highest children if all of them fit
    (Lawler, Levitt and Turner 1969). Other sets share with a sibling. The last two arrays are
    working space.
    """
    size = t.mark
    for j in range(t.n + 1):
        size[j], level[j], spare[j], leader[j] = 1, 0, -1, j
    for j in range(t.n):
        up = t.parent[j]
        if size[j] > most:
            size[j], level[j] = 1, level[j] + 1
        if level[j] >= level[up]:
            size[up], level[up] = size[j] + (size[up] if level[j] == level[up] else 1), level[j]
    for j in range(t.n):
        up = t.parent[j]
        if up < t.n and level[j] == level[up]:
            leader[j] = up
            continue
        if spare[up] >= 0 and size[spare[up]] + size[j] <= most:
            size[j], leader[spare[up]] = size[j] + size[spare[up]], j
        spare[up] = j
    for j in range(t.n - 1, -1, -1):
        leader[j] = leader[leader[j]]
