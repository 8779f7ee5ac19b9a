"""Batches of lanes, and the one place that chooses how to run them."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .lanes import TooLarge, scalar_map
from .model import Form

Result = TypeVar("Result")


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


def scalar_width(form: Form, size: int) -> int:
    """How many lanes a kernel loops over."""
    if "WIDTH" in os.environ:
        return int(os.environ["WIDTH"])
    # An odd number of cache lines per column keeps columns from evicting each other.
    lines = 17 if form.x.size + form.ineq.size + form.eq.size <= 16 else 5
    return 64 // form.dtype.itemsize * min(lines, size // 16 | 1)


def fastest(
    form: Form,
    size: int,
    scalar: Callable[[int], Callable[[], Result]],
    portable: Callable[[], Result],
) -> Result:
    """Run with scalar kernels where they pay, and with plain array operations elsewhere.

    `scalar(width)` prepares the first way, or raises `TooLarge`.
    """
    suits = (
        jax.default_backend() == "cpu"
        and size >= 64
        and form.x.size <= 150
        and not jax.sharding.get_abstract_mesh().manual_axes
    )
    if not suits:
        return portable()
    try:
        run = scalar(scalar_width(form, size))
    except TooLarge:
        return portable()
    # The kernels are right only on the CPU, and the program may be exported elsewhere.
    return jax.lax.platform_dependent(cpu=run, default=portable)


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

    def scalar(width: int) -> Callable[[], PyTree]:
        on_block = scalar_map(on_lane, batch.lane_shapes(), width)
        return lambda: map_blocks(on_block, batch, width)

    width = array_width(form, batch.size, stores_matrices)
    return fastest(form, batch.size, scalar, lambda: map_blocks(jax.vmap(on_lane), batch, width))
