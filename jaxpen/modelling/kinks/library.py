"""Recognise the calls of `jax.numpy` whose kinks are smoothed whole."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...jaxprs import Equation, bind, called, opened

_FUNCTIONS: dict[str, tuple[Callable, int]] = {"hypot": (jnp.hypot, 2), "interp": (jnp.interp, 3)}


def library_function(eqn: Equation) -> str | None:
    """The name of the function that the call is, if any. Its own name is only a hint."""
    name = str(eqn.params.get("name")).strip("_")
    function, count = _FUNCTIONS.get(name, (None, -1))
    if function is None or len(eqn.invars) != count or len(eqn.outvars) != 1:
        return None
    avals = [atom.aval for atom in eqn.invars]
    # Whatever JAX cannot do with these operands, it is not this function.
    with contextlib.suppress(Exception):
        *_, reference = opened(jax.make_jaxpr(function)(*avals))[0].eqns
        own, theirs = (opened(called(call))[0] for call in (eqn, reference))
        if own is theirs or str(own) == str(theirs):
            return name
        # `vmap` and `grad` rewrite a call but keep its source, so then the values must agree too.
        same_source = own.debug_info.func_src_info == theirs.debug_info.func_src_info
        if same_source and _agrees(functools.partial(bind, eqn), function, avals):
            return name
    return None


def _agrees(call: Callable, function: Callable, avals: list[Any]) -> bool:
    """On irregular operands, of which the first spreads past a table that the second may be."""
    random = np.random.default_rng(0)
    for shift in (-9, 0, 9):
        first, *rest = (random.normal(size=aval.shape).astype(aval.dtype) for aval in avals)
        operands = [first + shift, *(np.sort(a) if a.ndim == 1 else a for a in rest)]
        with jax.core.eval_context():
            (found,), expected = call(*map(jnp.asarray, operands)), function(*operands)
        if found.shape != expected.shape or not np.allclose(found, expected, 1e-4, 1e-6):
            return False
    return True
