"""A model's parameters: a dict of them by name, or the modeller's own flat vector."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.matrices import take
from ..modelling.named import Named, Names, values_of


@dataclasses.dataclass(frozen=True)
class Parameters:
    names: Names
    """Of the entries of the flat vector."""

    def by_name(self, values: np.ndarray) -> dict[str, Any]:
        """Numbers; arrays, where the labels count from zero; and otherwise `Named` vectors."""
        args: dict[str, Any] = {}
        for name, places in self.names.arrays.items():
            labels = tuple(self.names.labels[place] for place in places.ravel())
            counted = (f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(places.shape))
            if labels == (name,):
                args[name] = float(values[places])
            elif labels == tuple(counted):
                args[name] = values[places]
            else:
                args[name] = Named(values[places.ravel()], Names(labels))
        return args

    def flat(self, args: Any, dtype: Any = None) -> Float[Array, " parameters"]:
        arrays, dtype = self.names.arrays, dtype or jnp.result_type(float)
        if not isinstance(args, Mapping):
            return _vector("args", [] if args is None else args, (len(self.names.labels),), dtype)
        if set(args) != set(arrays):
            wrong = ", ".join(map(repr, sorted(set(args) ^ set(arrays))))
            raise ValueError(
                f"`args` and the model differ in {wrong}. Start from `model.args`, which has: "
                f"{', '.join(arrays) or 'no parameters'}."
            )
        if not arrays:
            return jnp.zeros(0, dtype)
        parts = [_vector(f"args[{k!r}]", args[k], own.shape, dtype) for k, own in arrays.items()]
        order = np.argsort(np.concatenate([places.ravel() for places in arrays.values()]))
        flat = jnp.concatenate(parts)
        return flat if np.all(np.diff(order) == 1) else take(flat, order)


def _vector(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """An array of this shape, but for axes of one entry, or its entries in a row."""
    array = jnp.asarray(values_of(value), dtype)
    found, wanted = ([length for length in own if length != 1] for own in (array.shape, shape))
    if found != wanted and found != [np.prod(shape)]:
        raise ValueError(f"`{name}` has shape {array.shape}, but the model needs {shape}.")
    return array.ravel()
