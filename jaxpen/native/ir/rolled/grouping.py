"""Group the entries of an elementwise operation by the nodes that they read.

This is compiled; see `subset`.
"""

import enum

from ....jit.subset import Int32s, Int64s, Record, stack_words
from ...instructions.opcodes import FIELDS, Field, Op
from ..graph import NODE

CONSTANTS, SCALARS = -1, -2
"""Keys that stand for many nodes."""
MOST_GROUPS, BUCKETS = 256, 1024
"""Group 0 takes the entries of any further ones."""
# With more distinct constants or scalars than this, an operand's do not split the groups.
_FEW = 8

Fact = enum.IntEnum(
    "Fact",
    """COUNT ALIGNED ACTION NODE LEAD SHIFT KEY KEY1 KEY2 LOW LOW1 LOW2 HIGH HIGH1 HIGH2
    GAP GAP1 GAP2""",
    start=0,
)
"""Of a group. For each operand: its key, and the least and greatest place, or else node. Bit `k` of
`ALIGNED` says that the two operands other than `k` always differ by `GAP + k`."""
Action = enum.IntEnum("Action", "LATER SCALAR OPERAND VECTOR", start=0)
"""A group's results: left to the caller; `NODE`; the operand `LEAD`; or the entries of `NODE` at
that operand's places less `SHIFT`."""
FACTS = len(Fact)


class Grouping(Record):
    rows: Int64s
    """The numbers of each operand."""
    count: int
    operands: int
    words: Int32s
    lengths: Int32s
    false: int
    member: Int32s
    facts: Int64s
    buckets: Int32s


def _note(seen: Int64s, node: int) -> None:
    """`seen` is a count and then the distinct nodes, until there are too many."""
    for i in range(min(seen[0], _FEW)):
        if seen[1 + i] == node:
            return
    if seen[0] < _FEW:
        seen[1 + seen[0]] = node
    seen[0] += 1


def _survey(g: Grouping, row: Int64s, merged: Int64s) -> None:
    """Whether an operand's zeros, its other constants and its scalars each count as one key.

    Constants split the groups where they are structure, as in a seed of a derivative, and not
    where they are data, as in a mask or a table of coefficients.
    """
    constants, scalars = stack_words(_FEW + 1), stack_words(_FEW + 1)
    constants[0], scalars[0], zeros, others, last, varies = 0, 0, 0, 0, -1, False
    for i in range(g.count):
        node = row[i] & NODE
        zeros += int(node in (0, g.false))
        if node != last:
            last, varies = node, g.words[FIELDS * node + Field.OP] > Op.WHOLE
            seen = scalars if varies else constants
            if not g.lengths[node] and seen[0] <= _FEW:
                _note(seen, node)
        others += int(varies)
    mask = g.words[FIELDS * (row[0] & NODE) + Field.OP] == Op.WHOLE
    structure = others > 0 or 4 * zeros >= (3 if mask else 1) * g.count or constants[0] == 1
    merged[1] = int(constants[0] > _FEW or not structure)
    merged[0] = int((merged[1] and 2 * zeros < g.count - others) or not structure)
    merged[2] = int(scalars[0] > _FEW)


def _key(g: Grouping, node: int, merged: Int64s) -> int:
    if g.lengths[node]:
        return node
    if g.words[FIELDS * node + Field.OP] > Op.WHOLE:
        return SCALARS if merged[2] else node
    return CONSTANTS if merged[0 if node in (0, g.false) else 1] else node


def _find(g: Grouping, a: int, b: int, c: int) -> int:
    at = (((a * 31 + b) * 31 + c) * 0x2545F4914F6CDD1D >> 40) & (BUCKETS - 1)
    while g.buckets[at]:
        keys = g.facts + (FACTS * g.buckets[at] + Fact.KEY)
        if keys[0] == a and keys[1] == b and keys[2] == c:
            return g.buckets[at]
        at = (at + 1) & (BUCKETS - 1)
    if g.buckets[BUCKETS] + 1 == MOST_GROUPS:
        return 0
    g.buckets[BUCKETS] += 1
    g.buckets[at] = g.buckets[BUCKETS]
    keys = g.facts + (FACTS * g.buckets[at] + Fact.KEY)
    keys[0], keys[1], keys[2] = a, b, c
    return g.buckets[at]


def _place(number: int, key: int) -> int:
    return number >> 32 if key >= 0 else number


def _add_run(g: Grouping, group: int, start: int, rows: Int64s, ends: Int64s) -> int:
    """Add the entries from `start` on that read the same nodes, and return where they end."""
    facts, first, second, third = g.facts + FACTS * group, rows, rows + ends[0], rows + ends[1]
    ka, kb, kc = facts[Fact.KEY], facts[Fact.KEY1], facts[Fact.KEY2]
    na, nb, nc = first[start], second[start], third[start]
    a, b, c = _place(na, ka), _place(nb, kb), _place(nc, kc)
    if not facts[Fact.COUNT]:
        facts[Fact.LOW], facts[Fact.LOW1], facts[Fact.LOW2] = a, b, c
        facts[Fact.GAP], facts[Fact.GAP1], facts[Fact.GAP2] = b - c, a - c, a - b
        facts[Fact.ALIGNED] = 7
    # Along a run of neighbours, each place rises by 0 or 1 in step.
    end, da, db, dc, member = start + 1, 0, 0, 0, g.member
    if end < g.count:
        da, db, dc = first[end] - na, second[end] - nb, third[end] - nc
    if (da | db | dc) & NODE:
        da, db, dc = 0, 0, 0
    member[start] = group
    while (
        end < g.count and first[end] == na + da and second[end] == nb + db and third[end] == nc + dc
    ):
        na, nb, nc, member[end] = na + da, nb + db, nc + dc, group
        end += 1
    for _ in range(2):
        for k in range(3):
            place = a if k == 0 else b if k == 1 else c
            facts[Fact.LOW + k] = min(facts[Fact.LOW + k], place)
            facts[Fact.HIGH + k] = max(facts[Fact.HIGH + k], place)
        kept = int(b - c == facts[Fact.GAP]) + 2 * int(a - c == facts[Fact.GAP1])
        facts[Fact.ALIGNED] &= kept + 4 * int(a - b == facts[Fact.GAP2])
        a, b, c = _place(na, ka), _place(nb, kb), _place(nc, kc)
    facts[Fact.COUNT] += end - start
    return end


def classify(g: Grouping) -> int:
    """Fill `member` and `facts`, and return the number of groups. `facts` and `buckets` are zero.

    An operand that is absent repeats the first.
    """
    merged, ends, keys = stack_words(9), stack_words(2), stack_words(3)
    for k in range(g.operands):
        _survey(g, g.rows + k * g.count, merged + 3 * k)
    ends[0], ends[1] = g.count * int(g.operands > 1), 2 * g.count * int(g.operands > 2)
    i = 0
    while i < g.count:
        for k in range(3):
            own = k if k < g.operands else 0
            keys[k] = _key(g, g.rows[own * g.count + i] & NODE, merged + 3 * own)
        i = _add_run(g, _find(g, keys[0], keys[1], keys[2]), i, g.rows, ends)
    return g.buckets[BUCKETS] + 1


def write_results(g: Grouping, results: Int64s) -> None:
    """By each group's `ACTION`."""
    member, rows, count, i = g.member, g.rows, g.count, 0
    while i < count:
        group = member[i]
        facts = g.facts + FACTS * group
        action, lead = facts[Fact.ACTION], rows + facts[Fact.LEAD] * count
        kept = 0 if action <= Action.SCALAR else -1 if action == Action.OPERAND else -1 - NODE
        added = facts[Fact.NODE] - (facts[Fact.SHIFT] << 32)
        while i < count and member[i] == group:
            results[i] = (lead[i] & kept) + added
            i += 1
