"""What one lane does, as jaxprs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
from jaxtyping import Array, PyTree

from .reading import Traced


class Machine(NamedTuple):
    """A loop whose lanes end at different times, so that an ended lane can take a new problem.

    Each function takes the inputs first. The result is that of `finish`, and the record.
    """

    start: Callable[[PyTree], PyTree]
    running: Callable[[PyTree, PyTree], Array]
    step: Callable[[PyTree, PyTree], PyTree]
    finish: Callable[[PyTree, PyTree], PyTree]
    record: Callable[[PyTree, PyTree], tuple[Array, PyTree]] | None = None
    """After each step: a row's number, and its values. Unwritten rows hold NaN or zero."""
    rows: int = 0


class Piece(NamedTuple):
    """A function of a task's leading operands and of a state."""

    traced: Traced
    inputs: int
    closed_over: tuple[int, ...]
    """Which operands its closed-over values are."""

    def __call__(self, operands: Sequence, *state: Any) -> list:
        closed_over = [operands[i] for i in self.closed_over]
        return self.traced(closed_over, *operands[: self.inputs], *state)

    @property
    def avals(self) -> list:
        return [atom.aval for atom in self.traced.jaxpr.outvars]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Task:
    """A `Machine`, or with `finish` alone a plain function."""

    name: str
    finish: Piece
    start: Piece | None = None
    running: Piece | None = None
    step: Piece | None = None
    record: Piece | None = None
    rows: int = 0

    @classmethod
    def of(cls, name: str, work: Machine | Callable, inputs: PyTree) -> tuple["Task", list]:
        """The task for inputs of these types, and the traced values that are further operands."""
        count, closed_over = len(jax.tree.leaves(inputs)), dict[int, Any]()

        def piece(function: Callable, *state: PyTree) -> Piece:
            traced = Traced.of(function, inputs, *state)
            closed_over.update({id(value): value for value in traced.closed_over})
            places = {key: count + i for i, key in enumerate(closed_over)}
            return Piece(traced, count, tuple(places[id(value)] for value in traced.closed_over))

        if not isinstance(work, Machine):
            return cls(name, piece(work)), list(closed_over.values())
        start = piece(work.start)
        strong = [aval.update(weak_type=False) for aval in start.avals]
        state = jax.tree.unflatten(jax.tree.structure(start.traced.shapes), strong)
        running, step, finish = (piece(f, state) for f in (work.running, work.step, work.finish))
        record = None if work.record is None else piece(work.record, state)
        task = cls(name, finish, start, running, step, record, work.rows)
        return task, list(closed_over.values())

    @property
    def pieces(self) -> list[Piece]:
        return [piece for piece in vars(self).values() if isinstance(piece, Piece)]

    @property
    def record_avals(self) -> list:
        rows = self.record.avals[1:] if self.record else []
        return [jax.extend.core.unmapped_aval(self.rows, 0, aval) for aval in rows]

    @property
    def avals(self) -> list:
        return self.finish.avals + self.record_avals

    def restore(self, results: Sequence) -> PyTree:
        shapes = self.finish.traced.shapes
        if self.start is not None:
            shapes = shapes, self.record and self.record.traced.shapes[1]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def __repr__(self) -> str:
        return self.name


def blank_value(dtype: Any) -> float:
    """What a row that was never recorded holds."""
    return float("nan") if dtype.kind == "f" else 0
