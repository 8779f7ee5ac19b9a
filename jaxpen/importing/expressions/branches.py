"""Keep a NaN in a branch that is not taken out of the derivatives.

A `select` drops the value, but in reverse mode the branch still multiplies a zero by its NaN.
So what the branch reads passes through a second `select` on the same test, which drops that too.
"""

from collections.abc import Generator, Sequence

from .graph import CONSTANT, Graph, depth_first

Context = tuple[tuple[int, bool], ...]
"""Nested branches, from the outermost: each one's test and side."""
# A node that is needed in more contexts than this is computed in the one that holds them all.
_MOST_COPIES = 8


def _entered(context: Context, op: str, operands: tuple[int, ...], place: int) -> Context:
    """That in which a node reads an operand."""
    return (*context, (operands[0], place == 1)) if op == "select" and place else context


def _holds(outer: Context, inner: Context) -> bool:
    return inner[: len(outer)] == outer


def _merged(contexts: set[Context]) -> list[Context]:
    """As few as cover the same cases. Both sides of a test make the context around it."""
    while (
        both := {c[:-1] for c in contexts if c and (*c[:-1], (c[-1][0], not c[-1][1])) in contexts}
        - contexts
    ):
        contexts |= both
    outermost = [c for c in contexts if not any(c[:k] in contexts for k in range(len(c)))]
    if len(outermost) <= _MOST_COPIES:
        return outermost
    common = min(outermost)
    while not _holds(common, max(outermost)):
        common = common[:-1]
    return [common]


def with_guarded_branches(graph: Graph, outputs: Sequence[int]) -> list[int]:
    nodes, live = graph.nodes, graph.readers(outputs)
    if not any(nodes[number][0] == "select" for number in live):
        return list(outputs)
    wanted: dict[int, set[Context]] = {number: {()} for number in outputs}
    contexts: dict[int, list[Context]] = {}
    for number in reversed(live):
        op, operands, _ = nodes[number]
        contexts[number] = _merged(wanted.pop(number)) if operands else [()]
        for context in contexts[number]:
            for place, operand in enumerate(operands):
                wanted.setdefault(operand, set()).add(_entered(context, op, operands, place))

    def home(number: int, context: Context) -> tuple[int, Context]:
        return number, next(own for own in contexts[number] if _holds(own, context))

    def visit(item: tuple[int, Context]) -> Generator[tuple[int, Context], int, int]:
        """The node as it is read in a context."""
        number, context = item
        op, operands, _ = node = nodes[number]
        # Arrays and blocks are no scalars, so their entries and their items are guarded.
        if op != "array" and op != "block" and home(*item) != item:
            if graph.degrees[number] == CONSTANT:
                return number
            test, side = context[-1]
            value = yield number, context[:-1]
            sides = (value, graph.one) if side else (graph.one, value)
            return graph.select((yield home(test, context[:-1])), *sides)
        given: list[int] = []
        for place, operand in enumerate(operands):
            inner = _entered(context, op, operands, place)
            if op == "item" or (op == "select" and len(home(operand, inner)[1]) < len(inner)):
                inner = home(operand, inner)[1] if op == "item" else context
            given.append((yield operand, inner))
        return graph.like(node, given) if tuple(given) != operands else number

    known: dict = {}
    return [depth_first(visit, (number, ()), known) for number in outputs]
