"""Run a batch through a block of lanes, refilling lanes from a queue as they finish."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..native import Program
from ..native.loops import select, while_loop
from ..results.solution import Solution
from ..sensitivity.batching import Batch, array_width, fastest
from .driver import Driver, Lane


class _LaneFunctions:
    """The driver's methods, as functions of the leaves that differ between lanes."""

    def __init__(self, driver: Driver, cases: Batch):
        self._driver, self._cases = driver, cases
        # Both kinds of machine then share one trace of the step.
        self.step = jax.jit(self._step)

    def start(self, own: list[Array]) -> Lane:
        return self._driver.start(self._cases.lane(own))

    def running(self, own: list[Array], lane: Lane) -> Bool[Array, ""]:
        return lane.running

    def finish(self, own: list[Array], lane: Lane) -> Solution:
        return self._driver.finish(lane)

    def _step(self, own: list[Array], lane: Lane) -> Lane:
        after = self._driver.step(self._cases.lane(own), lane)
        # Only what is reported must stand still once a lane has finished.
        report, history = select(
            lane.running, (after.state.report, after.history), (lane.state.report, lane.history)
        )
        return Lane(after.state._replace(report=report), history)


class _ArrayMachine:
    """What the scalar machines do, by `jax.vmap`: for any size and any device."""

    idle_share = 0.25

    def __init__(self, lane: _LaneFunctions, inputs: list, width: int):
        self.width, self._lane = width, lane
        self._state = jax.eval_shape(lane.start, inputs)
        self.result_shapes = jax.eval_shape(lambda own: lane.finish(own, lane.start(own)), inputs)

    def load(self, blocks: list[Array]) -> list[Array]:
        return blocks

    def blank(self) -> Lane:
        return _zeros(self._state, self.width)

    def refill(self, own: list[Array], lanes: Lane, idle: Array) -> tuple[Lane, Array]:
        lanes = jax.vmap(lambda own, lane, idle: select(idle, self._lane.start(own), lane))(
            own, lanes, idle
        )
        return lanes, lanes.running

    def step(self, own: list[Array], lanes: Lane) -> tuple[Lane, Array]:
        lanes = jax.vmap(self._lane.step)(own, lanes)
        return lanes, lanes.running

    def finish(self, own: list[Array], lanes: Lane) -> Solution:
        return jax.vmap(self._lane.finish)(own, lanes)


def _zeros(shapes: Any, size: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)


class _Queue(NamedTuple):
    lanes: Any
    problem: Int[Array, " width"]
    """Which problem each lane holds; past the end of the batch once the queue is empty."""
    idle: Bool[Array, " width"]
    taken: Int[Array, ""]
    solutions: Solution


def _drain(machine: Any, cases: Batch) -> Solution:
    size, width = cases.size, machine.width

    def serve(queue: _Queue) -> _Queue:
        place = queue.taken + jnp.cumsum(queue.idle, dtype=jnp.int32)
        problem, taken = jnp.where(queue.idle, place - 1, queue.problem), place[-1]
        own = machine.load(cases.take(problem))
        enough = jnp.where(taken < size, int((1 - machine.idle_share) * width), 0)
        lanes, running = while_loop(
            lambda carry: jnp.sum(carry[1] & (problem < size), dtype=jnp.int32) > enough,
            lambda carry: machine.step(own, carry[0]),
            machine.refill(own, queue.lanes, queue.idle),
        )
        # Lanes still running are written too, and overwritten when they finish.
        solutions = jax.tree.map(
            lambda whole, block: whole.at[problem].set(block, mode="drop", unique_indices=True),
            queue.solutions,
            machine.finish(own, lanes),
        )
        return _Queue(lanes, problem, ~running | (problem >= size), taken, solutions)

    def unfinished(queue: _Queue) -> Bool[Array, ""]:
        return (queue.taken < size) | ~jnp.all(queue.idle)

    none = jnp.zeros(width, jnp.int32)
    queue = _Queue(machine.blank(), none, none == 0, none[0], _zeros(machine.result_shapes, size))
    return while_loop(unfinished, serve, queue, like=cases.tree).solutions


def run_batch(driver: Driver, cases: Batch) -> Solution:
    """`vmap(driver.run)`, in working memory that does not grow with the batch."""
    width = array_width(driver.form, cases.size, driver.solver.stores_matrices())
    if driver.verbose or width == 1:
        return jax.lax.map(lambda own: driver.run(cases.lane(own)), cases.own())
    lane, inputs = _LaneFunctions(driver, cases), cases.lane_shapes()

    def portable() -> Solution:
        return _drain(_ArrayMachine(lane, [leaf[0] for leaf in cases.own()], width), cases)

    if driver.history:
        return portable()
    return fastest(
        driver.form,
        cases.size,
        lambda: Program.of_machine(lane, inputs),
        lambda machine: _drain(machine, cases),
        portable,
    )
