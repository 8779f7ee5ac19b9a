"""Place, fuse, order and allocate a graph's live nodes. This is compiled; see `subset`.

A segment is a stretch of straight-line code: what a region runs between two of its inner
regions. A region's last segment holds its assignments.
"""

from ...jit.subset import Int32s, Record, stack_words
from ..instructions.opcodes import FIELDS, Field, Op, arity
from .code import SCALAR_COLUMNS, Column

_OPCODES = len(Op)
KINDS = _OPCODES + 64
"""An instruction's kind is its opcode, or for one on vectors a later number for their length."""
# Marks in `position`.
_WAITING, _OPENED = -1, -2


class Regions(Record):
    parent: Int32s
    depth: Int32s
    is_loop: Int32s
    end: Int32s
    first_child: Int32s
    """Where each region's inner regions begin in `children`, and then where they end."""
    children: Int32s


class Work(Record):
    """Arrays with an entry for each node."""

    words: Int32s
    count: int
    uses: Int32s
    kind: Int32s
    region: Int32s
    """Where it runs; -1 until some reader is placed."""
    segment: Int32s
    position: Int32s
    first_reader: Int32s
    """Where its readers in its own segment begin in `readers`."""
    readers: Int32s
    scratch: Int32s
    links: Int32s
    order: Int32s
    """The nodes to run."""
    size: int
    slot: Int32s
    stretch: Int32s
    """For each position, the number of the array of instructions that holds it."""


def reads(node: Int32s) -> int:
    """How many operands an instruction reads."""
    return 1 if node[Field.OP] == Op.ASSIGN else arity(node[Field.OP])


def _common(regions: Regions, a: int, b: int) -> int:
    while a != b:
        if regions.depth[a] > regions.depth[b]:
            a = regions.parent[a]
        else:
            b = regions.parent[b]
    return a


def read_from(w: Work, regions: Regions, node: int, region: int) -> None:
    w.region[node] = region if w.region[node] < 0 else _common(regions, w.region[node], region)


def _children_before(regions: Regions, region: int, node: int) -> int:
    low, high = regions.first_child[region], regions.first_child[region + 1]
    while low < high:
        middle = (low + high) // 2
        if regions.end[regions.children[middle]] <= node:
            low = middle + 1
        else:
            high = middle
    return low


def place(w: Work, regions: Regions) -> None:
    """Run each node in the deepest branch that holds all its readers, and in no needless loop."""
    home = w.scratch  # The outermost region in which a node could be computed.
    for i in range(w.count):
        node = w.words + FIELDS * i
        home[i] = node[Field.REGION] if node[Field.OP] in (Op.INPUT, Op.VARIABLE, Op.ALIAS) else 0
        if node[Field.OP] == Op.EXPORT:
            home[i] = regions.parent[node[Field.REGION]]
        elif w.uses[i]:
            for k in range(arity(node[Field.OP])):
                if regions.depth[home[node[k]]] > regions.depth[home[i]]:
                    home[i] = home[node[k]]
    for i in range(w.count - 1, -1, -1):
        node = w.words + FIELDS * i
        if not w.uses[i] or node[Field.OP] <= Op.ALIAS:
            continue
        region = node[Field.REGION] if node[Field.OP] in (Op.ASSIGN, Op.EXPORT) else w.region[i]
        outer = home[i] if node[Field.OP] in (Op.ASSIGN, Op.EXPORT) else region
        # A rare branch keeps its nodes, unless they can leave the loop of steps or of problems.
        rare = False
        while regions.depth[outer] > regions.depth[home[i]]:
            rare = rare or not regions.is_loop[outer]
            if regions.is_loop[outer] and (regions.depth[outer] <= 2 or not rare):
                region = regions.parent[outer]
            outer = regions.parent[outer]
        w.region[i] = region
        for k in range(reads(node)):
            read_from(w, regions, node[k], region)
        # Each region has a segment before each child, one after them all, and the last.
        w.segment[i] = 2 * region + _children_before(regions, region, i)
        if (
            node[Field.OP] == Op.ASSIGN
            and region == w.words[FIELDS * node[Field.VARIABLE] + Field.REGION]
        ):
            w.segment[i] = 2 * region + regions.first_child[region + 1] + 1


def _is_spare_product(w: Work, node: int, reader: int) -> bool:
    same = w.words[FIELDS * node + Field.OP] == Op.MUL and w.segment[node] == w.segment[reader]
    return same and w.uses[node] == 1


def fuse(w: Work) -> None:
    """Merge each product that only one sum reads into that sum."""
    for i in range(w.count):
        node = w.words + FIELDS * i
        if w.uses[i] and node[Field.OP] in (Op.ADD, Op.SUB):
            side = 1 if _is_spare_product(w, node[Field.B], i) else 0
            if _is_spare_product(w, node[side], i):
                w.uses[node[side]] = 0
                factors = w.words + FIELDS * node[side]
                op = Op.FMA if node[Field.OP] == Op.ADD else Op.FNMA if side else Op.FMS
                node[Field.C], node[Field.OP] = node[1 - side], op
                node[Field.A], node[Field.B] = factors[Field.A], factors[Field.B]


def _is_local(w: Work, operand: int, reader: int) -> bool:
    return w.segment[operand] == w.segment[reader]


def link_readers(w: Work) -> None:
    """Fill `first_reader` and `readers`. Dead nodes and leaves must have the segment -1."""
    for turn in range(2):
        for i in range(w.count - 1, -1, -1):
            node = w.words + FIELDS * i
            for k in range(reads(node) if w.segment[i] >= 0 else 0):
                if _is_local(w, node[k], i):
                    w.first_reader[node[k]] += -1 if turn else 1
                    if turn:
                        w.readers[w.first_reader[node[k]]] = i
        for i in range(0 if turn else w.count):
            w.first_reader[i + 1] += w.first_reader[i]


def _blocker(w: Work, i: int) -> int:
    """An operand in the node's own segment that has not run yet, or -1."""
    node = w.words + FIELDS * i
    for k in range(reads(node)):
        if _is_local(w, node[k], i) and w.position[node[k]] < 0:
            return node[k]
    return -1


def _is_worth_running(w: Work, i: int) -> bool:
    """Whether a node is ready, and is the last to read one of its operands."""
    node, frees = w.words + FIELDS * i, False
    for k in range(reads(node)):
        if _is_local(w, node[k], i):
            if w.position[node[k]] < 0:
                return False
            frees = frees or w.scratch[node[k]] == 1
    return frees


def sequence(w: Work, members: Int32s, count: int) -> None:
    """Append one segment's nodes to `order`, depth first, so that few values are alive at once.

    A node is pulled in when something needs it, or pushed out when that frees a value.
    """
    stack, unread = w.links, w.scratch
    for j in range(count):
        unread[members[j]] = w.first_reader[members[j] + 1] - w.first_reader[members[j]]
    for j in range(count):
        if w.first_reader[members[j] + 1] > w.first_reader[members[j]]:
            continue
        stack[0], top = members[j], int(w.position[members[j]] == _WAITING)
        while top:
            i = stack[top - 1]
            blocker = _blocker(w, i)
            if blocker >= 0:
                stack[top], w.position[blocker] = blocker, _OPENED
                top += 1
                continue
            top -= 1
            if w.position[i] < 0:
                w.position[i], w.order[w.size] = w.size, i
                w.size += 1
                top = _push_readers(w, i, top)


def _push_readers(w: Work, i: int, top: int) -> int:
    node = w.words + FIELDS * i
    for k in range(reads(node) + 1):
        source = node[k] if k < reads(node) else i
        if _is_local(w, source, i):
            w.scratch[source] -= int(source != i)
            if w.scratch[source] == 1 or source == i:
                for r in range(w.first_reader[source], w.first_reader[source + 1]):
                    reader = w.readers[r]
                    if w.position[reader] == _WAITING and _is_worth_running(w, reader):
                        w.links[top], w.position[reader] = reader, _OPENED
                        top += 1
    return top


def group(w: Work, start: int, stop: int) -> None:
    """Reorder a window of one segment into long runs of one kind, for the interpreter.

    Vectors wait until nothing else is ready, so that their runs are as long as can be.
    """
    heads, tails, lengths = stack_words(KINDS), stack_words(KINDS), stack_words(KINDS)
    pending = w.scratch
    for op in range(KINDS):
        lengths[op] = 0
    for p in range(start, stop):
        i = w.order[p]
        node = w.words + FIELDS * i
        pending[i] = 0
        for k in range(reads(node)):
            pending[i] += int(w.position[node[k]] >= start)
    current, done, p = 0, start, start
    r, last = 0, 0
    while done < stop:
        # Queue what is ready: at first from the whole window, then among the last node's readers.
        while p < stop or r < last:
            i = w.order[p] if p < stop else w.readers[r]
            if p < stop:
                p += 1
            else:
                r += 1
                if w.position[i] >= stop:
                    continue
                pending[i] -= 1
            if pending[i] == 0:
                op = w.kind[i]
                if lengths[op]:
                    w.links[tails[op]] = i
                else:
                    heads[op] = i
                tails[op] = i
                lengths[op] += 1
        if not lengths[current]:
            for op in range(_OPCODES):
                if lengths[op] > lengths[current]:
                    current = op
            for op in range(_OPCODES, _OPCODES if lengths[current] else KINDS):
                if lengths[op] > lengths[current]:
                    current = op
        i = heads[current]
        heads[current] = w.links[i]
        lengths[current] -= 1
        w.order[done], w.position[i] = i, done
        done += 1
        r, last = w.first_reader[i], w.first_reader[i + 1]


def _owner(w: Work, node: int) -> int:
    return (
        w.words[FIELDS * node + Field.A] if w.words[FIELDS * node + Field.OP] == Op.ALIAS else node
    )


def _crosses_loop(regions: Regions, source: int, reader: int) -> bool:
    outer = _common(regions, source, reader)
    while reader != outer and not regions.is_loop[reader]:
        reader = regions.parent[reader]
    return reader != outer


def find_last_reads(w: Work, regions: Regions) -> None:
    """Fill `scratch` with each node's last reader's position, unless it holds more already.

    A value that is only assigned to a variable takes that variable's slot, if nothing reads the
    variable in between.
    """
    last = w.scratch
    for p in range(w.size):
        i = w.order[p]
        node = w.words + FIELDS * i
        if (
            node[Field.OP] == Op.ASSIGN
            and w.slot[node[Field.VALUE]] < 0
            and w.segment[node[Field.VALUE]] >= 0
        ):
            own_turn = w.region[i] == w.words[FIELDS * node[Field.VARIABLE] + Field.REGION]
            near = w.region[node[Field.VALUE]] == w.region[i] and (
                own_turn or w.uses[node[Field.VALUE]] == 1
            )
            if near and w.position[node[Field.VALUE]] >= last[node[Field.VARIABLE]]:
                w.slot[node[Field.VALUE]], last[node[Field.VALUE]] = (
                    w.slot[node[Field.VARIABLE]],
                    w.size,
                )
        for k in range(reads(node)):
            source = _owner(w, node[k])
            kept = w.segment[source] >= 0 and _crosses_loop(regions, w.region[source], w.region[i])
            last[source] = w.size if kept else max(last[source], p)


def allocate(w: Work, slots: int, code: Int32s) -> int:
    """Give each node a slot after the first `slots`, and return how many there are in all.

    `code` gets a row of `Column` for each instruction.
    """
    free, spare = w.links, 0
    for p in range(w.size):
        i, row = w.order[p], code + SCALAR_COLUMNS * p
        node = w.words + FIELDS * i
        for k in range(reads(node)):
            source = _owner(w, node[k])
            row[Column.A + k] = w.slot[source]
            if w.scratch[source] == p and w.segment[source] >= 0:
                free[spare], w.scratch[source] = w.slot[source], -1
                spare += 1
        if node[Field.OP] == Op.ASSIGN:
            w.slot[i] = w.slot[node[Field.VARIABLE]]
        elif w.slot[i] < 0:
            w.slot[i] = free[spare - 1] if spare else slots
            slots, spare = slots + int(spare == 0), max(spare - 1, 0)
        last = w.scratch[i]
        row[Column.LASTS] = int(last < 0 or last == w.size or w.stretch[last] != w.stretch[p])
        copies = node[Field.OP] == Op.EXPORT or (
            node[Field.OP] == Op.ASSIGN and row[Column.A] != w.slot[i]
        )
        row[Column.OP], row[Column.TARGET] = Op.COPY if copies else node[Field.OP], w.slot[i]
    return slots
