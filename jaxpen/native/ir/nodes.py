"""Add nodes to a graph, sharing equal ones and simplifying. This is compiled; see `subset`.

A constant zero absorbs even an infinity or a NaN, which is what a structural zero of a
derivative should do. Arithmetic never gives it a sign, and adding it keeps the sign of a zero.
Division by a constant multiplies by its reciprocal, as in XLA. Every other rule is exact.
"""

from ...jit.subset import Float32s, Float64s, Int32s, Int64s, Record
from ..instructions.opcodes import FIELDS, Field, Op, arity, links

ZERO = 0
"""The node of the real constant 0."""
_INFINITY = float("inf")
# Sums are added in runs of this length: long enough to fuse products, short enough to overlap.
_RUN = 8


class Nodes(Record):
    words: Int32s
    """Three operands and an opcode for each node."""
    count: int
    table: Int32s
    """An open hash table of node numbers plus one."""
    mask: int
    narrow: int
    unknown: int
    """If not zero, only dependence matters. This node then stands for every value that is neither
    constant nor depends on a later leaf."""


def opcode(g: Nodes, node: int) -> int:
    return g.words[FIELDS * node + Field.OP]


def _real(g: Nodes, node: int) -> float:
    return Float64s(g.words)[2 * node]


def _whole(g: Nodes, node: int) -> int:
    return Int64s(g.words)[2 * node]


def _is(g: Nodes, node: int, value: float) -> bool:
    return opcode(g, node) == Op.REAL and _real(g, node) == value


def _bucket(g: Nodes, op: int, a: int, b: int, c: int) -> int:
    """Where this node is in the table, or would go."""
    mixed = ((a * 0x2545F4914F6CDD1D + b) * 0x1B873593CC9E2D51 + 64 * c + op) * 0x61C8864680B583EB
    at = (mixed >> 32) & g.mask
    while g.table[at]:
        found = g.words + FIELDS * (g.table[at] - 1)
        if (
            found[Field.A] == a
            and found[Field.B] == b
            and found[Field.C] == c
            and found[Field.OP] == op
        ):
            break
        at = (at + 1) & g.mask
    return at


def _shared(g: Nodes, op: int, a: int, b: int, c: int) -> int:
    at = _bucket(g, op, a, b, c)
    if not g.table[at]:
        new = g.words + FIELDS * g.count
        new[Field.A], new[Field.B], new[Field.C], new[Field.OP] = a, b, c, op
        g.count += 1
        g.table[at] = g.count
    return g.table[at] - 1


def rehash(g: Nodes) -> None:
    for node in range(g.count):
        old = g.words + FIELDS * node
        g.table[_bucket(g, old[Field.OP], old[Field.A], old[Field.B], old[Field.C])] = node + 1


def _constant(g: Nodes, op: int, bits: int) -> int:
    return _shared(g, op, (bits << 32) >> 32, bits >> 32, 0)


def _of_real(g: Nodes, value: float) -> int:
    Float64s(g.words)[2 * g.count] = value + 0.0
    return _constant(g, Op.REAL, _whole(g, g.count))


def _of_flag(g: Nodes, flag: bool) -> int:
    return _constant(g, Op.WHOLE, -int(flag))


def _fold_real(g: Nodes, op: int, x: float, y: float) -> int:
    if op in (Op.ADD, Op.SUB):
        return _of_real(g, x + y if op == Op.ADD else x - y)
    if op in (Op.MUL, Op.DIV):
        return _of_real(g, x * y if op == Op.MUL else x / y)
    if op in (Op.MAX, Op.MIN):
        return _of_real(g, y if y != y or (x <= y if op == Op.MAX else x > y) else x)
    if op == Op.NEG or op == Op.ABS:
        return _of_real(g, -x if op == Op.NEG or x < 0 else x)
    if op == Op.NARROW:
        Float32s(g.words)[FIELDS * g.count] = x
        return _of_real(g, Float32s(g.words)[FIELDS * g.count])
    if op in (Op.LT, Op.LE):
        return _of_flag(g, x < y if op == Op.LT else x <= y)
    if op in (Op.EQ, Op.NE):
        return _of_flag(g, (x == y) == (op == Op.EQ))
    if op == Op.TO_WHOLE and x * x < 1e36:
        return _constant(g, Op.WHOLE, int(x))
    return _of_real(g, x) if op == Op.SQRT and (x == 0 or x == 1) else -1


def _fold_whole(g: Nodes, op: int, i: int, j: int) -> int:
    if op == Op.TO_REAL:
        return _of_real(g, float(i))
    if op in (Op.ILT, Op.IEQ):
        return _of_flag(g, i < j if op == Op.ILT else i == j)
    if op in (Op.IADD, Op.ISUB, Op.IMUL):
        i = i + j if op == Op.IADD else i - j if op == Op.ISUB else i * j
    elif op in (Op.AND, Op.BOTH, Op.OR, Op.EITHER):
        i = i & j if op in (Op.AND, Op.BOTH) else i | j
    elif op in (Op.XOR, Op.DIFFER, Op.NOT):
        i ^= -1 if op == Op.NOT else j
    elif op == Op.WRAP:
        i = (i << 32) >> 32
    elif op == Op.IDIV and j > 0:
        i //= j
    elif op == Op.SHL or op == Op.SAR or (op == Op.SHR and i >= 0):
        i = i << (j & 63) if op == Op.SHL else i >> (j & 63)
    else:
        return -1
    return _constant(g, Op.WHOLE, i)


def _negated(g: Nodes, a: int) -> int:
    return make(g, Op.NEG, a, 0, 0)


def _arithmetic(g: Nodes, op: int, a: int, b: int) -> int:
    """Identities of the four operations. Signs move outwards, so opposite rows share work."""
    sum_like = op in (Op.ADD, Op.SUB)
    if _is(g, b, 0.0 if sum_like else 1.0):
        return a
    if op == Op.SUB and _is(g, a, 0.0):
        return _negated(g, b)
    if (op == Op.DIV and _is(g, a, 0.0)) or (op == Op.MUL and _is(g, b, 0.0)):
        return ZERO
    if op == Op.DIV and opcode(g, b) == Op.REAL:
        reciprocal = _fold_real(g, Op.DIV, 1.0, _real(g, b))
        if _real(g, reciprocal) != 0:
            return make(
                g, Op.MUL, a, make(g, Op.NARROW, reciprocal, 0, 0) if g.narrow else reciprocal, 0
            )
    if op == Op.MUL and opcode(g, b) == Op.REAL and _real(g, b) < 0:
        return _negated(g, make(g, op, a, _negated(g, b), 0))
    if opcode(g, b) == Op.NEG:
        if sum_like:
            return make(g, Op.ADD + Op.SUB - op, a, g.words[FIELDS * b + Field.A], 0)
        return _negated(g, make(g, op, a, g.words[FIELDS * b + Field.A], 0))
    if opcode(g, a) == Op.NEG and op != Op.SUB:
        if sum_like:
            return make(g, Op.SUB, b, g.words[FIELDS * a + Field.A], 0)
        return _negated(g, make(g, op, g.words[FIELDS * a + Field.A], b, 0))
    return -1


def _selection(g: Nodes, mask: int, a: int, b: int) -> int:
    if opcode(g, mask) == Op.WHOLE or a == b:
        return b if _whole(g, mask) == 0 else a
    if opcode(g, mask) == Op.NOT:
        return _selection(g, g.words[FIELDS * mask + Field.A], b, a)
    if opcode(g, a) == Op.SELECT and g.words[FIELDS * a + Field.A] == mask:
        return _selection(g, mask, g.words[FIELDS * a + Field.B], b)
    if opcode(g, b) == Op.SELECT and g.words[FIELDS * b + Field.A] == mask:
        return _selection(g, mask, a, g.words[FIELDS * b + Field.C])
    return _union(g, _union(g, a, b), mask) if g.unknown else _shared(g, Op.SELECT, mask, a, b)


def _covers(g: Nodes, a: int, b: int) -> bool:
    """Whether `a` plainly depends on all that `b` does."""
    if a == b or b == g.unknown or opcode(g, b) <= Op.WHOLE:
        return True
    return opcode(g, a) == Op.OR and b in (
        g.words[FIELDS * a + Field.A],
        g.words[FIELDS * a + Field.B],
    )


def _union(g: Nodes, a: int, b: int) -> int:
    if _covers(g, a, b):
        return a if opcode(g, a) > Op.WHOLE else g.unknown
    return b if _covers(g, b, a) else _shared(g, Op.OR, min(a, b), max(a, b), 0)


def _simplified(g: Nodes, op: int, a: int, b: int) -> int:
    """An existing or a simpler node of the same value, or -1."""
    first, second = opcode(g, a), opcode(g, b)
    if first <= Op.WHOLE and second <= Op.WHOLE:
        if first == Op.REAL:
            return _fold_real(g, op, _real(g, a), _real(g, b))
        return _fold_whole(g, op, _whole(g, a), _whole(g, b))
    if op in (Op.ADD, Op.SUB, Op.MUL, Op.DIV):
        return _arithmetic(g, op, a, b)
    if op == first and op in (Op.NEG, Op.NOT, Op.ABS):
        return a if op == Op.ABS else g.words[FIELDS * a + Field.A]
    if first == Op.NEG and op in (Op.ABS, Op.NARROW):
        bare = make(g, op, g.words[FIELDS * a + Field.A], 0, 0)
        return bare if op == Op.ABS else _negated(g, bare)
    if op in (Op.NARROW, Op.WRAP) and (g.narrow or first == op):
        return a
    if op in (Op.MAX, Op.MIN) and (a == b or _is(g, b, -_INFINITY if op == Op.MAX else _INFINITY)):
        return a
    if op == Op.MAX and first == Op.ABS and b == ZERO:
        return a
    if op in (Op.BOTH, Op.EITHER) and (a == b or second == Op.WHOLE):
        return b if (_whole(g, b) == 0) == (op == Op.BOTH) else a
    if second == Op.WHOLE and op in (Op.IADD, Op.IMUL) and _whole(g, b) == int(op == Op.IMUL):
        return a
    return -1


def make(g: Nodes, op: int, a: int, b: int, c: int) -> int:
    if op == Op.SELECT:
        return _selection(g, a, b, c)
    commutes = op in (Op.ADD, Op.MUL, Op.MAX, Op.MIN, Op.IADD, Op.IMUL, Op.BOTH, Op.EITHER)
    if commutes and opcode(g, b) > Op.WHOLE and (a > b or opcode(g, a) <= Op.WHOLE):
        a, b = b, a  # A constant goes last.
    simple = _simplified(g, op, a, b) if op > Op.ALIAS and op < Op.PUT else -1
    if simple < 0 and g.unknown and op > Op.ALIAS:
        return _union(g, a, b)
    return simple if simple >= 0 else _shared(g, op, a, b, c)


def rounded(g: Nodes, op: int, a: int, b: int, single: int) -> int:
    result = make(g, op, a, b, 0)
    return make(g, Op.NARROW, result, 0, 0) if single else result


def apply(g: Nodes, op: int, operands: Int64s, count: int) -> None:
    """`operands` has three rows, and the first takes the results."""
    for i in range(count):
        operands[i] = make(g, op, operands[i], operands[count + i], operands[2 * count + i])


def constants(g: Nodes, op: int, bits: Int64s, results: Int64s, count: int) -> None:
    for i in range(count):
        results[i] = _constant(g, op, bits[i])


def fold(g: Nodes, op: int, values: Int64s, ends: Int64s, count: int, single: int) -> None:
    """Combine each run of `values` up to one of `ends`, into its first place."""
    for row in range(count):
        run = values + (ends[row - 1] if row else 0)
        size = ends[row] - (ends[row - 1] if row else 0)
        while size > 1:
            kept, terms = 0, 0
            for i in range(size):
                if op == Op.ADD and run[i] == ZERO and kept:
                    continue
                if terms % _RUN:
                    run[kept - 1] = rounded(g, op, run[kept - 1], run[i], single)
                else:
                    run[kept] = run[i]
                    kept += 1
                terms += 1
            size = kept


def product(
    g: Nodes, left: Int64s, right: Int64s, results: Int64s, sizes: Int64s, single: int
) -> None:
    """`results = left @ right`, for zeroed results and sizes of (stack, rows, inner, columns)."""
    rows, inner, columns = sizes[1], sizes[2], sizes[3]
    for row in range(sizes[0] * rows):
        totals = results + row * columns
        for k in range(inner):
            factor, others = left[row * inner + k], right + (row // rows * inner + k) * columns
            for j in range(0 if factor == ZERO else columns):
                if others[j] != ZERO:
                    term = rounded(g, Op.MUL, factor, others[j], single)
                    totals[j] = rounded(g, Op.ADD, totals[j], term, single)


def replay(g: Nodes, template: Int32s, order: Int64s, count: int, copies: Int64s) -> None:
    """Add another graph's nodes, in `order`. `copies` has what stands for each of them here."""
    for i in range(count):
        old = template + FIELDS * order[i]
        operands = arity(old[Field.OP])
        if operands == 0:
            copies[order[i]] = _shared(g, old[Field.OP], old[Field.A], old[Field.B], 0)
        else:
            b, c = (
                copies[old[Field.B]] if operands > 1 else 0,
                copies[old[Field.C]] if operands > 2 else 0,
            )
            copies[order[i]] = make(g, old[Field.OP], copies[old[Field.A]], b, c)


def count_uses(g: Nodes, roots: Int64s, count: int, uses: Int32s, stack: Int32s) -> None:
    """How often each node is read on the way to `roots`; zero for a dead one."""
    top = 0
    for i in range(count):
        top = _use(roots[i], uses, stack, top)
        while top:
            top -= 1
            node = g.words + FIELDS * stack[top]
            for k in range(links(node[Field.OP])):
                top = _use(node[k], uses, stack, top)


def _use(node: int, uses: Int32s, stack: Int32s, top: int) -> int:
    uses[node] += 1
    stack[top] = node
    return top + int(uses[node] == 1)
