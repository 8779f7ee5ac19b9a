"""What each stage leaves, and who is shown it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..ir.graph import Graph, Numbers, joined
from ..schedule.memory import Memory
from ..schedule.scheduler import Schedule


class Built(NamedTuple):
    """A graph, of scalars or rolled."""

    graph: Graph
    results: Numbers

    def live(self) -> Numbers:
        """The nodes that a result or a region's guard needs."""
        guards = np.array([region.guard for region in self.graph.regions])
        return np.flatnonzero(self.graph.uses(joined([self.results, guards])))

    def lengths(self) -> np.ndarray:
        return getattr(self.graph, "lengths", np.zeros(len(self.graph), np.int32))


class Scheduled(NamedTuple):
    graph: Graph
    schedule: Schedule


class Buffered(NamedTuple):
    """A rolled program whose vectors have memory."""

    memory: Memory


Stage = Built | Scheduled | Buffered
_observers: list[Callable[[str, Stage], None]] = []


@contextlib.contextmanager
def observing(observer: Callable[[str, Stage], None]) -> Iterator[None]:
    """It is called with each stage's name and result, in any thread."""
    _observers.append(observer)
    try:
        yield
    finally:
        _observers.remove(observer)


def observe(name: str, program: Stage) -> None:
    for observer in _observers:
        observer(name, program)
