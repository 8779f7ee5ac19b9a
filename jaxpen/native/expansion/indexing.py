"""Gathers, scatters and dynamic slices. Constant indices cost nothing when the program runs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...jaxprs import Equation
from ..instructions.opcodes import Op
from ..ir.graph import MOST_NODES, Numbers, TooLarge, Unsupported
from ..ir.rolled import RolledGraph
from .elementwise import combine
from .expander import Expander, rule
from .reductions import combine_runs

# With more candidates than this, a traced index reads a table in memory.
_MOST_SELECTIONS = 12
# With more pairs of an update and a place than this, a kernel writes them.
_MOST_WRITES = 20_000
_INDEX = np.dtype(np.int64)
_MODES = jax.lax.GatherScatterMode


class _Places(NamedTuple):
    """For each entry read or written, its place in the flat operand: `fixed + offset`."""

    fixed: np.ndarray
    offset: Numbers | None
    """What traced indices add."""
    options: np.ndarray
    """The values that `offset` can take."""
    inside: Numbers
    """Whether the index needed no clamping."""


def _places(
    e: Expander, shape: tuple, window: Sequence[int], starts: dict[int, Numbers], fixed: np.ndarray
) -> _Places:
    """`starts` are the windows' first indices on some axes, and `fixed` the rest of each place."""
    graph, offset, options = e.graph, None, np.zeros(1, int)
    inside = graph.true
    for axis, start in starts.items():
        stride, last = math.prod(shape[axis + 1 :]), shape[axis] - window[axis]
        values = graph.values(start)
        if values is not None:
            clamped = np.clip(values, 0, last).astype(int)
            fixed, kept = (
                fixed + stride * clamped,
                np.where(clamped == values, graph.true, graph.false),
            )
            inside = np.where(kept == graph.true, inside, kept)
            continue
        clamped = combine(e, "max", _INDEX, start, graph.wholes(0))
        clamped = combine(e, "min", _INDEX, clamped, graph.wholes(last))
        inside = graph.op(Op.BOTH, inside, graph.op(Op.IEQ, clamped, start))
        step = graph.op(Op.IMUL, clamped, graph.wholes(stride))
        offset = step if offset is None else graph.op(Op.IADD, offset, step)
        options = np.add.outer(options, stride * np.arange(last + 1)).ravel()
    return _Places(fixed, offset, options, inside)


def _ramp(size: int, axis: int, ndim: int) -> np.ndarray:
    return np.arange(size).reshape(-1, *[1] * (ndim - axis - 1))


def _slice_places(e: Expander, shape: tuple, window: tuple, starts: Sequence[Numbers]) -> _Places:
    fixed = np.zeros(window, int)
    for axis, size in enumerate(window):
        fixed += math.prod(shape[axis + 1 :]) * _ramp(size, axis, len(window))
    return _places(e, shape, window, dict(enumerate(starts)), fixed)._replace(inside=e.graph.true)


def _gather_places(
    e: Expander, shape: tuple, indices: Numbers, numbers: Any, window: Sequence[int], result: tuple
) -> _Places:
    """`numbers` are a gather's dimension numbers or a scatter's, which correspond one to one."""
    window_axes, collapsed, indexed, operand_batch, index_batch = tuple(numbers)
    batch_axes = [axis for axis in range(len(result)) if axis not in window_axes]
    kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *operand_batch)]
    sources = [*window_axes, *(batch_axes[axis] for axis in index_batch)]
    fixed = np.zeros(result, int)
    for axis, source in zip([*kept, *operand_batch], sources, strict=True):
        fixed += math.prod(shape[axis + 1 :]) * _ramp(result[source], source, len(result))
    starts = {axis: np.expand_dims(indices[..., k], window_axes) for k, axis in enumerate(indexed)}
    return _places(e, shape, window, starts, fixed)


def _read(e: Expander, operand: Numbers, places: _Places) -> Numbers:
    graph, flat = e.graph, operand.ravel()
    if places.offset is None:
        return flat[places.fixed]
    if len(places.options) <= _MOST_SELECTIONS:
        result = flat[places.fixed]
        for option in places.options[1:]:
            chosen = graph.op(Op.IEQ, places.offset, graph.wholes(option))
            result = e.select(chosen, flat[places.fixed + option], result)
        return result
    if np.all(flat == flat[0]):
        return flat[places.fixed]
    return graph.take(flat, places.offset, places.fixed)


def _write(
    e: Expander, name: str, dtype: np.dtype, operand: Numbers, places: _Places, updates: Numbers
) -> Numbers:
    """Set the places to `updates`, the last of which wins, or combine them by `name`."""
    graph = e.graph
    cases, adding = updates.size * len(places.options), name == "add" and dtype.kind == "f"
    if places.offset is not None and cases > _MOST_WRITES and (adding or name == "set"):
        if not isinstance(graph, RolledGraph):
            raise TooLarge("it scatters a large array by traced indices")
        targets = graph.op(Op.IADD, places.offset, graph.wholes(places.fixed))
        targets = np.broadcast_to(e.select(places.inside, targets, graph.wholes(-1)), updates.shape)
        result = graph.scattered(operand.ravel(), targets.ravel(), updates.ravel(), adding)
        return (
            e.fitted(result, dtype).reshape(operand.shape)
            if adding
            else result.reshape(operand.shape)
        )
    if cases > MOST_NODES:
        raise Unsupported("it scatters a large array by traced indices")
    hit = places.inside[..., None]
    if places.offset is not None:
        chosen = graph.op(Op.IEQ, places.offset[..., None], graph.wholes(places.options))
        hit = graph.op(Op.BOTH, hit, chosen)
    targets = places.fixed[..., None] + places.options
    targets, hit, updates = map(np.ravel, np.broadcast_arrays(targets, hit, updates[..., None]))
    kept = np.flatnonzero((hit != graph.false) & ((updates != 0) | (not adding)))
    kept = kept[np.argsort(targets[kept], kind="stable")]
    targets, hit, updates, result = targets[kept], hit[kept], updates[kept], operand.flatten()
    firsts = np.flatnonzero(np.diff(targets, prepend=-1))
    counts = np.diff(firsts, append=len(targets))
    if adding:
        terms = np.insert(e.select(hit, updates, 0), firsts, result[targets[firsts]])
        result[targets[firsts]] = combine_runs(e, name, dtype, terms, np.cumsum(counts + 1))
        return result.reshape(operand.shape)
    for rank in range(np.max(counts, initial=0)):
        now = firsts[counts > rank] + rank
        old = result[targets[now]]
        new = updates[now] if name == "set" else combine(e, name, dtype, old, updates[now])
        result[targets[now]] = e.select(hit[now], new, old)
    return result.reshape(operand.shape)


@rule("dynamic_slice")
def _dynamic_slice(e: Expander, eqn: Equation, operand: Numbers, *starts: Numbers) -> Numbers:
    return _read(e, operand, _slice_places(e, operand.shape, eqn.params["slice_sizes"], starts))


@rule("dynamic_update_slice")
def _dynamic_update(
    e: Expander, eqn: Equation, operand: Numbers, update: Numbers, *starts: Numbers
) -> Numbers:
    places = _slice_places(e, operand.shape, update.shape, starts)
    return _write(e, "set", eqn.invars[0].aval.dtype, operand, places, update)


@rule("gather")
def _gather(e: Expander, eqn: Equation, operand: Numbers, indices: Numbers) -> Numbers:
    params, aval = eqn.params, eqn.outvars[0].aval
    if operand.size == 0:
        return np.full(aval.shape, e.graph.constants(params["fill_value"] or 0, aval.dtype))
    places = _gather_places(
        e, operand.shape, indices, params["dimension_numbers"], params["slice_sizes"], aval.shape
    )
    result = _read(e, operand, places)
    if params["mode"] != _MODES.FILL_OR_DROP:
        return result
    return e.select(places.inside, result, e.graph.constants(params["fill_value"], aval.dtype))


@rule("scatter", *(f"scatter-{name}" for name in ("add", "sub", "mul", "min", "max")))
def _scatter(
    e: Expander, eqn: Equation, operand: Numbers, indices: Numbers, updates: Numbers
) -> Numbers:
    name, numbers = eqn.primitive.name.partition("-")[2] or "set", eqn.params["dimension_numbers"]
    update = eqn.params["update_jaxpr"]
    if name == "set" and update is not None and update.outvars[0] is not update.invars[1]:
        raise Unsupported("it uses `.at[].apply`")
    sizes = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = [1 if axis in single else next(sizes) for axis in range(operand.ndim)]
    places = _gather_places(e, operand.shape, indices, numbers, window, updates.shape)
    if eqn.params["mode"] == _MODES.CLIP:
        places = places._replace(inside=e.graph.true)
    return _write(e, name, eqn.invars[0].aval.dtype, operand, places, updates)
