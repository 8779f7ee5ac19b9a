"""The form of a scheduled program."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np


class Column:
    """Of an instruction, which is a row of integers. `TARGET` and the operands are slots."""

    OP, TARGET, A, B, C = range(5)
    LASTS = 5
    """Whether anything outside its array of instructions reads the result."""
    NODE, DEPTH_FIRST = 6, 7
    """Only with vectors: its node, and its place in depth-first order."""


SCALAR_COLUMNS = Column.NODE


class Nested(NamedTuple):
    """A region's code: arrays of instructions, kernels, and inner regions."""

    is_loop: bool
    guard: int
    """A slot."""
    parts: list
    seldom: bool = False

    def flat(self) -> Iterator[Any]:
        """Its arrays and kernels, at any depth and in order."""
        for part in self.parts:
            yield from part.flat() if isinstance(part, Nested) else [part]


class Layout(NamedTuple):
    """A graph's code, and where its values are."""

    code: Nested
    slots: int
    slot: Callable[[np.ndarray], np.ndarray]
    """From nodes to their slots."""
    constants: tuple[np.ndarray, np.ndarray]
    """Slots, and the node of each."""
    tables: list[np.ndarray]


Place = tuple[int, int]
"""A byte offset and a `strips.Kind`."""


class Run(NamedTuple):
    """Elementwise operations on vectors of one length."""

    instructions: list[tuple[int, Place, list[Place]]]
    """The opcode, the result and the operands. A scalar's place is its own slot."""
    size: int
    strip: int
    """The bytes of a vector, and of a strip."""
    hot: bool
    """Whether it runs often enough to be worth LLVM's time."""


class Kernel(NamedTuple):
    """A `queue.Call`."""

    number: int
    cost: int
    arguments: list[tuple[int, int]]
    fused: Run | None = None
    """What may be compiled to stand in for it."""
