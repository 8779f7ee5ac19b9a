"""Take a task through the stages that every target shares: expand, place, order, allocate."""

from collections.abc import Collection, Sequence
from typing import Any

from ..jaxprs.task import Task
from .codegen.entries import Entries
from .expansion import check_type
from .expansion.machine import expand
from .inspection import Buffered, Built, Scheduled, observe
from .ir.graph import Graph, Unsupported, joined
from .ir.rolled import RolledGraph
from .schedule.code import Layout
from .schedule.memory import Memory
from .schedule.scheduler import Scheduler


class Placed:
    """A task's graph, each of whose nodes has a region. Its size decides how it is finished."""

    def __init__(
        self, task: Task, avals: Sequence[Any], mapped: Sequence[bool], rolled: bool, singly: bool
    ):
        """`singly` says that there is one lane."""
        if task.effects:
            raise Unsupported("it has side effects, such as printing")
        for aval in (*avals, *task.avals):
            check_type(aval)
        self._call = task, avals, mapped
        self._expansion = expansion = expand(*self._call, RolledGraph if rolled else Graph, singly)
        graph, results = expansion.graph, expansion.results
        observe("expansion", Built(graph, results))
        self._scheduler = Scheduler(graph, results, getattr(graph, "lengths", None))
        observe("fusion", Built(graph, results))
        self.word, self.operations = graph.word, self._scheduler.operations
        self.scalar_functions = self._scheduler.scalar_functions

    def finish(self, window: int, called: Collection[int] = ()) -> tuple[Entries, Memory | None]:
        """The arguments are those of `Scheduler.finish`. Only a rolled program has a `Memory`."""
        graph, memory = self._expansion.graph, None
        schedule = self._scheduler.finish(window, called)
        observe("scheduling", Scheduled(graph, schedule))
        if isinstance(graph, RolledGraph):
            memory = Memory(graph, schedule, self._expansion.results)
            observe("buffering", Buffered(memory))
            slots = memory.slots_of(joined([schedule.constants, *map(graph.whole, graph.held)]))
            nodes = joined([schedule.constants, *graph.held.values()])
            constants = slots[slots >= 0], nodes[slots >= 0]
            layout = Layout(memory.code, memory.slots, memory.slots_of, constants, memory.tables)
        else:
            constants = schedule.slot[schedule.constants], schedule.constants
            layout = Layout(schedule.code, schedule.slots, schedule.slot.__getitem__, constants, [])
        return Entries.of(*self._call, self._expansion, layout), memory
