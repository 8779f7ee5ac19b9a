"""Loops and branches that also type-check inside `shard_map`.

There, a carry that starts as a constant must be marked as varying between devices.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

Carry = TypeVar("Carry")


def varying_like(tree: Carry, other: PyTree) -> Carry:
    """`tree`, varying over each manual mesh axis that a leaf of `other` varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    # Selecting between equal values changes only the type, and XLA removes it.
    flag = jnp.stack([jnp.any(leaf == leaf) for leaf in jax.tree.leaves(other)]).any()
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), tree)


def while_loop(
    going: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry, like: PyTree = ()
) -> Carry:
    """`lax.while_loop`. `like` holds varying inputs if `start` has none."""
    start = varying_like(start, (start, like))
    return jax.lax.while_loop(going, lambda carry: varying_like(body(carry), carry), start)


def when(condition: Any, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`compute()` if `condition` holds. A batch skips it when no lane needs it."""
    otherwise = varying_like(otherwise, (otherwise, condition))
    return jax.lax.cond(condition, lambda: varying_like(compute(), otherwise), lambda: otherwise)
