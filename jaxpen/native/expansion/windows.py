"""Reductions over windows, their derivatives, and reductions by a function of the user's."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...jaxprs import Equation, opened
from ...jaxprs.moves import MOVES
from ..ir.graph import MOST_NODES, Numbers, Unsupported
from .composites import through
from .expander import Expander, rule


def _places(eqn: Equation, shape: tuple[int, ...]) -> np.ndarray:
    """A row for each window, with the flat places of its entries. Padding has the place -1."""
    params, ones = eqn.params, (1,) * len(shape)
    sizes, spread = params["window_dimensions"], params.get("window_dilation", ones)
    gaps = zip(params["padding"], params.get("base_dilation", ones), strict=True)
    config = [(*ends, gap - 1) for ends, gap in gaps]
    padded = MOVES["pad"](np.arange(math.prod(shape)).reshape(shape), -1, padding_config=config)
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, spread, strict=True)]
    if np.any(np.greater(spans, padded.shape)):
        return np.zeros((0, math.prod(sizes)), np.int32)
    steps = tuple(slice(None, None, step) for step in (*params["window_strides"], *spread))
    windows = np.lib.stride_tricks.sliding_window_view(padded, spans)[steps]
    if windows.size > MOST_NODES:
        raise Unsupported(f"its windows have {windows.size:,} entries in all")
    return windows.reshape(-1, math.prod(sizes)).astype(np.int32)


def _read(array: Array, places: np.ndarray, padding: Array | float) -> Array:
    return jnp.append(array, jnp.asarray(padding, array.dtype))[places]


def _extreme(dtype: np.dtype, largest: bool) -> float:
    if dtype.kind == "f":
        return np.inf if largest else -np.inf
    return largest if dtype.kind == "b" else np.iinfo(dtype).max if largest else np.iinfo(dtype).min


@rule("reduce_window_sum", "reduce_window_max", "reduce_window_min")
def _reduce_window(e: Expander, eqn: Equation, a: Numbers) -> list[Numbers]:
    name, aval = eqn.primitive.name.rpartition("_")[2], eqn.outvars[0].aval
    places, neutral = _places(eqn, a.shape), name != "sum" and _extreme(aval.dtype, name == "min")

    def reduced(a: Array) -> Array:
        result = getattr(jnp, name)(_read(a, places, neutral), 1)
        return result.astype(aval.dtype).reshape(aval.shape)

    return through(e, reduced, eqn, (a,))


@rule("select_and_gather_add", "select_and_scatter_add")
def _at_extremes(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    """Move the first operand from the place of each window's extreme in the second, or to it."""
    places, aval = _places(eqn, operands[1].shape), eqn.outvars[0].aval
    sign = 1 if eqn.params["select_prim"] is jax.lax.ge_p else -1

    def moved(values: Array, keys: Array) -> Array:
        first = jax.lax.argmax(_read(sign * keys, places, -np.inf), 1, np.int32)
        chosen = first[:, None] == np.arange(places.shape[1], dtype=np.int32)[None]
        if "gather" in eqn.primitive.name:
            return jnp.where(chosen, _read(values, places, 0), 0).sum(1).reshape(aval.shape)
        terms = jnp.where(chosen, values.reshape(-1, 1), 0)
        return jnp.zeros(keys.size + 1, aval.dtype).at[places].add(terms)[:-1].reshape(aval.shape)

    return through(e, moved, eqn, operands)


@rule("reduce", "reduce_window")
def _by_function(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    """The function is associative, so neighbours are combined in pairs."""
    shape, count, result = operands[0].shape, len(eqn.outvars), eqn.outvars[0].aval
    if eqn.primitive.name == "reduce":
        axes = eqn.params["dimensions"]
        places: Numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        places = np.moveaxis(places, axes, range(-len(axes), 0))
        places = places.reshape(result.size, math.prod(shape[axis] for axis in axes))
    else:
        places = _places(eqn, shape)
    jaxpr, constants = opened(eqn.params["jaxpr"])
    pair = functools.partial(jax.core.eval_jaxpr, jaxpr, constants or eqn.params.get("consts", ()))

    def reduced(*given: Array) -> Sequence[Array]:
        begun = np.pad(places, ((0, 0), (1, 0)), constant_values=-1)
        rows = [_read(a, begun, first) for a, first in zip(given, given[count:], strict=False)]
        while half := rows[0].shape[1] // 2:
            sides = [a[:, start : 2 * half : 2] for start in (0, 1) for a in rows]
            pairs = zip(jax.vmap(jax.vmap(pair))(*sides), rows, strict=True)
            rows = [jnp.hstack([joined, a[:, 2 * half :]]) for joined, a in pairs]
        return [a.reshape(result.shape) for a in rows]

    return through(e, reduced, eqn, operands)
