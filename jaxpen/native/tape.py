"""Interpret assembled instructions on a workspace with a row per value and a column per lane.

It is a few times slower than compiled kernels, but only its patterns are compiled, so
its compile time does not grow with the problem.
"""

from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .assembler import COPY, GROUP, JUMP, Instruction
from .fusion import Pattern

Workspace = Float[Array, "rows width"]
"""Booleans and integers are held as floats too."""


def _apply(pattern: Pattern, operands: Iterator[Array]) -> Array:
    return pattern.function(
        *(
            _apply(part, operands) if isinstance(part, Pattern) else next(operands).astype(part)
            for part in pattern.parts
        )
    )


def run(code: list[Instruction], workspace: Workspace) -> Workspace:
    """Execute `code` from start to end."""
    if not code:
        return workspace
    patterns = list(
        {id(line.pattern): line.pattern for line in code if line.pattern is not JUMP}.values()
    )
    opcodes = {id(pattern): i for i, pattern in enumerate(patterns)}

    def at(table: np.ndarray, line: Array) -> Array:
        return lax.dynamic_index_in_dim(
            jnp.asarray(table), line, keepdims=False, allow_negative_indices=False
        )

    def branch(pattern: Pattern, table: np.ndarray) -> Callable:
        def compute(workspace: Workspace, line: Array) -> Array:
            numbers = lax.GatherDimensionNumbers((1,), (0,), (0,))
            operands = (
                lax.gather(
                    workspace, rows, numbers, (1, workspace.shape[1]), mode="promise_in_bounds"
                )
                for rows in at(table, at(slots[1], line))
            )
            return (
                next(operands)
                if pattern is COPY
                else _apply(pattern, operands).astype(workspace.dtype)
            )

        return compute

    # Each pattern has its own table of operand rows, and `slots` says where a line is in it.
    tables: list[list] = [[] for _ in patterns]
    slots = np.zeros((3, len(code)), np.int32)
    for number, (pattern, target, sources) in enumerate(code):
        if pattern is not JUMP:
            table = tables[opcodes[id(pattern)]]
            slots[:, number] = opcodes[id(pattern)], len(table), target
            table.append(sources + sources[:1] * (GROUP - len(sources)))
    branches = [
        branch(pattern, np.array(table, np.int32).transpose(0, 2, 1)[..., None])
        for pattern, table in zip(patterns, tables, strict=True)
    ]

    def execute(carry: tuple[Array, Workspace]) -> tuple[Array, Workspace]:
        line, workspace = carry
        rows = lax.switch(at(slots[0], line), branches, workspace, line)
        return line + 1, lax.dynamic_update_slice_in_dim(
            workspace, rows, at(slots[2], line), 0, allow_negative_indices=False
        )

    # A stretch runs up to a jump. An outer loop picks the stretches, so the inner one is
    # compiled once.
    jumps = [
        (number, line.target, line.sources[0][0])
        for number, line in enumerate(code)
        if line.pattern is JUMP
    ]
    stops, tops, flags = np.array([*jumps, (len(code), len(code), 0)], np.int32).T

    def stretch(carry: tuple[Array, Workspace]) -> tuple[Array, Workspace]:
        jump = jnp.sum(stops < carry[0], dtype=jnp.int32)
        stop = at(stops, jump)
        workspace = lax.while_loop(lambda carry: carry[0] < stop, execute, carry)[1]
        return jnp.where(
            jnp.any(workspace[at(flags, jump)] != 0), at(tops, jump), stop + 1
        ), workspace

    return lax.while_loop(lambda carry: carry[0] < len(code), stretch, (jnp.int32(0), workspace))[1]
