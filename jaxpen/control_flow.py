"""Loops and branches that also type-check inside `shard_map`.

There, a carry that starts as a constant must be marked as varying between devices.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

Carry = TypeVar("Carry")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> frozenset:
    """The mesh axes over which some leaf varies."""
    if not in_shard_map():
        return frozenset()
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def vary(value: Any, axes: frozenset) -> Any:
    missing = tuple(sorted(axes - varying_axes(value), key=str))
    return jax.lax.pcast(jnp.asarray(value), missing, to="varying") if missing else value


def varying_like(tree: Carry, other: PyTree) -> Carry:
    """`tree`, varying over each mesh axis that a leaf of `other` varies over."""
    if not (axes := varying_axes(other)):
        return tree
    return jax.tree.map(lambda leaf: vary(leaf, axes) if eqx.is_array(leaf) else leaf, tree)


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


def seldom(condition: Any, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`when`, as a loop of at most one turn. Under `vmap` it is skipped unless some lane needs it,
    where a branch always runs. It has no reverse derivative.
    """
    if in_shard_map():
        return when(condition, compute, otherwise)
    start = condition, otherwise
    return jax.lax.while_loop(lambda carry: carry[0], lambda _: (False, compute()), start)[1]


def select(condition: Any, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` on every leaf."""

    def of_leaves(a: Any, b: Any) -> Any:
        if a is b:
            return a
        # `lax.select` takes half as long to trace.
        plain = np.shape(condition) == () and jax.typeof(a) == jax.typeof(b) and not in_shard_map()
        return (jax.lax.select if plain else jnp.where)(condition, a, b)

    return jax.tree.map(of_leaves, chosen, otherwise)
