"""One of the user's functions, with the best derivatives that it has.

Values always come from real calls. Derivatives come from the user, else from a trace for as
long as it agrees with those calls, else from differences.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .differences import Differences, Steps, complex_steps
from .effects import snapshot
from .traces import Trace

_SCHEMES = ("2-point", "3-point", "cs")
# A trace agrees with a call if they differ by less than this share of the function's terms.
_AGREEMENT = 1e-9
# It is first compared at the start, and this share of each variable's size away.
_PROBE = 1e-4


class OutOfCalls(Exception):
    """The objective has been called as often as the user allows."""


@dataclasses.dataclass(frozen=True)
class Given:
    """A function of `(x, *args)` as SciPy takes it."""

    name: str
    function: Callable
    args: tuple = ()
    jac: Any = None
    """A function, the name of a scheme, or True if `function` returns its gradient too."""
    hess: Callable | str | None = None
    """A function of `(x, weights)`, or the name of a scheme for differences of `jac`."""
    steps: Steps = Steps()
    most_calls: float = np.inf


def dense(value: Any) -> np.ndarray:
    """An array, a sparse matrix or a linear operator, as a new array."""
    if hasattr(value, "matvec"):
        value = value @ np.eye(value.shape[1])
    return np.array(value.toarray() if hasattr(value, "toarray") else value, float)


class HostFunction:
    """A vector function on NumPy arrays."""

    def __init__(self, given: Given, start: np.ndarray, box: np.ndarray, trace: bool):
        self.has_jac = callable(given.jac) or given.jac is True
        if not self.has_jac and given.jac not in (None, False, *_SCHEMES):
            raise ValueError(
                f"The `jac` of {given.name} must be a function or one of {_SCHEMES}, "
                f"not {given.jac!r}."
            )
        self.given, self.calls, self.jac_calls, self.hess_calls = given, 0, 0, 0
        self.differences = Differences(self._call, box, start, given.steps)
        self.differences.central = given.jac == "3-point"
        self.trace: Trace | None = None
        self._key, self._values, self._gradient = b"", np.zeros(0), None
        trace = trace and not self.has_jac and given.most_calls > 3
        before = snapshot(given.function, given.args) if trace else None
        self.first = self.values(start)
        self.size = len(self.first)
        if before is not None and before == snapshot(given.function, given.args):
            self._try_tracing(start, box)

    @property
    def is_differenced(self) -> bool:
        return not (self.has_jac or self.trace or self.given.jac == "cs")

    def _raw(self, x: Any) -> Any:
        if self.calls >= max(self.given.most_calls, 1):
            raise OutOfCalls
        self.calls += 1
        return self.given.function(x, *self.given.args)

    def _call(self, x: np.ndarray) -> np.ndarray:
        result = self._raw(x.copy())
        if self.given.jac is True:
            result, self._gradient = result
        if result is None:
            raise TypeError(f"{self.given.name} returned None. Is a `return` missing?")
        if getattr(result, "dtype", None) == np.float32:
            self.differences.eps = float(np.finfo(np.float32).eps)
        return dense(result).ravel()

    def values(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() != self._key:
            self._values, self._key = self._call(x), x.tobytes()
        return self._values

    def _try_tracing(self, start: np.ndarray, box: np.ndarray) -> None:
        try:
            self.trace = Trace(self._raw, start)
            self.trace.derivatives(start, np.zeros(self.size))
        except Exception:  # NumPy code fails on tracers in many ways; real calls showed no fault.
            self.trace = None
            return
        move = _PROBE * np.maximum(np.abs(start), 1) * np.sqrt(np.arange(len(start)) + 2)
        for x in (start, np.clip(start + np.where(start + move < box[1], move, -move), *box)):
            self._traced(x, np.zeros(self.size))

    def _traced(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if self.trace is None:
            return None
        real = self.values(x)
        values, jacobian, hessian = self.trace.derivatives(x, weights)
        with np.errstate(all="ignore"):
            terms = np.abs(real) + np.nan_to_num(np.abs(jacobian), posinf=0) @ (1 + np.abs(x))
            if np.any(np.isfinite(real) & ~(np.abs(values - real) <= _AGREEMENT * terms)):
                self.trace = None
                return None
        return jacobian, hessian

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        if self.given.jac is True:
            self.values(x)
            result = dense(self._gradient)
        elif callable(self.given.jac):
            result = dense(self.given.jac(x.copy(), *self.given.args))
        elif self.given.jac == "cs":
            result = complex_steps(self._raw, x)
        else:
            result = self.differences.jacobian(x, self.values(x))
        if result.size != self.size * len(x):
            raise ValueError(
                f"The `jac` of {self.given.name} returned shape {result.shape}, for {self.size} "
                f"value(s) and {len(x)} variables."
            )
        self.jac_calls += 1
        return result.reshape(self.size, len(x))

    def derivatives(
        self, x: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The Jacobian, and the Hessian of `weights @ values` if it is to be had."""
        if traced := self._traced(x, weights):
            self.jac_calls += 1
        jacobian, hessian = traced or (self._jacobian(x), None)
        if callable(self.given.hess):
            hessian = dense(self.given.hess(x.copy(), weights.copy()))
            if hessian.size != len(x) ** 2:
                raise ValueError(
                    f"The `hess` of {self.given.name} returned shape {hessian.shape}, for "
                    f"{len(x)} variables."
                )
        elif hessian is None and self.given.hess is not None:
            hessian = self.differenced_hessian(x, weights, jacobian)
        self.hess_calls += hessian is not None
        return jacobian, None if hessian is None else hessian.reshape(len(x), len(x))

    def differenced_hessians(self, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        if self.is_differenced:
            return self.differences.hessians(x, self.values(x))
        return self.differences.of(self._jacobian, x, jacobian)

    def differenced_hessian(
        self, x: np.ndarray, weights: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        return np.tensordot(weights, self.differenced_hessians(x, jacobian), 1)
