"""Retype a jaxpr, inside `shard_map`, so that every value in it varies between devices.

Where a shared value meets a varying one, JAX marks the place, and going backwards it sums over
the devices there. A failed lane's NaN would be in that sum before anything could mask it.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..control_flow import vary
from .reading import (
    CALLS,
    CONTROL,
    Equation,
    Jaxpr,
    bind,
    called,
    evaluate,
    name_of,
    opened,
    primitive_names,
    rebuilt,
)


def evaluate_varying(jaxpr: Jaxpr, given: Sequence, axes: frozenset) -> list:
    """`given` are the jaxpr's constants and inputs, whatever their types were."""

    def apply(eqn: Equation, operands: list) -> list:
        return _apply(eqn, [vary(operand, axes) for operand in operands], axes)

    return [vary(result, axes) for result in evaluate(jaxpr, given, apply)]


def _apply(eqn: Equation, operands: list, axes: frozenset) -> list:
    name = name_of(eqn)

    def run(jaxpr: Jaxpr, *inputs: Any) -> list:
        jaxpr, constants = opened(jaxpr)
        return evaluate_varying(jaxpr, [*constants, *inputs], axes)

    if name == "pvary":
        return operands
    if name == "custom_jvp_call":
        return _with_rule(eqn, run)(*operands)
    if name in CALLS and name != "custom_vjp_call":
        return run(called(eqn), *operands)
    if name in CONTROL:
        return rebuilt(eqn, operands, run)
    if name == "custom_vjp_call" and "pvary" in primitive_names(called(eqn)):
        raise TypeError(
            "Inside `shard_map`, a `custom_vjp` function cannot take a closed-over value that "
            "the devices share. Pass that value in `args`."
        )
    return bind(eqn, *operands)


def _with_rule(eqn: Equation, run: Any) -> Any:
    """A `custom_jvp` function, with both it and its rule retyped."""
    avals = [atom.aval for atom in eqn.invars]
    real = [i for i, aval in enumerate(avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]
    function = jax.custom_jvp(lambda *operands: run(called(eqn), *operands))

    def pushed(operands: list, tangents: list) -> tuple:
        def of_reals(*values: Any) -> list:
            return bind(
                eqn, *(dict(enumerate(operands)) | dict(zip(real, values, strict=True))).values()
            )

        return jax.jvp(of_reals, [operands[i] for i in real], tangents)

    @function.defjvp
    def rule(operands: tuple, tangents: tuple) -> tuple[list, list]:
        traced = jax.make_jaxpr(pushed)(avals, [avals[i] for i in real])
        results = run(traced, *operands, *(tangents[i] for i in real))
        return results[: len(eqn.outvars)], results[len(eqn.outvars) :]

    return function
