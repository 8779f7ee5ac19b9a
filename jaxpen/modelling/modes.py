"""Give a function the modes of differentiation that it lacks.

A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode. Either way one mode
gives the whole Jacobian, and a product with a matrix has both. The Jacobian is treated in
the same way in its turn, so each order uses the best that is to be had.
"""

import logging
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..jaxprs import Jaxpr, primitive_names
from .host import NoHostDerivative
from .trees import Layout, flatten, is_float

Pure = Callable[..., Array]
"""A function of `x`, then other arrays."""

_LOG = logging.getLogger("jaxpen")
# Functions without these have every mode to second order, and are spared the trial.
_SUSPECTS = frozenset(
    "while custom_vjp_call pure_callback ffi_call igamma igammac eig".split()  # noqa: SIM905
)
# Differences of differences have five digits left, and a third round would have none.
_MOST_ROUNDS = 2
# Differences evaluate the function twice for each input, all at once.
_MOST_DIFFERENCES = 20_000


def why_not(function: Callable, *arguments: Array) -> Exception | None:
    """Why JAX cannot run a function that takes derivatives, if it cannot."""
    try:
        traced = jax.make_jaxpr(function)(*arguments)
    except Exception as error:  # Each library refuses in a way of its own.
        return error
    # This stands for the forward derivative of a `custom_vjp`, and fails only when compiled.
    return TypeError("It has no forward rule.") if "custom_lin" in primitive_names(traced) else None


def lacks_modes(jaxpr: Jaxpr, function: Pure, arguments: Sequence[Array]) -> bool:
    """Whether `function`, which runs `jaxpr`, lacks a mode that solvers use."""
    if not primitive_names(jaxpr) & _SUSPECTS:
        return False
    moving = [i for i, argument in enumerate(arguments) if is_float(argument)]

    def derivatives(order: int, *arguments: Array) -> object:
        along, point = _restricted(function, arguments, moving)
        taken = along if order == 1 else jax.grad(lambda point: jnp.sum(along(point)))
        return jax.jvp(taken, (point,), (point,))

    return any(why_not(lambda *a, k=k: derivatives(k, *a), *arguments) for k in (1, 2))


def _restricted(
    function: Pure, arguments: Sequence[Array], moving: Sequence[int]
) -> tuple[Callable[[Array], Array], Array]:
    """`function` of one vector, which holds the `moving` arguments; and that vector."""
    chosen = [arguments[i] for i in moving]

    def along(point: Array) -> Array:
        given = list(arguments)
        for i, value in zip(moving, Layout.of(chosen).restore(point), strict=True):
            given[i] = value.astype(arguments[i].dtype)
        return function(*given)

    return along, flatten(chosen, arguments[0].dtype)


def with_all_modes(
    name: str, function: Pure, bounds: Pure, order: int = 0, rounds: int = 0
) -> Pure:
    """The same function, which JAX can differentiate in any mode.

    `bounds` gives the limits of `x` from the same arguments. `function` is the derivative
    of this `order` of the user's, and `rounds` of differences went into it.
    """

    @jax.custom_jvp
    def completed(*arguments: Array) -> Array:
        return function(*arguments)

    def rule(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
        zero = jax.custom_derivatives.SymbolicZero
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, zero) and is_float(t)]
        jacobian = _jacobian(name, function, bounds, arguments, moving, order, rounds)(*arguments)
        change = flatten([tangents[i] for i in moving], jacobian.dtype)
        return completed(*arguments), jacobian @ change

    completed.defjvp(rule, symbolic_zeros=True)
    return completed


def _jacobian(
    name: str,
    function: Pure,
    bounds: Pure,
    examples: Sequence[Array],
    moving: Sequence[int],
    order: int,
    rounds: int,
) -> Pure:
    """The derivative in the `moving` arguments, on a last axis."""

    def by(mode: Callable) -> Pure:
        def jacobian(*arguments: Array) -> Array:
            along, point = _restricted(function, arguments, moving)
            return mode(along)(point)

        # The trial's trace is then the one that is used.
        return jax.jit(jacobian)

    inputs = sum(examples[i].size for i in moving)
    few_results = jax.eval_shape(function, *examples).size < inputs
    for mode in (jax.jacrev, jax.jacfwd) if few_results else (jax.jacfwd, jax.jacrev):
        failure = why_not(jacobian := by(mode), *examples)
        if failure is None:
            return with_all_modes(name, jacobian, bounds, order + 1, rounds)
        if isinstance(failure, NoHostDerivative) and order == 0:
            raise failure
    if rounds == _MOST_ROUNDS or inputs > _MOST_DIFFERENCES:
        raise TypeError(
            f"JAX cannot take derivative number {order + 1} of `{name}` in either mode, and "
            f"finite differences serve only {_MOST_ROUNDS} orders and {_MOST_DIFFERENCES:,} "
            "inputs. Ask for a lower derivative, or give the function a `jax.custom_jvp`."
        ) from failure
    ordinal = ("first", "second", "higher")[min(order, 2)]
    _LOG.warning("`%s` has no %s derivative in JAX, so finite differences stand in.", name, ordinal)

    def differenced(*arguments: Array) -> Array:
        along, point = _restricted(function, arguments, moving)
        box = jax.lax.stop_gradient(bounds(*arguments))[:, : arguments[0].size * (0 in moving)]
        free = np.repeat([[-np.inf], [np.inf]], point.size - box.shape[1], 1).astype(box.dtype)
        share = float(jnp.finfo(point.dtype).eps) ** (1 / (3 + rounds))
        return _central_differences(along, point, jnp.concatenate([box, free], 1), share)

    return with_all_modes(name, differenced, bounds, order + 1, rounds + 1)


def _central_differences(function: Callable, point: Array, box: Array, share: float) -> Array:
    step = share * jnp.maximum(jnp.abs(point), jnp.minimum(box[1] - box[0], 1))
    ends = jnp.clip(jnp.stack([point - step, point + step]), box[:1], box[1:])
    points = jnp.where(np.eye(point.size, dtype=bool)[None], ends[:, None], point[None, None])
    below, above = jnp.moveaxis(jax.vmap(jax.vmap(function))(points), 1, -1)
    span = jnp.broadcast_to(ends[1] - ends[0], above.shape)
    return jnp.where(span > 0, (above - below) / span, 0)
