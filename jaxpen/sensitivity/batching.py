"""Batches of lanes, and the one place that chooses how to run them."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ..modelling.model import Form
from ..native import KernelMachine, Program, TapeMachine, TooLarge, kernels_work
from ..native.loops import in_shard_map

Result = TypeVar("Result")

_FEWEST_LANES = 64
_MOST_VARIABLES = 150
# Kernels take about two seconds to compile for each thousand operations.
_KERNEL_OPERATIONS = 3000


@dataclasses.dataclass(frozen=True)
class Batch:
    """A pytree in which the leaves marked `mapped` have one entry per problem."""

    tree: PyTree
    mapped: tuple[bool, ...]
    size: int

    def own(self) -> list[Array]:
        """The mapped leaves."""
        return [
            leaf for leaf, own in zip(jax.tree.leaves(self.tree), self.mapped, strict=True) if own
        ]

    def lane_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in self.own()]

    def take(self, problems: Int[Array, " width"]) -> list[Array]:
        """The mapped leaves of some problems. Numbers past the end repeat the last."""
        return [jnp.take(leaf, problems, 0, mode="clip") for leaf in self.own()]

    def lane(self, own: list[Array]) -> PyTree:
        """The tree with `own` in place of the mapped leaves."""
        leaves, structure = jax.tree.flatten(self.tree)
        rest = iter(own)
        pairs = zip(leaves, self.mapped, strict=True)
        return jax.tree.unflatten(structure, [next(rest) if own else leaf for leaf, own in pairs])


def array_width(form: Form, size: int, stores_matrices: bool = True) -> int:
    """How many lanes `vmap` runs together: a CPU's cache full, or an accelerator's worth."""
    n, m = form.x.size, form.ineq.size + form.eq.size
    lane_bytes = (n if stores_matrices else 16) * (n + m) * form.dtype.itemsize
    budget, most = (2**18, 64) if jax.default_backend() == "cpu" else (2**27, 2**16)
    return max(min(budget // lane_bytes, most, size), 1)


def _scalar_machine(program: Program, form: Form, size: int) -> KernelMachine | TapeMachine:
    per_line = 64 // form.dtype.itemsize
    if len(program.operations()) > _KERNEL_OPERATIONS or not kernels_work():
        return TapeMachine(program, per_line * min(32, size // 32), form.dtype)
    # An odd number of cache lines per column keeps columns from evicting each other.
    return KernelMachine(program, per_line * min(25, size // 32 | 1))


def fastest(
    form: Form,
    size: int,
    expand: Callable[[], Program],
    run: Callable[[Any], Result],
    portable: Callable[[], Result],
) -> Result:
    """`run` a scalar machine for the program where that pays, and else plain array operations."""
    on_cpu = jax.default_backend() == "cpu" and not in_shard_map()
    if not on_cpu or size < _FEWEST_LANES or form.x.size > _MOST_VARIABLES:
        return portable()
    try:
        machine = _scalar_machine(expand(), form, size)
    except TooLarge:
        return portable()
    # Kernels are right only on the CPU, and the program may be exported elsewhere.
    return jax.lax.platform_dependent(cpu=lambda: run(machine), default=portable)


def map_blocks(on_block: Callable[[list[Array]], PyTree], batch: Batch, width: int) -> PyTree:
    """Apply a function of a block's mapped leaves to the whole batch."""
    if batch.size == width:
        return on_block(batch.own())
    count = -(-batch.size // width)
    padding = count * width - batch.size
    blocks = [
        jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, 0)]).reshape(
            count, width, *leaf.shape[1:]
        )
        for leaf in batch.own()
    ]
    results = jax.lax.map(on_block, blocks)
    return jax.tree.map(
        lambda leaf: leaf.reshape(count * width, *leaf.shape[2:])[: batch.size], results
    )


def map_fast(
    function: Callable[[PyTree], PyTree], batch: Batch, form: Form, stores_matrices: bool
) -> PyTree:
    """`function` on each lane of the batch. The result cannot be differentiated."""

    def on_lane(own: list[Array]) -> Any:
        return function(batch.lane(own))

    def run(machine: Any) -> PyTree:
        return map_blocks(
            lambda own: machine.finish(machine.load(own), machine.blank()), batch, machine.width
        )

    width = array_width(form, batch.size, stores_matrices)
    return fastest(
        form,
        batch.size,
        lambda: Program.of_function(on_lane, batch.lane_shapes()),
        run,
        lambda: map_blocks(jax.vmap(on_lane), batch, width),
    )
