"""A vector whose entries have a modeller's names."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_INDEX = re.compile(r"\[([^\]]*)\]")


def stem(label: str) -> str:
    """A label without its indices: `unit.flow` for `unit[2].flow[a,b]`."""
    return _INDEX.sub("", label)


@dataclasses.dataclass(frozen=True)
class Names:
    """A distinct label for each entry. Those with one stem make an array."""

    labels: tuple[str, ...]

    @classmethod
    def of(cls, labels: Iterable[str]) -> "Names":
        """A label that is repeated gains an index."""
        labels = list(labels)
        counts, seen = collections.Counter(labels), collections.Counter[str]()
        for k, label in enumerate(labels):
            if counts[label] > 1:
                labels[k] = f"{label}[{seen[label]}]"
                seen[label] += 1
        return cls(tuple(labels))

    @functools.cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """By stem, the places of the entries: an axis for each index if they fill a grid."""
        members = collections.defaultdict(list)
        for place, label in enumerate(self.labels):
            members[stem(label)].append(place)
        return {name: self._arranged(places) for name, places in members.items()}

    def _arranged(self, places: list[int]) -> np.ndarray:
        indices = [
            [key for keys in _INDEX.findall(self.labels[place]) for key in keys.split(",")]
            for place in places
        ]
        if len(set(map(len, indices))) > 1:
            return np.array(places)
        ranks = [_ranks(axis) for axis in zip(*indices, strict=True)]
        shape = [max(axis) + 1 for axis in ranks]
        ordered = np.array(places)[np.lexsort(ranks[::-1]) if ranks else slice(None)]
        return ordered.reshape(shape) if math.prod(shape) == len(places) else ordered

    @functools.cached_property
    def _places(self) -> dict[str, Any]:
        return {label: place for place, label in enumerate(self.labels)} | self.arrays

    def places(self, name: str) -> Any:
        if name not in self._places:
            raise KeyError(f"There is no {name!r}. The names are: {', '.join(self.arrays)[:500]}.")
        return self._places[name]

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.labels)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Names({', '.join(self.arrays)[:200]})"


def _ranks(keys: tuple[str, ...]) -> list[int]:
    """Numbers go in rising order, and other keys in the order of their first appearance."""
    try:
        distinct = sorted(dict.fromkeys(keys), key=float)
    except ValueError:
        distinct = list(dict.fromkeys(keys))
    rank = {key: k for k, key in enumerate(distinct)}
    return [rank[key] for key in keys]


def _operator(name: str) -> Callable:
    return lambda self, *others: getattr(self.values, name)(*map(values_of, others))


@functools.partial(jax.tree_util.register_dataclass, data_fields=["values"], meta_fields=["names"])
@dataclasses.dataclass(frozen=True, eq=False)
class Named:
    """A pytree of one array, whose last axis can be read by name.

    `x["flow"]` is all the entries of that name, and `x["flow[a,b]"]` is one. Any other index,
    and arithmetic, act on `values`.
    """

    values: Any
    names: Names

    def keys(self) -> list[str]:
        return list(self.names.arrays)

    def __getitem__(self, key: Any) -> Any:
        return self.values[(..., self.names.places(key)) if isinstance(key, str) else key]

    def __contains__(self, name: str) -> bool:
        return name in self.names.arrays or name in self.names.labels

    def replace(self, changes: Mapping[str, Any]) -> "Named":
        """A copy with new values for some names."""
        values = self.values
        for name, value in changes.items():
            values = with_entries(values, (..., self.names.places(name)), value)
        return Named(values, self.names)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator:
        return iter(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.values, dtype, copy=copy)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def __repr__(self) -> str:
        if not hasattr(self.values, "shape"):
            return f"Named({self.values!r}, {self.names})"
        shown = [f"{name}={self[name]}" for name in self.keys()[:12]]
        return f"Named({', '.join(shown + ['...'] * (len(self.keys()) > 12))})"

    __add__, __radd__, __sub__, __rsub__, __mul__, __rmul__, __truediv__, __rtruediv__ = (
        _operator(f"__{side}{name}__")
        for name in ("add", "sub", "mul", "truediv")
        for side in ("", "r")
    )
    __neg__, __pow__, __matmul__ = map(_operator, ("__neg__", "__pow__", "__matmul__"))


def is_named(value: Any) -> bool:
    return isinstance(value, Named)


def values_of(value: Any) -> Any:
    return value.values if isinstance(value, Named) else value


def with_entries(array: Any, index: Any, values: Any) -> Any:
    """`array.at[index].set(values)`, which stays on the host if both are there."""
    if isinstance(array, jax.Array) or isinstance(values, jax.Array):
        return jnp.asarray(array).at[index].set(values)
    array = np.array(array)
    array[index] = values
    return array
