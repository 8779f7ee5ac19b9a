"""The two ways to run a `Program` on a block of lanes.

Both have the same methods. `load` takes arrays with the lane axis first, and gives what the
others take as `inputs`; `refill` restarts the idle lanes; `finish` gives the results.
Refilling has a cost, so it should wait until `idle_share` of the lanes are idle.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from . import tape
from .assembler import Assembler, rounded
from .blocks import flat, stacked, unstacked
from .graph import TooLarge
from .kernels import emit
from .program import Program

Columns = list[Array]


def _shared_inputs(program: Program) -> list[int]:
    return flat([nodes for nodes, _ in program.shared.values()])


def _with_shared(program: Program, blocks: list[Array], width: int) -> list[Array]:
    return blocks + [
        jnp.broadcast_to(value, (width, *nodes.shape)) for nodes, value in program.shared.values()
    ]


class KernelMachine:
    """Compiled loops over the lanes, on a separate array for each scalar."""

    idle_share = 0.3

    def __init__(self, program: Program, width: int):
        self._program, self.width, self.result_shapes = program, width, program.result_shapes

    def load(self, blocks: list[Array]) -> dict[int, Array]:
        columns = [
            column
            for block in _with_shared(self._program, blocks, self.width)
            for column in unstacked(block)
        ]
        return dict(zip(self._program.inputs + _shared_inputs(self._program), columns, strict=True))

    def blank(self) -> Columns:
        return [
            jnp.zeros(self.width, self._program.graph.nodes[node].dtype)
            for node in self._program.state
        ]

    def _emit(self, targets: list[int], inputs: dict[int, Array], state: Columns) -> Columns:
        return emit(
            self._program.graph,
            targets,
            inputs | dict(zip(self._program.state, state, strict=True)),
            self.width,
        )

    def refill(
        self, inputs: dict[int, Array], state: Columns, idle: Array
    ) -> tuple[Columns, Array]:
        *state, running = self._emit(
            self._program.refill, inputs | {self._program.idle: idle}, state
        )
        return state, running

    def step(self, inputs: dict[int, Array], state: Columns) -> tuple[Columns, Array]:
        *state, running = self._emit(self._program.step, inputs, state)
        return state, running

    def finish(self, inputs: dict[int, Array], state: Columns) -> PyTree:
        rest = iter(self._emit(self._program.results, inputs, state))
        return jax.tree.map(
            lambda aval: stacked([next(rest) for _ in range(aval.size)], aval, self.width),
            self.result_shapes,
        )


class TapeMachine:
    """An interpreter, on one workspace whose rows are constants, inputs, state and scratch."""

    idle_share = 0.1

    def __init__(self, program: Program, width: int, dtype: np.dtype):
        self._program = program
        self.width = width
        self.result_shapes = program.result_shapes
        self._dtype = dtype
        graph, operations = program.graph, program.operations()
        # Every value must survive being stored as `dtype`; counters and flags do.
        if not {graph.nodes[node].dtype for node in operations} <= {
            None,
            dtype,
            *map(np.dtype, (bool, np.int32, np.int64)),
        }:
            raise TooLarge
        constants = list(graph.values)
        self._constants = np.array([graph.values[node] for node in constants], dtype)
        given = [*constants, *program.inputs, *_shared_inputs(program), program.idle]
        self._state = rounded(len(given))
        rows = {node: row for row, node in enumerate(given)} | {
            node: self._state + i for i, node in enumerate(program.state)
        }
        scratch = self._state + rounded(len(program.state) + 1)
        self._refill, self._step, self._finish = (Assembler(graph, rows, scratch) for _ in range(3))
        self._refill.assign(program.refill, self._state)
        self._step.assign(program.step, self._state)
        self._results = self._finish.locate(program.results)
        self._height = max(part.height for part in (self._refill, self._step, self._finish))

    def load(self, blocks: list[Array]) -> Array:
        blocks = _with_shared(self._program, blocks, self.width)
        return jnp.concatenate(
            [block.reshape(self.width, -1).T.astype(self._dtype) for block in blocks if block.size]
        )

    def blank(self) -> Array:
        workspace = jnp.zeros((self._height, self.width), self._dtype)
        return workspace.at[: len(self._constants)].set(self._constants[:, None])

    def _given(self, workspace: Array, rows: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(workspace, rows, len(self._constants), 0)

    def _advance(self, part: Assembler, workspace: Array) -> tuple[Array, Array]:
        workspace = tape.run(part.code, workspace)
        return workspace, workspace[self._state + len(self._program.state)] != 0

    def refill(self, inputs: Array, workspace: Array, idle: Array) -> tuple[Array, Array]:
        return self._advance(
            self._refill, self._given(workspace, jnp.vstack([inputs, idle.astype(self._dtype)]))
        )

    def step(self, inputs: Array, workspace: Array) -> tuple[Array, Array]:
        return self._advance(self._step, workspace)

    def finish(self, inputs: Array, workspace: Array) -> PyTree:
        if not self._program.state:
            workspace = self._given(workspace, inputs)
        workspace, rest = tape.run(self._finish.code, workspace), iter(self._results)

        def read(aval: jax.ShapeDtypeStruct) -> Array:
            rows = np.fromiter(rest, np.int32, aval.size)
            return workspace[rows].T.astype(aval.dtype).reshape(self.width, *aval.shape)

        return jax.tree.map(read, self.result_shapes)
