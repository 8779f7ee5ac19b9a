"""The primitive that runs a task on many lanes. `vmap` adds lanes, and derivatives make tasks."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..control_flow import in_shard_map, varying_like
from ..jaxprs.task import Machine, Task
from ..jit.resources import without_collection
from ..jit.store import program_store
from . import cuda
from .programs import was_built
from .routes import Call, Policy, lower, run_arrays, run_on_accelerator

# The most values that transposition keeps lane by lane for a shared operand, before summing.
_MOST_UNSUMMED = 2**24

lanes_p = core.Primitive("lanes")
lanes_p.multiple_results = True


def over_lanes(
    name: str,
    work: Machine | Callable[[PyTree], PyTree],
    inputs: PyTree,
    mapped: Sequence[bool],
    size: int | None,
    policy: Policy,
) -> PyTree:
    """`work` on each of `size` lanes, or on one without a batch axis if `size` is None.

    The leaves of `inputs` that are `mapped` have an entry for each lane. A function can be
    differentiated in its inputs; a machine cannot.
    """
    leaves, structure = jax.tree.flatten(varying_like(inputs, inputs))
    mapped = [own and size is not None for own in mapped]
    avals = [
        core.mapped_aval(size or 0, 0, aval) if own else aval
        for aval, own in zip(map(jax.typeof, leaves), mapped, strict=True)
    ]
    stored = was_built if program_store() and not policy.avoid and not in_shard_map() else None
    with without_collection():
        task, closed_over = Task.of(name, work, jax.tree.unflatten(structure, avals), stored)
    call = Call(task, (*mapped, *[False] * len(closed_over)), size, policy)
    return task.restore(_run(call, [*leaves, *closed_over]))


def on_lane(name: str, work: Machine | Callable, inputs: PyTree, policy: Policy) -> PyTree:
    """`over_lanes` for one lane, to which `vmap` may add."""
    return over_lanes(name, work, inputs, [False] * len(jax.tree.leaves(inputs)), None, policy)


def _run(call: Call, operands: list) -> list:
    # The primitive would hide a task's effects.
    if call.task.effects:
        return run_arrays(call.in_blocks_of(1), *operands)
    return lanes_p.bind(*map(_gathered, operands), call=call)


def _gathered(operand: Array) -> Array:
    """A queue of lanes needs the whole of an array that is explicitly sharded."""
    sharding = jax.typeof(operand).sharding
    return jax.reshard(operand, sharding.update(spec=jax.P())) if any(sharding.spec) else operand


@lanes_p.def_abstract_eval
def _result_types(*avals: Any, call: Call) -> list:
    if call.size is None:
        return call.task.avals
    return [core.unmapped_aval(call.size, 0, aval) for aval in call.task.avals]


@lanes_p.def_impl
def _run_eagerly(*operands: Array, call: Call) -> list:
    # To find a NaN, JAX runs a jitted function again eagerly, which would come back here.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return _jitted(call, *operands)


@functools.partial(jax.jit, static_argnums=0)
def _jitted(call: Call, *operands: Array) -> list:
    return lanes_p.bind(*operands, call=call)


def _add_lanes(axis: Any, operands: Sequence, dims: Sequence, *, call: Call) -> tuple[list, list]:
    if all(dim is None for dim in dims):
        return (results := lanes_p.bind(*operands, call=call)), [None] * len(results)
    count, inner = axis.size, () if call.size is None else (call.size,)

    def flat(operand: Array, dim: int | None, own: bool) -> Array:
        if dim is None and not own:
            return operand
        operand = operand[None] if dim is None else jnp.moveaxis(operand, dim, 0)
        operand = operand[:, None] if inner and not own else operand
        shape = operand.shape[1 + len(inner) :]
        return jnp.broadcast_to(operand, (count, *inner, *shape)).reshape(size, *shape)

    size = count * math.prod(inner)
    mapped = tuple(own or dim is not None for own, dim in zip(call.mapped, dims, strict=True))
    wider = dataclasses.replace(call, mapped=mapped, size=size)
    results = lanes_p.bind(*map(flat, map(_gathered, operands), dims, call.mapped), call=wider)
    results = [a.reshape(count, *inner, *a.shape[1:]) for a in results]
    if axis.explicit_mesh_axis is not None:
        results = jax.reshard(results, jax.P(axis.explicit_mesh_axis))
    return results, [0] * len(results)


def _jvp(operands: Sequence, tangents: Sequence, *, call: Call) -> tuple[list, list]:
    task, results = call.task, lanes_p.bind(*operands, call=call)
    changes: list = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [k for k, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.inexact)]
    if not moving or task.start is not None:
        return results, changes

    def pushed(inputs: tuple[list, list]) -> list:
        at = [inputs[0][i] for i in moving]
        return jax.jvp(_restricted(task, inputs[0], moving, real), at, inputs[1])[1]

    inputs = list(operands), [tangents[i] for i in moving]
    mapped = [*call.mapped, *(call.mapped[i] for i in moving)]
    found = over_lanes(task.name, pushed, inputs, mapped, call.size, call.policy)
    for k, change in zip(real, found, strict=True):
        changes[k] = change
    return results, changes


def _restricted(task: Task, operands: list, free: list[int], wanted: list[int]) -> Callable:
    """The `wanted` results, as a function of the `free` operands."""

    def function(*values: Array) -> list:
        given = dict(enumerate(operands)) | dict(zip(free, values, strict=True))
        results = task.finish(list(given.values()))
        return [results[k] for k in wanted]

    return function


def _transpose(cotangents: Sequence, *operands: Any, call: Call) -> list:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    wanted = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    known = [None if i in linear else operand for i, operand in enumerate(operands)]
    shared = [i for i in linear if call.size is not None and not call.mapped[i]]
    avals = [
        core.mapped_aval(call.size or 0, 0, operands[i].aval)
        if call.mapped[i]
        else operands[i].aval
        for i in linear
    ]

    def pulled(inputs: tuple[list, list]) -> tuple:
        function = _restricted(call.task, inputs[0], linear, wanted)
        return jax.linear_transpose(function, *avals)(inputs[1])

    inputs = known, [cotangents[k] for k in wanted]
    mapped = [own for i, own in enumerate(call.mapped) if i not in linear] + [True] * len(wanted)
    if not wanted:
        return [None] * len(operands)
    if sum(operands[i].aval.size for i in shared) * (call.size or 1) > _MOST_UNSUMMED:
        return _transpose_whole(call, operands, linear, wanted, inputs[1])
    found = over_lanes(call.task.name, pulled, inputs, mapped, call.size, call.policy)
    by_place = {i: jnp.sum(a, 0) if i in shared else a for i, a in zip(linear, found, strict=True)}
    return [by_place.get(i) for i in range(len(operands))]


def _transpose_whole(
    call: Call, operands: Sequence, linear: list[int], wanted: list[int], cotangents: list
) -> list:
    """Transpose the batch as one function, in which XLA sums over the lanes as it goes."""

    def function(*values: Array) -> list:
        given = dict(enumerate(operands)) | dict(zip(linear, values, strict=True))
        results = run_arrays(call.in_blocks_of(None), *given.values())
        return [results[k] for k in wanted]

    found = jax.linear_transpose(function, *(operands[i].aval for i in linear))(cotangents)
    return [dict(zip(linear, found, strict=True)).get(i) for i in range(len(operands))]


batching.fancy_primitive_batchers[lanes_p] = _add_lanes
ad.primitive_jvps[lanes_p] = _jvp
ad.primitive_transposes[lanes_p] = _transpose
mlir.register_lowering(lanes_p, mlir.lower_fun(run_on_accelerator))
mlir.register_lowering(lanes_p, lower, platform="cpu")
mlir.register_lowering(lanes_p, cuda.lower, platform="cuda")
