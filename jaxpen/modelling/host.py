"""Functions that JAX cannot trace, called on the host from inside a solve."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .problem import Function
from .trees import join_lists

# JAX turns an exception in a callback into text. This keeps the original for the caller.
_raised: list[Exception] = []
# XLA and sweeps call from several threads, which a simulator may not expect.
_one_at_a_time = threading.RLock()


class NoHostDerivative(TypeError):
    """A derivative was asked of a host function that was given none."""


def on_host(function: Function, shape: Any = (), *, jacobian: Function | None = None) -> Function:
    """Wrap NumPy code or an external simulator, for use in a `Problem`.

    Args:
        function: takes `(x, args)` with NumPy arrays at the leaves, one point at a time. It
            must not call JAX, which can deadlock inside a callback.
        shape: the shape of its result: `()`, a length, a tuple, or a dict of those.
        jacobian: for an array `x`, a function of `(x, args)` that returns the derivative in
            `x`, of shape `shape + x.shape`. It runs on the host too if JAX cannot trace it.
            Without it, only derivative-free solvers can use the result. The second derivative
            comes from its differences, unless it is itself wrapped with a `jacobian`.
    """
    name = getattr(function, "__name__", "function")
    shapes, structure = jax.tree.flatten(shape, is_leaf=lambda node: isinstance(node, tuple))
    shapes = [(size,) if isinstance(size, int) else size for size in shapes]

    def wrapped(x: PyTree, args: PyTree) -> PyTree:
        arrays, rest = eqx.partition((x, args), eqx.is_array)
        dtype = jnp.result_type(*jax.tree.leaves(x))
        dtypes = jax.tree.map(lambda leaf: np.dtype(leaf.dtype), arrays)

        def call(words: PyTree) -> list[np.ndarray]:
            try:
                inputs = eqx.combine(jax.tree.map(_from_words, words, dtypes), rest)
                with _one_at_a_time:
                    results = jax.tree.leaves(join_lists(function(*inputs)))
                if [np.size(result) for result in results] != list(map(math.prod, shapes)):
                    found = [np.shape(result) for result in results]
                    raise ValueError(
                        f"`{name}` returned shapes {found}, but `on_host` was told {shape}."
                    )
            except Exception as error:
                _raised[:] = [error]
                raise
            return [np.array(result, dtype).reshape(-1, 1).view(np.uint32) for result in results]

        @jax.custom_jvp
        def evaluate(arrays: PyTree) -> PyTree:
            wanted = [
                jax.ShapeDtypeStruct((math.prod(s), dtype.itemsize // 4), jnp.uint32)
                for s in shapes
            ]
            words = jax.pure_callback(
                call, wanted, jax.tree.map(_to_words, arrays), vmap_method="sequential"
            )
            values = [
                jax.lax.bitcast_convert_type(w, dtype).reshape(s)
                for w, s in zip(words, shapes, strict=True)
            ]
            return jax.tree.unflatten(structure, values)

        def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            ((of_x, of_args),) = tangents
            zero = jax.custom_derivatives.SymbolicZero
            if jacobian is None or not all(isinstance(t, zero) for t in jax.tree.leaves(of_args)):
                raise NoHostDerivative(
                    f"`{name}` runs on the host, so JAX cannot differentiate it. Use a "
                    "derivative-free "
                    'solver ("powell", "morrison" or "complex"), or give `on_host` a `jacobian`; '
                    "derivatives in `args` are not available."
                )
            matrix = _traced_or_hosted(jacobian, shapes[0], *eqx.combine(primals[0], rest))
            return evaluate(*primals), jnp.tensordot(matrix, of_x, of_x.ndim)

        evaluate.defjvp(rule, symbolic_zeros=True)
        return evaluate(arrays)

    return wrapped


def _traced_or_hosted(jacobian: Function, shape: tuple, x: Array, args: PyTree) -> Array:
    try:
        return jacobian(x, args)
    except Exception:  # NumPy code fails on tracers in many ways. A true fault recurs on the host.
        return on_host(jacobian, (*shape, *x.shape))(x, args)


# A callback may run on a thread where `jax.enable_x64` is off, which would round doubles.
# They cross as pairs of 32-bit words instead.
def _to_words(leaf: Array) -> Array:
    return jax.lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype.itemsize == 8 else leaf


def _from_words(words: Any, dtype: np.dtype) -> np.ndarray:
    words = np.array(words, order="C")
    return words.view(dtype)[..., 0] if dtype.itemsize == 8 else words


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise what a host function raised, in place of JAX's report of it."""
    _raised.clear()
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError):
        if _raised:
            raise _raised.pop() from None
        raise
