"""Primitives that only move entries about, applied to arrays of node numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np

Numbers = np.ndarray


def _broadcast(array: Numbers, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Numbers:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new_axes), shape)


def _reshape(array: Numbers, *, new_sizes: tuple, dimensions: tuple | None, **_: Any) -> Numbers:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _slice(
    array: Numbers, *, start_indices: tuple, limit_indices: tuple, strides: Any, **_: Any
) -> Numbers:
    window: Any = *map(slice, start_indices, limit_indices, strides or [1] * array.ndim), ...
    return array[window]


def _pad(array: Numbers, fill: Numbers, *, padding_config: tuple) -> Numbers:
    for axis, (before, after, between) in enumerate(padding_config):
        size = array.shape[axis]
        places = before + np.arange(size) * (between + 1)
        length = before + after + size + max(size - 1, 0) * between
        kept = (places >= 0) & (places < length)
        source = np.moveaxis(array, axis, 0)
        padded = np.full((length, *source.shape[1:]), fill, np.int64)
        padded[places[kept]] = source[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "squeeze": lambda array, *, dimensions: array.squeeze(dimensions),
    "transpose": lambda array, *, permutation: array.transpose(permutation),
    "rev": lambda array, *, dimensions: np.flip(array, dimensions),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda array, *, axis: list(np.moveaxis(array, axis, 0)),
    "split": lambda array, *, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "tile": lambda array, *, reps: np.tile(array, reps),
}
MOVES |= dict.fromkeys(
    (
        "copy",
        "stop_gradient",
        "pvary",
        "name",
        "stage",
        "device_put",
        "optimization_barrier",
        "reshard",
        "sharding_constraint",
    ),
    lambda *arrays, **_: list(arrays),
)
