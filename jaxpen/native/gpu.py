"""From a task to one kernel, in which each thread of a GPU solves one problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..jaxprs.task import Task
from .codegen.threads import thread_text
from .expansion import check_turns, size_of, turns
from .ir.graph import Unsupported
from .stages import Placed

# The driver takes about a second to assemble 10,000 operations. Before they are simplified, a task
# has up to some tens of times as many.
_MOST_OPERATIONS, _MOST_UNSIMPLIFIED = 100_000, 10_000_000
# The driver reserves a thread's local memory for all that the GPU can hold: 270,000 on an H100.
_MOST_BYTES = 48 * 2**10
# A kernel's parameters have 4 kB.
_MOST_BUFFERS = 512


class Thread(NamedTuple):
    text: str
    parameters: list[str]
    """As `thread_text` gives them."""
    operations: int
    memory: int
    """In bytes."""


def build_thread(task: Task, avals: Sequence[Any], mapped: Sequence[bool]) -> Thread:
    """It may be `Unsupported`."""
    jaxprs = [piece.traced.jaxpr for piece in task.pieces]
    check_turns(sum(map(turns, jaxprs)))
    _check("operations before they are simplified", sum(map(size_of, jaxprs)), _MOST_UNSIMPLIFIED)
    _check("operands and results", len(avals) + len(task.avals), _MOST_BUFFERS)
    placed = Placed(task, avals, mapped, rolled=False, singly=True)
    _check("operations", placed.operations, _MOST_OPERATIONS)
    entries, _ = placed.finish(0)
    _check("bytes of working memory", memory := entries.slots * placed.word, _MOST_BYTES)
    text, parameters = thread_text(entries, placed.word, placed.scalar_functions)
    return Thread(text, parameters, placed.operations, memory)


def _check(what: str, count: int, most: int) -> None:
    if count > most:
        raise Unsupported(f"it has {count:,} {what}, and a GPU's thread takes {most:,}")
