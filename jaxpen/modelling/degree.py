"""Read from a jaxpr whether a function is linear or quadratic in the variables.

Each array gets an upper bound on its degree as a polynomial. Whatever is not listed here has an
infinite one, so a finding holds at every point and for every `args`.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..jaxprs import CALLS, CUSTOM, Equation, Jaxpr, called, name_of, opened, scan_parts

# Linear in their real operands together. Indices and flags that vary have an infinite degree.
_LINEAR = frozenset(
    """add add_any sub neg reduce_sum cumsum select_n convert_element_type broadcast_in_dim reshape
    squeeze slice pad transpose rev concatenate stack unstack split tile copy pvary name gather
    dynamic_slice dynamic_update_slice scatter-add scatter-sub bcoo_todense reduce_window_sum
    """.split()  # noqa: SIM905
)
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general")
# Linear in this operand alone.
_LINEAR_IN = {"div": 0, "triangular_solve": 1, "custom_linear_solve": -1}


def degrees(jaxpr: Jaxpr, given: Sequence[float]) -> list[float]:
    """Those of the results, from those of the inputs."""
    jaxpr, _ = opened(jaxpr)
    known: dict[Any, float] = dict(zip(jaxpr.invars, given, strict=True))

    def read(atom: Any) -> float:
        return 0 if isinstance(atom, Literal) else known.get(atom, 0)

    for eqn in jaxpr.eqns:
        if any(operands := list(map(read, eqn.invars))):
            for var, degree in zip(eqn.outvars, _apply(eqn, operands), strict=True):
                real = jnp.issubdtype(var.aval.dtype, jnp.floating)
                known[var] = degree if degree == 0 or (real and degree <= 2) else math.inf
    return list(map(read, jaxpr.outvars))


def _apply(eqn: Equation, operands: list[float]) -> list[float]:
    name = name_of(eqn)
    if name in CALLS - CUSTOM:
        return degrees(called(eqn), operands)
    if name == "cond" and operands[0] == 0:
        branches = [degrees(branch, operands[1:]) for branch in eqn.params["branches"]]
        return list(map(max, *branches, branches[0]))
    if name == "scan":
        return _scan(eqn, operands)
    return [_of_primitive(eqn, operands)] * len(eqn.outvars)


def _of_primitive(eqn: Equation, operands: list[float]) -> float:
    name = name_of(eqn)
    if name in _LINEAR or (name == "scatter" and eqn.params["update_jaxpr"] is None):
        return max(operands)
    if name in _PRODUCTS:
        return sum(operands)
    if name in _LINEAR_IN and sum(map(bool, operands)) == 1:
        return operands[_LINEAR_IN[name]] or math.inf
    power = 2 if name == "square" else eqn.params["y"] if name == "integer_pow" else None
    if name == "pow" and isinstance(eqn.invars[1], Literal) and np.ndim(eqn.invars[1].val) == 0:
        power = float(eqn.invars[1].val)
    return power * operands[0] if power in (1, 2) else math.inf


def _scan(eqn: Equation, operands: list[float]) -> list[float]:
    fixed, carried = scan_parts(eqn)
    while True:  # The carry's degrees rise until they settle.
        results = degrees(eqn.params["jaxpr"], operands)
        carry = list(map(max, operands[fixed : fixed + carried], results))
        if carry == operands[fixed : fixed + carried]:
            return carry + results[carried:]
        operands = operands[:fixed] + carry + operands[fixed + carried :]
