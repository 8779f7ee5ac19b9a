"""Which of some inputs each node depends on. This is compiled; see `subset`."""

from ...jit.subset import Int32s, Record
from ..instructions.opcodes import FIELDS, Field, arity


class Sets(Record):
    """Node `i` has the sorted `pool[start[i] : start[i] + size[i]]`. Equal sets often share."""

    start: Int32s
    size: Int32s
    pool: Int32s
    used: int
    room: int
    work: int
    """How many more entries may be merged."""


def _merge(sets: Sets, node: int, other: int) -> bool:
    """Add another node's set to this one's. False if the pool is full or the work is spent."""
    count, more = sets.size[node], sets.size[other]
    if more == 0 or (count == more and sets.start[node] == sets.start[other]):
        return True
    sets.work -= count + more if count else 0
    if sets.used + count + more > sets.room or sets.work < 0:
        return False
    own, others = sets.pool + sets.start[node], sets.pool + sets.start[other]
    union, i, j, total = sets.pool + sets.used, 0, 0, 0 if count else more
    while count and (i < count or j < more):
        least = own[i] if j == more or (i < count and own[i] < others[j]) else others[j]
        i += int(i < count and own[i] == least)
        j += int(j < more and others[j] == least)
        union[total] = least
        total += 1
    if total > count:
        sets.start[node], sets.size[node] = sets.start[other] if total == more else sets.used, total
        sets.used += 0 if total == more else total
    return True


def spread(words: Int32s, uses: Int32s, count: int, sets: Sets) -> int:
    """Give each live node the union of its operands' sets; zero if that takes too much."""
    for i in range(count):
        node = words + FIELDS * i
        for k in range(arity(node[Field.OP]) if uses[i] else 0):
            if not _merge(sets, i, node[k]):
                return 0
    return 1
