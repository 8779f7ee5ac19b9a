"""Functions of one lane, as functions of columns of lanes."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .blocks import flat, settle, shaped, stacked, unstacked
from .expand import Expander
from .graph import Graph, TooLarge
from .kernels import emit

Columns = list[Array]
"""Each scalar of a lane's state, as a vector over the lanes."""

# Compiling takes about a second for each thousand operations.
MAX_OPERATIONS = 25_000


class _Program:
    """A graph over the scalars of one lane's `inputs`, a list of shapes and dtypes."""

    def __init__(self, inputs: list, width: int):
        self.width, self._shapes = width, inputs
        self._graph = Graph(limit=8 * MAX_OPERATIONS)
        self._expander = Expander(self._graph)
        self._given = [self._expander.inputs(aval) for aval in inputs]

    def expand(
        self, function: Callable, *state: PyTree
    ) -> tuple[Callable[[list[int]], list[int]], PyTree]:
        """`function(inputs, *state)` as a map between nodes, and the shapes that it returns."""
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(self._shapes, *state)
        likes = jax.tree.leaves(state)
        return lambda nodes: flat(
            self._expander.evaluate(traced, [*self._given, *shaped(nodes, likes)])
        ), shapes

    def check_size(self, targets: list[int]) -> None:
        if "DBG" in os.environ:
            print(len(self._graph.needed(targets, lambda node: False)), len(self._graph.nodes))
        if len(self._graph.needed(targets, lambda node: False)) > MAX_OPERATIONS:
            raise TooLarge

    def load(self, blocks: list[Array]) -> dict[int, Array]:
        """The columns of the inputs, from arrays with the lane axis first."""
        columns = dict(
            zip(flat(self._given), (c for block in blocks for c in unstacked(block)), strict=True)
        )
        for nodes, value in self._expander.shared.values():
            columns.update(
                zip(
                    flat([nodes]),
                    unstacked(jnp.broadcast_to(value, (self.width, *nodes.shape))),
                    strict=True,
                )
            )
        return columns

    def results(self, targets: list[int], columns: dict[int, Array], shapes: PyTree) -> PyTree:
        """The targets as a pytree of arrays with the lane axis first."""
        rest = iter(emit(self._graph, targets, columns, self.width))
        return jax.tree.map(
            lambda aval: stacked([next(rest) for _ in range(aval.size)], aval, self.width), shapes
        )


def scalar_map(function: Callable[[list[Array]], PyTree], inputs: list, width: int) -> Callable:
    """`jax.vmap(function)` for blocks of `width` lanes. Raises `TooLarge` if it does not suit."""
    program = _Program(inputs, width)
    apply, shapes = program.expand(function)
    targets = apply([])
    program.check_size(targets)
    return lambda blocks: program.results(targets, program.load(blocks), shapes)


class ScalarMachine(_Program):
    """A state machine on a block of lanes. Raises `TooLarge` if it does not suit.

    `lane` has the methods `start(inputs)`, `step(inputs, state)`, `running(inputs, state)`
    and `finish(inputs, state)`.
    """

    def __init__(self, lane: Any, inputs: list, width: int):
        super().__init__(inputs, width)
        graph = self._graph
        start, state = self.expand(lane.start)
        first = start([])
        carry, after = settle(graph, first, self.expand(lane.step, state)[0], 0)
        running = self.expand(lane.running, state)[0]
        finish, self.result_shapes = self.expand(lane.finish, state)
        self._idle = graph.add("input", (), np.dtype(bool), None)
        refilled = [
            graph.op("select_n", self._idle, old, new)
            for old, new in zip(carry, first, strict=True)
        ]

        changing = [i for i, node in enumerate(carry) if node not in graph.values]
        self._state = [carry[i] for i in changing]
        self._refill = [refilled[i] for i in changing] + running(refilled)
        self._step = [after[i] for i in changing] + running(after)
        self._finish = finish(carry)
        self.check_size(self._refill + self._step + self._finish)

    def blank(self) -> Columns:
        return [jnp.zeros(self.width, self._graph.nodes[node].dtype) for node in self._state]

    def _with_state(self, inputs: dict[int, Array], state: Columns) -> dict[int, Array]:
        return inputs | dict(zip(self._state, state, strict=True))

    def refill(
        self, inputs: dict[int, Array], state: Columns, idle: Array
    ) -> tuple[Columns, Bool[Array, " width"]]:
        columns = self._with_state(inputs, state) | {self._idle: idle}
        *state, running = emit(self._graph, self._refill, columns, self.width)
        return state, running

    def step(
        self, inputs: dict[int, Array], state: Columns
    ) -> tuple[Columns, Bool[Array, " width"]]:
        *state, running = emit(self._graph, self._step, self._with_state(inputs, state), self.width)
        return state, running

    def finish(self, inputs: dict[int, Array], state: Columns) -> PyTree:
        return self.results(self._finish, self._with_state(inputs, state), self.result_shapes)
