"""Loops, branches and linear solves that also type-check inside `shard_map`.

There, a carry that starts as a constant must be marked as varying between devices.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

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


def symmetric_solve(
    product: Callable[[Array], Array], solve: Callable[[Array], Array], right: Array
) -> Array:
    """`solve(right)`, differentiated and transposed as the inverse of `product`."""
    if in_shard_map():
        product, solve = (_with_varying_closure(function, right) for function in (product, solve))
    return jax.lax.custom_linear_solve(product, right, lambda _, b: solve(b), symmetric=True)


def _with_varying_closure(function: Callable[[Array], Array], like: Array) -> Callable:
    """The same function, closing only over values that vary as `like` does.

    `custom_linear_solve` marks every such value as varying after it has traced the function,
    which then rejects them. So shared values go in as varying, and are made shared again inside.
    """
    # Under `jit`, constants are not closed over.
    traced = jax.make_jaxpr(jax.jit(function))(like)
    missing = [tuple(sorted(_axes(like) - _axes(value))) for value in traced.consts]
    lifted = [
        jax.lax.pcast(value, axes, to="varying") if axes else value
        for value, axes in zip(traced.consts, missing, strict=True)
    ]

    def shared(value: Array, axes: tuple) -> Array:
        if not axes:
            return value
        first = jnp.where(jax.lax.axis_index(axes) == 0, value, jnp.zeros_like(value))
        return jax.lax.psum(first, axes).astype(value.dtype)

    return lambda x: jax.core.eval_jaxpr(traced.jaxpr, list(map(shared, lifted, missing)), x)[0]


def _axes(value: Array) -> frozenset:
    return jax.typeof(value).manual_axis_type.varying


def select(condition: Any, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)
