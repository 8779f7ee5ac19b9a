"""Loops and branches that also type-check inside `shard_map`.

There, a carry that starts as a constant must be marked as varying between devices.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .trees import select

Carry = TypeVar("Carry")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_like(tree: Carry, other: PyTree) -> Carry:
    """`tree`, varying over each manual mesh axis that a leaf of `other` varies over."""
    if not in_shard_map():
        return tree
    # Selecting between equal values changes only the type, and XLA removes it.
    flag = jnp.stack(
        [jnp.any(leaf == leaf) for leaf in jax.tree.leaves(eqx.filter(other, eqx.is_array))]
    ).any()
    return jax.tree.map(
        lambda leaf: jnp.where(flag, leaf, leaf) if eqx.is_array(leaf) else leaf, tree
    )


def while_loop(
    going: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry, like: PyTree = ()
) -> Carry:
    """`lax.while_loop`. `like` holds varying inputs if `start` has none."""
    start = varying_like(start, (start, like))
    return jax.lax.while_loop(going, lambda carry: varying_like(body(carry), carry), start)


def when(condition: Any, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`compute()` if `condition` holds."""
    if in_shard_map() and otherwise is not None:
        # There, JAX cannot yet `vmap` a branch that reads a constant.
        return select(condition, compute(), otherwise)
    return jax.lax.cond(condition, compute, lambda: otherwise)
