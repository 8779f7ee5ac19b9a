"""Run a task in plain array operations: for any size, on any device."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..control_flow import select, while_loop
from ..jaxprs.task import Task, blank_value

# A block steps on until this share of its lanes has ended.
_IDLE_SHARE = 0.25


class _Lane(NamedTuple):
    state: list
    records: list
    running: Bool[Array, ""]


def _start(task: Task, operands: Sequence) -> _Lane:
    assert task.start and task.running
    state = [
        jax.lax.convert_element_type(leaf, leaf.dtype)
        for leaf in map(jnp.asarray, task.start(operands))
    ]
    records = [jnp.full(a.shape, blank_value(a.dtype), a.dtype) for a in task.record_avals]
    return _Lane(state, records, task.running(operands, *state)[0])


def _step(task: Task, operands: Sequence, lane: _Lane) -> _Lane:
    assert task.step and task.running
    state, records = task.step(operands, *lane.state), []
    if task.record:
        row, *values = task.record(operands, *state)
        records = [rows.at[row].set(v) for rows, v in zip(lane.records, values, strict=True)]
    return _Lane(state, records, task.running(operands, *state)[0])


def _finish(task: Task, operands: Sequence, lane: _Lane) -> list:
    return task.finish(operands, *lane.state) + lane.records


def run_one(task: Task, *operands: Array) -> list:
    if task.start is None:
        return task.finish(operands)
    start = _start(task, operands)
    lane = while_loop(
        lambda lane: lane.running, lambda lane: _step(task, operands, lane), start, operands
    )
    return _finish(task, operands, lane)


class _Batch(NamedTuple):
    task: Task
    operands: Sequence[Array]
    mapped: Sequence[bool]
    size: int
    rewrite: Callable[[Callable], Callable]

    def take(self, problems: Int[Array, " width"]) -> list[Array]:
        """The operands of some problems. Numbers past the end repeat the last."""
        pairs = zip(self.operands, self.mapped, strict=True)
        return [jnp.take(leaf, problems, 0, mode="clip") if own else leaf for leaf, own in pairs]

    def over(self, function: Callable, operands: list, *lanes: object) -> Any:
        axes = [0 if own else None for own in self.mapped]
        return jax.vmap(self.rewrite(function), (axes, *[0] * len(lanes)))(operands, *lanes)


class _Queue(NamedTuple):
    lanes: _Lane
    problem: Int[Array, " width"]
    """Which problem each lane holds; past the end of the batch once the queue is empty."""
    taken: Int[Array, ""]
    results: list


def _drain(batch: _Batch, width: int) -> list:
    """Refill a block of lanes from the queue as they end."""
    task, size = batch.task, batch.size

    def serve(queue: _Queue) -> _Queue:
        idle = ~queue.lanes.running
        place = queue.taken + jnp.cumsum(idle, dtype=jnp.int32)
        problem, taken = jnp.where(idle, place - 1, queue.problem), place[-1]
        own = batch.take(problem)
        enough = jnp.where(taken < size, int((1 - _IDLE_SHARE) * width), 0)
        lanes = batch.over(
            lambda a, lane: select(lane.running, lane, _start(task, a)), own, queue.lanes
        )
        lanes = while_loop(
            lambda lanes: jnp.sum(lanes.running, dtype=jnp.int32) > enough,
            lambda lanes: batch.over(
                lambda a, lane: select(lane.running, _step(task, a, lane), lane), own, lanes
            ),
            lanes._replace(running=lanes.running & (problem < size)),
        )
        # Lanes still running are written too, and overwritten when they end.
        blocks = batch.over(lambda a, lane: _finish(task, a, lane), own, lanes)
        results = [
            whole.at[problem].set(block, mode="drop", unique_indices=True)
            for whole, block in zip(queue.results, blocks, strict=True)
        ]
        return _Queue(lanes, problem, taken, results)

    def zeros(avals: list, count: int) -> list:
        return [jnp.zeros((count, *aval.shape), aval.dtype) for aval in avals]

    assert task.start
    none = jnp.zeros(width, jnp.int32)
    lanes = _Lane(zeros(task.start.avals, width), zeros(task.record_avals, width), none > 0)
    queue = _Queue(lanes, none, none[0], zeros(task.avals, size))
    return while_loop(
        lambda queue: (queue.taken < size) | jnp.any(queue.lanes.running),
        serve,
        queue,
        batch.operands,
    ).results


def run_many(
    task: Task,
    mapped: Sequence[bool],
    size: int,
    width: int | None,
    rewrite: Callable[[Callable], Callable],
    *operands: Array,
) -> list:
    """Run `width` lanes at a time, or with None all at once, as `vmap` does."""
    batch = _Batch(task, operands, mapped, size, rewrite)

    def block(operands: list) -> list:
        return batch.over(lambda operands: run_one(task, *operands), operands)

    if width is None or size <= width:
        return block(list(operands))
    if width == 1:
        return jax.lax.map(lambda k: run_one(task, *batch.take(k)), jnp.arange(size))
    if task.start is not None:
        return _drain(batch, width)
    problems = jnp.arange(-(-size // width) * width).reshape(-1, width)
    results = jax.lax.map(lambda problems: block(batch.take(problems)), problems)
    return [leaf.reshape(problems.size, *leaf.shape[2:])[:size] for leaf in results]
