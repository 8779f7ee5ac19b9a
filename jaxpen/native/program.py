"""Functions of one lane, as graphs over its scalars."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .blocks import Loop, flat, settle, shaped
from .expand import Expander
from .graph import Graph

# Beyond this, expanding takes longer than it saves, and dense libraries are as fast.
_MAX_NODES = 250_000


class Program:
    """A graph over the scalars of one lane's `inputs`, a list of shapes and dtypes.

    `state` are nodes that persist between calls. `refill` and `step` are their next values,
    each followed by whether the lane is running. `results` fill `result_shapes`.
    """

    def __init__(self, inputs: list):
        self.graph, self._shapes = Graph(limit=_MAX_NODES), inputs
        self._expander = Expander(self.graph)
        self._given = [self._expander.inputs(aval) for aval in inputs]
        self.inputs, self.shared = flat(self._given), self._expander.shared
        self.idle = self.graph.add("input", (), np.dtype(bool), None)
        self.state: list[int] = []
        self.refill: list[int] = []
        self.step: list[int] = []
        self.results: list[int] = []
        self.result_shapes: PyTree = None

    def _expand(
        self, function: Callable, *state: PyTree
    ) -> tuple[Callable[[list[int]], list[int]], PyTree]:
        """`function(inputs, *state)` as a map between nodes, and the shapes that it returns."""
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(self._shapes, *state)
        likes = jax.tree.leaves(state)
        return lambda nodes: flat(
            self._expander.evaluate(traced, [*self._given, *shaped(nodes, likes)])
        ), shapes

    @classmethod
    def of_function(cls, function: Callable, inputs: list) -> "Program":
        program = cls(inputs)
        apply, program.result_shapes = program._expand(function)
        program.results = apply([])
        return program

    @classmethod
    def of_machine(cls, lane: Any, inputs: list) -> "Program":
        """`lane` has `start(inputs)`, and `step`, `running` and `finish` of `(inputs, state)`."""
        program = cls(inputs)
        graph = program.graph
        start, state = program._expand(lane.start)
        first = start([])
        carry, after = settle(graph, first, program._expand(lane.step, state)[0], 0)
        running = program._expand(lane.running, state)[0]
        finish, program.result_shapes = program._expand(lane.finish, state)
        refilled = [
            graph.op("select_n", program.idle, old, new)
            for old, new in zip(carry, first, strict=True)
        ]
        changing = [i for i, node in enumerate(carry) if node not in graph.values]
        program.state = [carry[i] for i in changing]
        program.refill = [refilled[i] for i in changing] + running(refilled)
        program.step = [after[i] for i in changing] + running(after)
        program.results = finish(carry)
        return program

    def operations(self) -> list[int]:
        """Every node that is computed, those inside loops too."""
        found: dict[int, None] = {}
        targets = self.refill + self.step + self.results
        while targets:
            new = self.graph.needed(targets, found.__contains__)
            found.update(dict.fromkeys(new))
            payloads = (self.graph.nodes[node].payload for node in new)
            targets = [node for loop in payloads if isinstance(loop, Loop) for node in loop.after]
        return list(found)
