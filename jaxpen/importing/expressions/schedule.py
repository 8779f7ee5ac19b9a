"""Put the nodes in groups that are one array operation each."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import CONSTANT, NONLINEAR, PARAMETER, Graph

# These compute nothing.
_PASSIVE = frozenset(("constant", "symbol", "array", "item"))


class Group(NamedTuple):
    """Values are known by their places: the constants, the inputs, then each group's results."""

    op: str
    data: Any
    operands: list[np.ndarray]
    results: np.ndarray


class Schedule(NamedTuple):
    constants: np.ndarray
    inputs: list[np.ndarray]
    groups: list[Group]
    outputs: np.ndarray
    degrees: np.ndarray
    """Of each place."""


def _kind(graph: Graph, number: int, polynomial: bool) -> tuple:
    """Nodes of one kind may share an array.

    The degree of an array is read from its jaxpr, so in a programme all its entries must have
    the same. And a value that has no derivative must not get one of zero times infinity.
    """
    op, operands, data = graph.nodes[number]
    least, most = CONSTANT if op == "power" else PARAMETER, NONLINEAR if polynomial else 1
    degrees = [min(max(graph.degrees[a], least), most) for a in operands]
    if op == "sum":
        return op, None, max(degrees)
    return (op, len(operands), max(degrees)) if op == "norm" else (op, data, *degrees)


def _members(graph: Graph, live: Sequence[int], polynomial: bool) -> list[list[int]]:
    """List scheduling: the ready node with the longest path after it goes, with all of its kind."""
    nodes, heights = graph.nodes, dict.fromkeys(live, 0)
    readers, waiting = collections.defaultdict(list), {}
    for number in reversed(live):
        op, operands, _ = nodes[number]
        height = heights[number] + (op not in _PASSIVE)
        waiting[number] = len(operands)
        for operand in operands:
            readers[operand].append(number)
            if heights[operand] < height:
                heights[operand] = height
    kinds: dict[tuple, int] = {}
    ready, urgency = collections.defaultdict(list), dict[int, int]()
    groups, done = list[list[int]](), [number for number in live if not waiting[number]]
    while True:
        for finished in done:  # The list grows by the passive nodes that become ready.
            for number in readers.get(finished, ()):
                waiting[number] -= 1
                if waiting[number]:
                    continue
                if nodes[number][0] in _PASSIVE:
                    done.append(number)
                    continue
                kind = kinds.setdefault(_kind(graph, number, polynomial), len(kinds))
                ready[kind].append(number)
                urgency[kind] = max(urgency.get(kind, 0), heights[number])
        if not urgency:
            return groups
        kind = max(urgency, key=lambda kind: (urgency[kind], kind))
        del urgency[kind]
        groups.append(sorted(done := ready.pop(kind)))


def schedule(graph: Graph, inputs: Sequence[Sequence[int]], outputs: Sequence[int]) -> Schedule:
    nodes, live = graph.nodes, list(graph.readers(outputs))
    polynomial = all(graph.degrees[number] < NONLINEAR for number in outputs)
    columns = [
        (members, *_operands(graph, members)) for members in _members(graph, live, polynomial)
    ]

    # Constants are numbered by value, so that the places do not depend on the rest of the graph.
    read = [np.array(outputs, int), *(array for *_, arrays in columns for array in arrays)]
    degrees = np.array(graph.degrees)
    used = np.unique(np.concatenate([array.ravel() for array in read]))
    used = used[degrees[used] == CONSTANT]
    values = np.array([nodes[number][2] for number in used], float)
    order, place = np.argsort(values), np.zeros(len(nodes), int)
    place[used[order]] = np.arange(len(used))
    counts, of_places = [len(used)], [degrees[used]]

    def allot(numbers: Sequence[int], size: int = 1) -> np.ndarray:
        places = counts[-1] + np.arange(len(numbers) * size)
        place[list(numbers)] = places[::size]
        counts.append(counts[-1] + len(places))
        of_places.append(np.repeat(degrees[list(numbers)], size))
        return places

    given = [allot(numbers) for numbers in inputs]
    results = [
        allot(members, data.size if nodes[members[0]][0] == "block" else 1)
        for members, data, _ in columns
    ]
    for number in live:
        if nodes[number][0] == "item":
            place[number] = place[nodes[number][1][0]] + nodes[number][2]
    groups = [
        Group(nodes[members[0]][0], data, [place[array] for array in arrays], own)
        for (members, data, arrays), own in zip(columns, results, strict=True)
    ]
    return Schedule(values[order], given, groups, place[read[0]], np.concatenate(of_places))


def _operands(graph: Graph, members: list[int]) -> tuple[Any, list[np.ndarray]]:
    """A group's data, and the nodes of each of its operands. Weights become constants."""
    (op, *_), operands, data = zip(*map(graph.nodes.__getitem__, members), strict=True)
    if op == "sum":
        weights = [graph.constant(weight) for own, _ in data for weight in own]
        offsets = [graph.constant(offset) for _, offset in data]
        terms = [term for own in operands for term in own]
        return tuple(map(len, operands)), list(map(np.array, (terms, weights, offsets)))
    if op == "norm":
        return None, [np.array(operands), np.reshape(graph.constants(data), (len(members), -1))]
    if op == "block":
        columns = zip(*operands, strict=True)
        return data[0], [np.array([graph.nodes[a][1] for a in column]) for column in columns]
    return data[0], list(np.array(operands).T)
