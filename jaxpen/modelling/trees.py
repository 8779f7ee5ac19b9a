"""Pytrees to flat vectors and back."""

import dataclasses
import math
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .named import is_named, stem


def is_number(value: Any) -> bool:
    """Whether `value` is a Python number or a scalar array."""
    return isinstance(value, int | float) or (eqx.is_array(value) and value.ndim == 0)


def _list_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a rectangular list of numbers; None for anything else."""
    if is_number(value):
        return ()
    if not isinstance(value, list) or not value:
        return None
    first = _list_shape(value[0])
    if first is None or any(_list_shape(item) != first for item in value[1:]):
        return None
    return (len(value), *first)


def join_lists(tree: PyTree) -> PyTree:
    """Turn each Python list of numbers into one array."""

    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and _list_shape(node) is not None

    def join(node: Any) -> Any:
        if not is_vector(node):
            return node
        if any(eqx.is_array(item) for item in jax.tree.leaves(node)):
            return jnp.asarray(node)
        return np.asarray(node)

    return jax.tree.map(join, tree, is_leaf=is_vector)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Setting:
    """A leaf of `x` that is no variable, such as a network's activation. It has no leaves."""

    value: Any


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array(leaf) or (isinstance(leaf, numbers.Number) and not isinstance(leaf, bool))


def sealed(tree: PyTree) -> PyTree:
    """`tree` with each leaf that is not a number as a `Setting`.

    A module that has such leaves is filtered as Equinox does, so its Python numbers are too.
    """

    def seal(node: Any) -> Any:
        if not isinstance(node, eqx.Module):
            return node if _is_numeric(node) else Setting(node)
        if all(map(_is_numeric, jax.tree.leaves(node))):
            return node
        return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else Setting(leaf), node)

    return jax.tree.map(seal, tree, is_leaf=lambda node: isinstance(node, eqx.Module))


def unsealed(tree: PyTree, keep: bool = True) -> PyTree:
    """`tree` with each setting as it was given, or as None."""

    def is_setting(node: Any) -> bool:
        return isinstance(node, Setting)

    def opened(node: Any) -> Any:
        return (node.value if keep else None) if is_setting(node) else node

    return jax.tree.map(opened, tree, is_leaf=is_setting)


def start_arrays(x0: PyTree) -> PyTree:
    """`x0` with an array at every leaf, and its settings sealed."""

    def convert(path: Any, leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if not jnp.issubdtype(array.dtype, jnp.number) or jnp.iscomplexobj(array):
            raise TypeError(f"`x0{jax.tree_util.keystr(path)}` must be real numbers, not {leaf!r}.")
        return array

    x0 = join_lists(x0)
    variables = sealed(x0)
    return jax.tree.map_with_path(convert, variables if jax.tree.leaves(variables) else x0)


def argument_arrays(args: PyTree, dtype: np.dtype, integers: bool) -> PyTree:
    """`args` with Python numbers as arrays, so that new values compile nothing."""

    def floats(leaf: Any) -> Any:
        return np.asarray(leaf, dtype) if type(leaf) is float else leaf

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, eqx.Module):
            return leaf  # A module's Python numbers are its settings.
        if isinstance(leaf, list):
            return join_lists(jax.tree.map(floats, leaf)) if integers or _has_float(leaf) else leaf
        return np.asarray(leaf) if integers and type(leaf) is int else floats(leaf)

    def is_whole(node: Any) -> bool:
        vector = isinstance(node, list) and all(map(is_number, jax.tree.leaves(node)))
        return isinstance(node, eqx.Module) or (vector and eqx.is_array(join_lists(node)))

    return jax.tree.map(convert, args, is_leaf=is_whole)


def _has_float(values: list) -> bool:
    return any(not isinstance(value, int) for value in jax.tree.leaves(values))


def is_float(leaf: Any) -> bool:
    """Whether `leaf` is an array of floating-point numbers."""
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def working_dtype(x0: PyTree, args: PyTree) -> np.dtype:
    """The precision of `x0`, or failing that of `args`, or JAX's default.

    Python numbers have no precision of their own, so they do not count.
    """
    for tree in (x0, args):
        typed = [
            jax.dtypes.canonicalize_dtype(leaf.dtype)
            for leaf in jax.tree.leaves(tree)
            if is_float(leaf) and not jax.typeof(leaf).weak_type
        ]
        if typed:
            widest = max(typed, key=lambda dtype: dtype.itemsize)
            if widest.itemsize < 4:
                raise TypeError(f"jaxpen solves in float32 or float64, not {widest}.")
            return widest
    return jnp.result_type(float)


def flatten(tree: PyTree, dtype: DTypeLike) -> Float[Array, " size"]:
    """All the leaves, end to end."""
    leaves = [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and leaf shapes of a pytree."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def restore(self, flat: Float[Array, "*batch size"]) -> PyTree:
        """Undo `flatten` on the last axis."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def named_entries(tree: PyTree, root: str, batch_axes: int = 0) -> dict[str, np.ndarray]:
    """Each scalar entry of `tree` on the host, by a name like `stress[3]` or `w`.

    `root` names entries that no dict key or attribute names.
    """
    entries = {}
    for path, leaf in jax.tree.leaves_with_path(sealed(tree), is_named):
        name = ""
        for step in path:
            if isinstance(step, jax.tree_util.SequenceKey):
                name = f"{name or root}[{step.idx}]"
            else:
                key = jax.tree_util.keystr((step,), simple=True)
                name = f"{name}.{key}" if name else key
        values = np.asarray(leaf)
        if is_named(leaf):
            for place, label in enumerate(leaf.names.labels):
                own = label if name in ("", stem(label)) else f"{name}.{label}"
                entries[own] = values[..., place]
            continue
        for index in np.ndindex(values.shape[batch_axes:]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            entries[(name or root) + suffix] = values[(..., *index)]
    return entries
