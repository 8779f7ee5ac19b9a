"""Arrays whose entries have numbers, by which any of them are read together."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..linalg.matrices import take


class Pool:
    """The arrays computed so far, and where in them each numbered entry is."""

    def __init__(self, count: int):
        self._arrays: list[Any] = []
        self._array, self._place = np.zeros((2, count), int)

    def keep(self, entries: np.ndarray, array: Any) -> None:
        """NumPy arrays are constants, and must be kept before any other."""
        self._array[entries] = len(self._arrays)
        self._place[entries] = np.arange(entries.size).reshape(entries.shape)
        self._arrays.append(array)

    def fetch(self, entries: np.ndarray, dtype: Any) -> Any:
        """An array of the entries' shape. It is NumPy's if all are constants."""
        numbers, which = np.unique(self._array[entries].ravel(), return_inverse=True)
        arrays, places = [self._arrays[number] for number in numbers], self._place[entries].ravel()
        known = sum(isinstance(array, np.ndarray) for array in arrays)
        constant = which < known
        constants = np.zeros(entries.size, dtype)
        for k in range(known):
            constants[which == k] = arrays[k].ravel()[places[which == k]]
        if known == len(arrays):
            return constants.reshape(entries.shape)
        starts = np.cumsum([constant.sum(), *(array.size for array in arrays[known:])])
        places = np.where(
            constant, np.cumsum(constant) - 1, starts[(which - known).clip(0)] + places
        )
        parts = [constants[constant]] * bool(known) + [a.ravel() for a in arrays[known:]]
        flat = jnp.concatenate(parts)
        if np.all(np.diff(places) == 1):
            return flat[places[0] : places[-1] + 1].reshape(entries.shape)
        return take(flat, places).reshape(entries.shape)
