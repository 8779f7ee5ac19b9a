"""Cut a scalar graph into kernels that pass few columns between them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from .graph import Graph

# LLVM's time grows faster than the length of a loop's body and the number of its arrays,
# and past about 250 arrays it stops vectorising.
_OPERATIONS = 1000
_COLUMNS = 105


class Kernel(NamedTuple):
    """Nodes, in dicts because they are ordered sets."""

    body: dict[int, None]
    inputs: dict[int, None]
    outputs: dict[int, None]


def partition(
    graph: Graph, targets: Sequence[int], done: Callable[[int], bool]
) -> Iterator[Kernel | int]:
    """Kernels, and between them the nodes that no kernel can hold, in an order that runs."""
    order = graph.needed(sorted(targets), done)
    waiting, kept = set(order), set(targets)
    reads = {
        node: {i for i in graph.nodes[node].operands if i not in graph.values} for node in order
    }
    readers: dict[int, set[int]] = defaultdict(set)
    for node in order:
        for operand in reads[node]:
            readers[operand].add(node)
    kernel = Kernel({}, {}, {})

    def is_scalar(node: int) -> bool:
        return graph.nodes[node].name not in ("block", "result")

    def retire(node: int) -> None:
        waiting.remove(node)
        for operand in reads[node]:
            readers[operand].remove(node)
            if not readers[operand] and operand not in kept and is_scalar(node):
                kernel.outputs.pop(operand, None)

    def frees_a_column(node: int) -> bool:
        """Whether the node can join at no cost: it reads nothing new, and ends a value's life."""
        at_hand = all(i in kernel.body or i in kernel.inputs for i in reads[node])
        return at_hand and is_scalar(node) and any(len(readers[i]) == 1 for i in reads[node])

    for first in order:
        if first not in waiting:
            continue
        full = (
            len(kernel.body) >= _OPERATIONS
            or max(len(kernel.inputs), len(kernel.outputs)) >= _COLUMNS
        )
        if kernel.body and (full or graph.nodes[first].name == "block"):
            yield kernel
            kernel = Kernel({}, {}, {})
        if not is_scalar(first):
            retire(first)
            yield first
            continue
        joining = [first]
        while joining:
            node = joining.pop()
            if node in waiting and (node == first or frees_a_column(node)):
                kernel.inputs.update({i: None for i in sorted(reads[node]) if i not in kernel.body})
                kernel.body[node] = kernel.outputs[node] = None
                retire(node)
                last_readers = (readers[i] for i in reads[node] if len(readers[i]) == 1)
                joining += sorted(readers[node].union(*last_readers))
    if kernel.body:
        yield kernel
