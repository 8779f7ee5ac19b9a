"""Single entries of array parameters, which a sweep sets by names such as `p[0]`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..modelling.named import Named, is_named, values_of, with_entries
from ..modelling.trees import is_float, named_entries


def entries_of(args: Mapping[str, Any]) -> dict[str, tuple[str, int]]:
    """By its label, each entry's parameter and its place there."""
    found = {}
    for name, value in args.items():
        if (is_named(value) or is_float(value)) and value.shape:
            labels = named_entries({name: value}, name)
            found.update({label: (name, k) for k, label in enumerate(labels) if label not in args})
    return found


def overridden(
    args: dict, columns: Mapping[str, Any], entries: Mapping[str, tuple[str, int]]
) -> dict:
    """The parameters that the columns change, with the cases on a first axis."""
    changed = {name: values for name, values in columns.items() if name not in entries}
    for label, values in columns.items():
        if label in entries:
            name, place = entries[label]
            default = values_of(args[name])
            whole = changed.get(name, default[None])
            xp: Any = jnp if isinstance(values, jax.Array) else np
            rows = xp.broadcast_to(
                xp.reshape(values_of(whole), (-1, default.size)), (len(values), default.size)
            )
            rows = with_entries(rows, (..., place), values).reshape(-1, *default.shape)
            changed[name] = Named(rows, args[name].names) if is_named(args[name]) else rows
    return changed
