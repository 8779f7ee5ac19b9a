"""The problem as the user states it."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

Function = Callable[[Any, Any], Any]


class SumOfSquares(eqx.Module):
    """The objective of `Problem.least_squares`."""

    residuals: Function

    def __call__(self, x: PyTree, args: PyTree) -> Array:
        leaves = jax.tree.leaves(self.residuals(x, args))
        return jnp.asarray(sum(jnp.sum(jnp.square(leaf)) for leaf in leaves))


class Problem(eqx.Module):
    """Minimise `objective` subject to `ineq >= 0`, `eq == 0` and the bounds.

    Each function takes `(x, args)`. `x`, `args` and the constraint values are any
    pytrees, and a Python list of numbers is one vector. A bound is a scalar, a pytree
    prefix of `x` (with `None` for no bound), or a function of `args` that returns one.
    No function is evaluated outside the bounds.
    """

    objective: Function
    ineq: Function | None = None
    eq: Function | None = None
    lower: PyTree = None
    upper: PyTree = None

    @classmethod
    def least_squares(
        cls,
        residuals: Function,
        ineq: Function | None = None,
        eq: Function | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
    ) -> "Problem":
        """Minimise the sum of the squares of `residuals(x, args)`, which is any pytree.

        The default solver then begins with Levenberg and Marquardt's steps, and `covariance`
        gives the errors of the fit.
        """
        _check_signature("residuals", residuals, ("x", "args"))
        return cls(SumOfSquares(residuals), ineq, eq, lower, upper)

    def __check_init__(self) -> None:
        _check_signature("objective", self.objective, ("x", "args"))
        for name in ("ineq", "eq"):
            if getattr(self, name) is not None:
                _check_signature(name, getattr(self, name), ("x", "args"))
        for name in ("lower", "upper"):
            if callable(getattr(self, name)):
                _check_signature(name, getattr(self, name), ("args",))


def _check_signature(name: str, function: Any, arguments: tuple[str, ...]) -> None:
    listed = ", ".join(arguments)
    if not callable(function):
        raise TypeError(
            f"`{name}` must be one function of ({listed}), not a "
            f"{type(function).__name__}. Several constraints are one function that "
            "returns an array or a dict."
        )
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return  # Built-in callables may have no signature to check.
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(
            f"`{name}` must take {len(arguments)} argument(s), ({listed}), but its "
            f"signature is {signature}. Write `lambda {listed}: ...` even if `args` "
            "is unused."
        ) from None
