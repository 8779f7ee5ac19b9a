"""Many arrays as one for each dtype. An array that leaves JAX costs more than a small solve."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jaxtyping import Array, PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    structure: Any
    places: list[tuple[int, slice, tuple[int, ...]]]
    """For each leaf: its buffer, its entries there, and its shape."""


@dataclasses.dataclass
class Packed:
    buffers: list[Array]
    layout: Layout

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        (leaves, structure), places = jax.tree.flatten(tree), []
        groups: dict[Any, list[Array]] = {}
        for leaf in map(jnp.asarray, leaves):
            own = groups.setdefault(leaf.dtype, [])
            start = sum(map(len, own))
            places.append(
                (list(groups).index(leaf.dtype), slice(start, start + leaf.size), leaf.shape)
            )
            own.append(leaf.ravel())
        return cls(list(map(jnp.concatenate, groups.values())), Layout(structure, places))

    def unpacked(self) -> PyTree:
        leaves = [self.buffers[k][at].reshape(shape) for k, at, shape in self.layout.places]
        return jax.tree.unflatten(self.layout.structure, leaves)

    def tensors(self) -> list[torch.Tensor]:
        """The leaves. None is a view of another tensor, so each may be written in place."""
        if next(iter(self.buffers[0].devices())).platform != "cpu":
            buffers: list[Any] = list(map(torch.from_dlpack, self.buffers))
            return [
                buffers[k].new().set_(buffers[k], at.start, shape)
                for k, at, shape in self.layout.places
            ]
        # On the host a copy through NumPy is several times quicker than JAX's export.
        copies = list(map(np.array, self.buffers))
        return [
            torch.from_numpy(copies[k][at].reshape(shape)) for k, at, shape in self.layout.places
        ]


jax.tree_util.register_dataclass(Packed, ["buffers"], ["layout"])
