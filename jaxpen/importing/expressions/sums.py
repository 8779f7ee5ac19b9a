"""Join chains of additions into long sums, and find the norms among their roots."""

from collections.abc import Sequence

from .graph import Graph


def with_long_sums(graph: Graph, outputs: Sequence[int]) -> list[int]:
    """A sum that only one other adds or subtracts becomes part of it. Only rounding changes."""
    nodes, readers = graph.nodes, graph.readers(outputs)
    joined = {
        term
        for number in readers
        if nodes[number][0] == "sum"
        for term, weight in zip(nodes[number][1], nodes[number][2][0], strict=True)
        if readers[term] == 1 and abs(weight) == 1 and nodes[term][0] == "sum"
    }
    regular, new = _regular(graph, readers, outputs), dict[int, int]()

    def long_sum(root: int) -> int:
        terms, offset, waiting = [], 0.0, [(1.0, root)]
        while waiting:
            sign, number = waiting.pop()
            if number != root and number not in joined:
                terms.append((sign, new[number]))
                continue
            _, operands, (weights, own) = nodes[number]
            offset += sign * own
            waiting += [(sign * w, a) for w, a in zip(weights[::-1], operands[::-1], strict=True)]
        return graph.sum(terms, offset)

    for number in readers:
        op, operands, _ = node = nodes[number]
        if op == "sum":
            if number not in joined:
                new[number] = long_sum(number)
        elif op == "sqrt" and number in regular:
            new[number] = _root(graph, new[operands[0]])
        else:
            given = tuple(map(new.__getitem__, operands))
            new[number] = number if given == operands else graph.like(node, given)
    return [new[number] for number in outputs]


def _regular(graph: Graph, live: dict[int, int], outputs: Sequence[int]) -> set[int]:
    """The nodes whose zero is no pole of the results, as that of a distance in `1 / r` is."""
    regular = set(outputs)
    for number in reversed(live):
        op, operands, data = graph.nodes[number]
        keeps_zero = op in ("square", "whole_power", "multiply") or (
            op == "sum" and len(operands) == 1 and not data[1]
        )
        pole = op in ("log", "log10") or (op == "whole_power" and data < 0)
        if not pole and (number in regular or not keeps_zero):
            regular.update(operands[:1] if op == "divide" else operands)
    return regular


def _root(graph: Graph, radicand: int) -> int:
    """That of a sum of squares is a `norm`, in which the solver can see the tip of a cone."""
    op, terms, data = graph.nodes[radicand]
    squares = op == "sum" and all(graph.nodes[term][0] == "square" for term in terms)
    if squares and not data[1] and min(data[0]) > 0:
        return graph.like(("norm", (), data[0]), [graph.nodes[term][1][0] for term in terms])
    return graph.apply("sqrt", radicand)
