"""Exact derivatives from a trace, compiled once for all functions of the same form.

A loop makes a new closure for each call. Their traces differ only in their numbers, so those
become arguments.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..jaxprs import Jaxpr, bind, opened

_FORMS_KEPT = 64


@dataclasses.dataclass(frozen=True)
class _Form:
    """A jaxpr, equal to any other that differs only in its constants and literals."""

    key: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False)

    def __call__(self, numbers: list, x: jax.Array) -> jax.Array:
        given = iter(numbers)
        known = {var: next(given) for var in self.jaxpr.constvars} | {self.jaxpr.invars[0]: x}

        def read(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return next(given) if _is_number(atom) else atom.val
            return known[atom]

        for eqn in self.jaxpr.eqns:
            known.update(zip(eqn.outvars, bind(eqn, *map(read, eqn.invars)), strict=True))
        return read(self.jaxpr.outvars[0])


def _is_number(literal: Any) -> bool:
    return jnp.issubdtype(literal.aval.dtype, jnp.floating)


def _form_of(traced: Jaxpr) -> tuple[_Form, list]:
    jaxpr, numbers = opened(traced)
    order = {var: k for k, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Any) -> Hashable:
        if not isinstance(atom, Literal):
            return order[atom]
        value = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        if _is_number(atom):
            numbers.append(value)
        return atom.aval, None if _is_number(atom) else value.tobytes()

    key: list = [tuple(var.aval for var in order)]
    for eqn in jaxpr.eqns:
        key.append((eqn.primitive, tuple(eqn.params.items()), *map(name, eqn.invars)))
        order.update({var: len(order) + k for k, var in enumerate(eqn.outvars)})
    return _Form((*key, name(jaxpr.outvars[0])), jaxpr), numbers


@functools.lru_cache(_FORMS_KEPT)
def _compiled(form: _Form) -> Callable:
    def derivatives(numbers: list, x: jax.Array, weights: jax.Array) -> tuple:
        def first_order(x: jax.Array) -> tuple:
            values, pull = jax.vjp(functools.partial(form, numbers), x)
            return (values, *pull(weights)), values

        (jacobian, hessian), values = jax.jacfwd(first_order, has_aux=True)(x)
        return values, jacobian, hessian

    return jax.jit(derivatives)


class Trace:
    """A vector function as JAX saw it. Raises if JAX cannot differentiate it twice."""

    def __init__(self, function: Callable, x: np.ndarray):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            traced = jax.make_jaxpr(lambda x: jnp.ravel(jnp.asarray(function(x), x.dtype)))(x)
        self._form, self._numbers = _form_of(traced)
        self._derivatives = _compiled(self._form)

    def values(self, x: jax.Array) -> jax.Array:
        return self._form(self._numbers, x)

    def derivatives(self, x: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """The values, the Jacobian, and the Hessian of `weights @ values`."""
        return [np.asarray(part) for part in self._derivatives(self._numbers, x, weights)]
