"""Rewrite a call of Diffrax's `diffeqsolve` in JAX's own primitives.

Diffrax loops through primitives of Equinox, which only serve `vmap` and reverse derivatives, and
reports a failure through the host. As plain `while` loops it has forward derivatives and runs in
machine code. A failure becomes NaN, so the solver shortens its step.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from ..jaxprs import (
    CALLS,
    CONTROL,
    CUSTOM,
    Equation,
    Jaxpr,
    Traced,
    bind,
    called,
    equations,
    evaluate,
    evaluate_closed,
    name_of,
    opened,
    rebuilt,
)

# Forward derivatives cost a pass for each input. Past so many variables, or so many numbers that
# go into the integrator, Diffrax's own adjoint is kept.
_MOST_VARIABLES, _MOST_INPUTS = 200, 2000
# Each of these is defined by a function that JAX can trace.
_OF_EQUINOX = frozenset(
    "maybe_set nonbatchable select_if_vmap unvmap_all unvmap_any unvmap_max".split()  # noqa: SIM905
)


def _is_call(eqn: Equation, name: str) -> bool:
    return name_of(eqn) == "jit" and eqn.params["name"] == name


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _integrates(eqn: Equation) -> bool:
    reals = (atom.aval for atom in eqn.invars if _is_real(atom))
    return _is_call(eqn, "diffeqsolve") and sum(math.prod(a.shape) for a in reals) <= _MOST_INPUTS


def _is_foreign(eqn: Equation) -> bool:
    return name_of(eqn) in _OF_EQUINOX or _is_call(eqn, "branched_error_if_impl")


def _is_checkpointed(eqn: Equation) -> bool:
    """Whether a `custom_vjp` is only a loop that saves memory going backwards."""
    inner = opened(called(eqn))[0].eqns
    return bool(inner) and "checkpointed-no-vjp" in str(inner[-1].source_info.name_stack)


def with_plain_integrators(traced: Traced, variables: int) -> Traced:
    if variables > _MOST_VARIABLES or not any(map(_integrates, equations(traced.jaxpr))):
        return traced

    def plain(*inputs: Any) -> list:
        given = [*traced.filled(traced.closed_over), *inputs]
        return evaluate(traced.jaxpr, given, functools.partial(_apply, False))

    inputs = (var.aval for var in traced.jaxpr.invars)
    return Traced.of(plain, *inputs)._replace(shapes=traced.shapes)


def _run(inside: bool, jaxpr: Jaxpr, *inputs: Any) -> list:
    return evaluate_closed(functools.partial(_apply, inside), jaxpr, *inputs)


def _apply(inside: bool, eqn: Equation, operands: list) -> list:
    """`inside` is whether the equation is part of an integrator."""
    name = name_of(eqn)
    if _integrates(eqn):
        return _run(True, called(eqn), *operands)
    if inside and name in _OF_EQUINOX:
        definition = functools.partial(eqn.primitive.impl, **eqn.params)
        return _run(True, jax.make_jaxpr(definition)(*operands), *operands)
    if inside and _is_call(eqn, "branched_error_if_impl") and any(map(_is_real, eqn.outvars)):
        return evaluate_closed(_nan_for_error, called(eqn), *operands)
    if name in CALLS | CONTROL and _holds_any(eqn, inside):
        if name in CALLS - CUSTOM or (name == "custom_vjp_call" and _is_checkpointed(eqn)):
            return _run(inside, called(eqn), *operands)
        # A loop that `vmap` has given many tests cannot be built again.
        batched = name == "while" and opened(eqn.params["cond_jaxpr"])[0].outvars[0].aval.shape
        if name in CONTROL and not batched:
            return rebuilt(eqn, operands, functools.partial(_run, inside))
    return operands if name == "copy" else bind(eqn, *operands)


def _holds_any(eqn: Equation, inside: bool) -> bool:
    held = (own for jaxpr in jaxprs_in_params(eqn.params) for own in equations(jaxpr))
    return any(_is_foreign(own) if inside else _integrates(own) for own in held)


def _nan_for_error(eqn: Equation, operands: list) -> list:
    """An equation of `equinox.error_if`, whose first branch passes its values and second raises."""
    if name_of(eqn) == "custom_jvp_call":
        return evaluate_closed(_nan_for_error, called(eqn), *operands)
    if name_of(eqn) != "cond":
        return _apply(True, eqn, operands)
    passed = _run(True, eqn.params["branches"][0], *operands[1:])
    pairs = zip(passed, eqn.outvars, strict=True)
    return [jnp.where(operands[0] > 0, jnp.nan, a) if _is_real(var) else a for a, var in pairs]
