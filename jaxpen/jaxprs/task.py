"""What one lane does, as jaxprs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
from jaxtyping import Array, PyTree

from .fingerprint import fingerprint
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
    source: Callable[[], Any] | None = None
    """Gives all that decides `step`, or None. With a source, `step` closes over no traced value."""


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
    def content(self) -> tuple:
        return self.traced.jaxpr, self.traced.constants, self.inputs, self.closed_over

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
    record: Piece | None = None
    rows: int = 0
    trace_step: Callable[[], Piece | None] = lambda: None
    source_key: bytes | None = None
    effects: bool = False

    @classmethod
    def of(
        cls,
        name: str,
        work: Machine | Callable,
        inputs: PyTree,
        was_built: Callable[[bytes], bool] | None = None,
    ) -> tuple["Task", list]:
        """The task for inputs of these types, and the traced values that are further operands.

        If a native program `was_built` for the task's key, the step is traced only on demand.
        """
        count, closed_over = len(jax.tree.leaves(inputs)), dict[int, Any]()

        def piece(function: Callable, *state: PyTree) -> Piece:
            traced = Traced.of(function, inputs, *state)
            closed_over.update({id(value): value for value in traced.closed_over})
            places = {key: count + i for i, key in enumerate(closed_over)}
            return Piece(traced, count, tuple(places[id(value)] for value in traced.closed_over))

        if not isinstance(work, Machine):
            return cls(name, piece(work))._with_effects(), list(closed_over.values())
        start = piece(work.start)
        strong = [aval.update(weak_type=False) for aval in start.avals]
        state = jax.tree.unflatten(jax.tree.structure(start.traced.shapes), strong)
        running, finish = piece(work.running, state), piece(work.finish, state)
        record = None if work.record is None else piece(work.record, state)
        task = cls(name, finish, start, running, record, work.rows)
        key = task._key(source) if was_built and work.source and (source := work.source()) else None
        later = _as_now(lambda: piece(work.step, state))
        task = dataclasses.replace(task, trace_step=later, source_key=key)
        known = key is not None and was_built is not None and was_built(key)
        return task if known else task._with_effects(), list(closed_over.values())

    def _with_effects(self) -> "Task":
        effects, step = any(piece.traced.jaxpr.effects for piece in self.pieces), self.step
        return dataclasses.replace(self, trace_step=lambda: step, effects=effects)

    def _key(self, *more: Any) -> bytes | None:
        pieces = self.finish, self.start, self.running, self.record
        return fingerprint([[piece and piece.content for piece in pieces], self.rows, *more])

    @functools.cached_property
    def key(self) -> bytes | None:
        """Tasks with the same key have the same native program, in any process."""
        return self.source_key or self._key(self.step and self.step.content)

    @functools.cached_property
    def step(self) -> Piece | None:
        return self.trace_step()

    @property
    def pieces(self) -> list[Piece]:
        return list(filter(None, [self.finish, self.start, self.running, self.step, self.record]))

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


def _as_now(function: Callable[[], Piece]) -> Callable[[], Piece]:
    """`function`, under the present settings of JAX that decide types and products."""
    wide, precision = (
        jax.config.values[f"jax_{k}"] for k in ("enable_x64", "default_matmul_precision")
    )

    def later() -> Piece:
        with jax.enable_x64(wide), jax.default_matmul_precision(precision), jax.disable_jit(False):
            return function()

    return later


def blank_value(dtype: Any) -> float:
    """What a row that was never recorded holds."""
    return float("nan") if dtype.kind == "f" else 0
