"""Merge scalar operations into the few compound ones that a graph uses most."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from .graph import Graph

_ROUNDS = 24
_MOST_OPERANDS = 7
# A compound must occur this often to be worth the time that it takes to compile.
_LEAST_USES = 80
# These cost less than reading a row, so they merge even where that repeats them.
_FREE = ("neg", "abs", "not", "convert_element_type")


class Pattern(NamedTuple):
    """An operation, and for each operand either a dtype to read or a pattern to compute."""

    function: Any
    parts: tuple[Any, ...]


class Task(NamedTuple):
    pattern: int
    operands: tuple[int, ...]


def fuse(
    graph: Graph, order: list[int], kept: Iterable[int]
) -> tuple[dict[int, Task], list[Pattern]]:
    """A task for each node of `order` that is still stored, and the patterns that tasks name."""
    patterns: list[Pattern] = []
    numbers: dict[Any, int] = {}

    def number(key: Any, pattern: Pattern) -> int:
        if key not in numbers:
            numbers[key] = len(patterns)
            patterns.append(pattern)
        return numbers[key]

    tasks, free = {}, set()
    for i in order:
        node = graph.nodes[i]
        dtypes = tuple(graph.nodes[operand].dtype for operand in node.operands)
        kind = number((node.name, node.variant, node.dtype, dtypes), Pattern(node.payload, dtypes))
        tasks[i] = Task(kind, node.operands)
        free |= {kind} if node.name in _FREE else set()
    uses = Counter(operand for task in tasks.values() for operand in task.operands)
    uses.update(dict.fromkeys(kept, len(order) + 2))

    for _ in range(_ROUNDS):
        sites = defaultdict(list)
        for i, (kind, operands) in tasks.items():
            for place, operand in enumerate(operands):
                inner = tasks.get(operand)
                if (
                    inner
                    and (uses[operand] == 1 or inner[0] in free)
                    and len(operands) + len(inner[1]) <= _MOST_OPERANDS + 1
                ):
                    sites[kind, place, inner[0]].append(i)
        ranked = sorted(sites, key=lambda key: -len(sites[key]))[:2]
        ranked = [key for key in ranked if len(sites[key]) >= _LEAST_USES]
        if not ranked:
            break
        for key in ranked:
            outer, place, kind = key
            merged = number(key, _grafted(patterns[outer], place, patterns[kind])[0])
            for i in sites[key]:
                task = tasks.get(i)
                if (
                    task is None
                    or task.pattern != outer
                    or tasks[task.operands[place]].pattern != kind
                ):
                    continue  # An earlier merge has changed this site.
                operand = task.operands[place]
                inputs = tasks[operand].operands
                tasks[i] = Task(merged, task.operands[:place] + inputs + task.operands[place + 1 :])
                uses[operand] -= 1
                if uses[operand]:
                    uses.update(inputs)
                else:
                    del tasks[operand]
    return tasks, patterns


def _grafted(pattern: Pattern, place: int, inner: Pattern) -> tuple[Pattern, int]:
    """`pattern` with `inner` at its operand number `place`, and what is left of that count."""
    parts = []
    for part in pattern.parts:
        if isinstance(part, Pattern):
            part, place = _grafted(part, place, inner)
        else:
            part, place = (inner if place == 0 else part), place - 1
        parts.append(part)
    return Pattern(pattern.function, tuple(parts)), place
