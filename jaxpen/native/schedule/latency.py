"""Reorder a segment for straight-line code, so that the processor seldom waits.

This is compiled; see `subset`.
"""

from ...jit.subset import Int32s
from ..instructions.opcodes import FIELDS, Field, Op
from .passes import Work, reads

# The instructions that a processor could issue while it adds or multiplies: two in each of four
# cycles. So many values may be computed before their turn, from so far ahead.
_LATENCY, _MOST_EARLY, _REACH = 7, 7, 256
_DONE = -1


def gather_calls(w: Work, start: int, stop: int, called: Int32s, phases: Int32s) -> None:
    """Number the phases of a window, whose odd ones hold the opcodes that are `called`.

    A call empties the registers, so calls run early and together. All else runs as late as it can.
    """
    last = 0
    for p in range(start, stop):
        node, phase = w.words + FIELDS * w.order[p], 0
        for k in range(reads(node)):
            if w.position[node[k]] >= start:
                phase = max(phase, phases[w.position[node[k]]])
        phases[p] = phase + ((phase ^ called[node[Field.OP]]) & 1)
        last = max(last, phases[p])
    for p in range(stop - 1, start - 1, -1):
        i = w.order[p]
        if not phases[p] & 1:
            phases[p] = last + 1 & -2
            for r in range(w.first_reader[i], w.first_reader[i + 1]):
                if w.position[w.readers[r]] < stop:
                    phases[p] = min(phases[p], phases[w.position[w.readers[r]]] & -2)


def _latency(op: int) -> int:
    if op in (Op.DIV, Op.SQRT):
        return 3 * _LATENCY
    return _LATENCY * int(op in (Op.ADD, Op.SUB, Op.MUL, Op.MAX, Op.MIN, Op.FMA, Op.FMS, Op.FNMA))


def _frees(w: Work, p: int, head: int, unread: Int32s) -> bool:
    """Whether it is the last to read a value that was computed early."""
    node = w.words + FIELDS * w.order[p]
    for k in range(reads(node)):
        if w.position[node[k]] >= head and unread[w.position[node[k]]] == 1:
            return True
    return False


def interleave(w: Work, start: int, stop: int, order: Int32s) -> None:
    """List scheduling: while an instruction waits for an operand, a later one runs.

    Neighbouring sums then advance together, and share the operands that they load.
    """
    waiting, ready, unread = w.scratch, w.links, w.stretch
    for p in range(start, stop):
        node, waiting[p], ready[p], unread[p] = w.words + FIELDS * w.order[p], 0, 0, 0
        for k in range(reads(node)):
            waiting[p] += int(w.position[node[k]] >= start)
    head, now, early = start, 0, 0
    for turn in range(stop - start):
        chosen = head
        for p in range(head, min(head + _REACH, stop)):
            prompt = waiting[p] == 0 and ready[p] <= now
            if prompt and (early < _MOST_EARLY or p == head or _frees(w, p, head, unread)):
                chosen = p
                break
        i = w.order[chosen]
        node = w.words + FIELDS * i
        order[turn], waiting[chosen], now = i, _DONE, max(now, ready[chosen]) + 1
        for k in range(reads(node)):
            if w.position[node[k]] >= head:
                unread[w.position[node[k]]] -= 1
                early -= int(unread[w.position[node[k]]] == 0)
        for r in range(w.first_reader[i], w.first_reader[i + 1]):
            p = w.position[w.readers[r]]
            if p < stop:
                waiting[p] -= 1
                unread[chosen] += 1
                ready[p] = max(ready[p], now + _latency(node[Field.OP]))
        early += int(unread[chosen] > 0)
        while head < stop and waiting[head] == _DONE:
            early -= int(unread[head] > 0)
            head += 1
