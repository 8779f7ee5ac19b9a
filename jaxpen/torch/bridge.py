"""Call a JAX function on tensors, with PyTorch's derivatives of any order and in either mode.

Each derivative is another JAX function, which is called in the same way.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import torch

from .packing import Packed

Places = tuple[int, ...]
"""Which of a function's inputs, or of its results."""


def _to_jax(tensor: torch.Tensor) -> Any:
    """On the host, a compiled function takes NumPy's view of the memory sooner than DLPack's."""
    if tensor.is_cpu:
        return tensor.numpy(force=True)
    return jnp.from_dlpack(tensor.detach().resolve_neg().contiguous())


class Function:
    """From arrays to a list of them. It runs with x64 if `wide`, and else as JAX is set."""

    def __init__(self, function: Callable[..., list], wide: bool):
        self._function, self._wide = function, wide
        self._forward = jax.jit(self._packed_results, static_argnums=0)
        self._backward = jax.jit(
            lambda given, kept, *rest: Packed.of(_pulled(given, kept.unpacked(), *rest)),
            static_argnums=0,
        )
        self.tangents = functools.cache(self._tangents)
        self.cotangents = functools.cache(self._cotangents)
        self.mapped = functools.cache(self._mapped)

    def __call__(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        recorded = torch.is_grad_enabled()
        moving = tuple(k for k, tensor in enumerate(tensors) if recorded and tensor.requires_grad)
        return _Call.apply(self, moving, *tensors)[1:]

    def run(self, moving: Places, tensors: Sequence[torch.Tensor]) -> tuple:
        """What a gradient in the `moving` inputs needs, if there are any, and then the results."""
        with self._precision():
            results, kept = self._forward(moving, *map(_to_jax, tensors))
        return kept, *results.tensors()

    def pull(self, kept: Packed, given: Places, tensors: Sequence[torch.Tensor]) -> list:
        """A gradient from what `run` kept, so that nothing is computed twice."""
        with self._precision():
            return self._backward(given, kept, *map(_to_jax, tensors)).tensors()

    def _precision(self) -> Any:
        as_set = not self._wide or jax.config.read("jax_enable_x64")
        return contextlib.nullcontext() if as_set else jax.enable_x64(True)

    def _packed_results(self, moving: Places, *arrays: Any) -> tuple[Packed, Packed | None]:
        if not moving:
            return Packed.of(self._function(*arrays)), None
        results, backward = self._linearised(moving, *arrays)
        return Packed.of(results), Packed.of(backward)

    def _of(self, moving: Places, arrays: Sequence) -> tuple[Callable, list]:
        """As a function of the `moving` inputs alone; and those."""

        def restricted(*values: Any) -> list:
            return self._function(
                *(dict(enumerate(arrays)) | dict(zip(moving, values, strict=True))).values()
            )

        return restricted, [arrays[k] for k in moving]

    def _linearised(self, moving: Places, *arrays: Any) -> tuple:
        function, point = self._of(moving, arrays)
        results, pullback = jax.vjp(function, *point)
        return results, _Backward(pullback, tuple((a.shape, a.dtype) for a in results))

    def _tangents(self, moving: Places) -> "Function":
        """From the inputs and the tangents of some, to those of the real results."""

        def function(*arrays: Any) -> list:
            restricted, point = self._of(moving, arrays[: -len(moving)])
            changes = jax.jvp(restricted, point, list(arrays[-len(moving) :]))[1]
            return [change for change in changes if change.dtype.kind == "f"]

        return Function(function, self._wide)

    def _cotangents(self, moving: Places, given: Places) -> "Function":
        """From the inputs and the cotangents of the `given` results, to those of some inputs."""

        def function(*arrays: Any) -> list:
            backward = self._linearised(moving, *arrays[: -len(given)])[1]
            return _pulled(given, backward, *arrays[-len(given) :])

        return Function(function, self._wide)

    def _mapped(self, axes: tuple[int | None, ...]) -> "Function":
        return Function(jax.vmap(self._function, axes), self._wide)


class _Backward(eqx.Module):
    pullback: Callable
    types: tuple = eqx.field(static=True)
    """The shape and dtype of each result."""


def _pulled(given: Places, backward: _Backward, *cotangents: Any) -> list:
    whole = [
        jnp.zeros(shape, dtype) if dtype.kind == "f" else np.zeros(shape, jax.dtypes.float0)
        for shape, dtype in backward.types
    ]
    for k, cotangent in zip(given, cotangents, strict=True):
        whole[k] = cotangent
    return list(backward.pullback(whole))


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(function: Function, moving: Places, *tensors: torch.Tensor) -> tuple:
        return function.run(moving, tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        (ctx.function, ctx.moving, *tensors), (ctx.kept, *results) = inputs, output
        ctx.real = [result.is_floating_point() for result in results]
        ctx.mark_non_differentiable(*(a for a in results if not a.is_floating_point()))
        ctx.set_materialize_grads(False)
        # JAX may hold their memory, and PyTorch refuses a saved tensor that has since changed.
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, _: None, *cotangents: Any) -> tuple:
        tensors, wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        given = tuple(k for k, cotangent in enumerate(cotangents) if cotangent is not None)
        moving, present = tuple(np.flatnonzero(wanted).tolist()), [cotangents[k] for k in given]
        if not given:
            found: Sequence = [None] * len(moving)
        elif moving == ctx.moving and all(map(_is_plain, (*tensors, *present))):
            found = ctx.function.pull(ctx.kept, given, present)
        else:
            found = ctx.function.cotangents(moving, given)(*tensors, *present)
        rest = iter(found)
        return None, None, *(next(rest) if own else None for own in wanted)

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> tuple:
        changes = changes[2:]
        moving = tuple(k for k, change in enumerate(changes) if change is not None)
        found = ctx.function.tangents(moving)(*ctx.saved_tensors, *(changes[k] for k in moving))
        rest = iter(found)
        return None, *(next(rest) if real else None for real in ctx.real)

    @staticmethod
    def vmap(_: Any, axes: tuple, function: Function, __: Places, *tensors: Any) -> tuple:
        results = function.mapped(axes[2:])(*tensors)
        return (None, *results), (None, *[0] * len(results))


# PyTorch asks for this at each call, and working it out takes as long as the call.
_Call.forward.__signature__ = inspect.signature(_Call.forward)  # type: ignore[attr-defined]


def _is_plain(tensor: torch.Tensor) -> bool:
    """Whether no derivative or `vmap` follows it through the backward pass."""
    if torch.is_grad_enabled() or torch.func.debug_unwrap(tensor) is not tensor:
        return False
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is None
