"""The elementwise operations. Truth is any value but zero, and a test gives one or zero."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

# NumPy and JAX know these by one name.
_SHARED = frozenset(
    """multiply divide power square sqrt exp expm1 log log1p log10 sin cos tan asin acos atan atan2
    sinh cosh tanh asinh acosh atanh abs sign copysign floor ceil trunc rint fmod minimum maximum
    hypot""".split()  # noqa: SIM905
)
TESTS = frozenset(("less", "less_equal", "equal", "not_equal", "logical_and", "logical_or"))
_SPECIAL = ("erf", "erfinv")


def on_arrays(name: str) -> Callable[..., Any]:
    if name in TESTS:
        return lambda a, b: getattr(jnp, name)(a, b).astype(a.dtype)
    if name == "select":
        return lambda test, chosen, otherwise: jnp.where(test != 0, chosen, otherwise)
    if name == "stop_gradient":
        return jax.lax.stop_gradient
    return getattr(jax.scipy.special if name in _SPECIAL else jnp, name)


def on_numbers(name: str, *values: float) -> float:
    if name == "stop_gradient":
        return values[0]
    module = np if name in _SHARED | TESTS else importlib.import_module("scipy.special")
    with np.errstate(all="ignore"):
        return float(getattr(module, name)(*values))
