"""Finite differences that stay within the bounds, and spend as few calls as they can."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

Numeric = Callable[[np.ndarray], np.ndarray]

EPS = float(np.finfo(float).eps)
# Points this close, as a share of the variables' sizes, have the same curvature; and a solve
# that moves so little needs precise slopes.
_NEAR = 1e-3


@dataclasses.dataclass(frozen=True)
class Steps:
    """The user's choice of step, if any."""

    absolute: Any = None
    relative: Any = None


class Differences:
    """The Jacobian of a vector function.

    Far from the answer, forward differences do. Near it, one central difference also measures
    the curvature along each axis, and that corrects the forward differences that follow.
    """

    def __init__(self, function: Numeric, box: np.ndarray, start: np.ndarray, steps: Steps):
        self._function, self._box, self._steps = function, box, steps
        # A variable that starts small, but not at zero, may be in small units.
        self._typical = np.clip(np.where(start == 0, 1, 10 * np.abs(start)), 1e-8, 1)
        self._last = self._curvatures_at = np.full(len(start), np.inf)
        self._curvatures: Any = 0.0
        self.precise, self.central, self.eps = False, False, EPS

    def _step(self, x: np.ndarray, power: float) -> np.ndarray:
        """Towards the side that has room for two."""
        size = np.maximum(np.abs(x), self._typical)
        step = size * (self.eps**power if self._steps.relative is None else self._steps.relative)
        step = step if self._steps.absolute is None else self._steps.absolute
        below, above = x - self._box[0], self._box[1] - x
        step = np.minimum(np.abs(step), np.maximum(below, above) / 2)
        return (x + np.where(above >= 2 * step, step, -step)) - x

    def _slopes(self, x: np.ndarray, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        slopes = np.zeros((len(values), len(x)))
        for j in np.flatnonzero(steps):
            moved = x.copy()
            moved[j] = min(max(x[j] + steps[j], self._box[0, j]), self._box[1, j])
            changed = self._function(moved)
            with np.errstate(all="ignore"):
                slopes[:, j] = (changed - values) / steps[j]
        return slopes

    def _is_near(self, x: np.ndarray, other: np.ndarray) -> bool:
        return bool(np.all(np.abs(x - other) <= _NEAR * np.maximum(np.abs(x), self._typical)))

    def jacobian(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        self.precise, self._last = self.central or self._is_near(x, self._last), x
        step = self._step(x, 0.38 if self.precise else 0.5)
        slopes = self._slopes(x, values, step)
        if not self.precise:
            return slopes
        if self.central or not self._is_near(x, self._curvatures_at):
            fits = (self._box[0] <= x - step) & (x - step <= self._box[1])
            other = (x + np.where(fits, -step, 2 * step)) - x
            others = self._slopes(x, values, other)
            with np.errstate(all="ignore"):
                curvatures = (slopes - others) / (step - other)
            self._curvatures, self._curvatures_at = (
                np.where(np.isfinite(curvatures), curvatures, 0),
                x,
            )
        return slopes - self._curvatures * step

    def hessians(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """One for each value, from `n (n + 3) / 2` calls."""
        step = self._step(x, 0.3)
        moves, free = np.diag(step), np.flatnonzero(step)
        singles = {i: self._function(np.clip(x + moves[i], *self._box)) for i in free}
        result = np.zeros((len(values), len(x), len(x)))
        for i in free:
            for j in free[free <= i]:
                both = self._function(np.clip(x + moves[i] + moves[j], *self._box))
                with np.errstate(all="ignore"):
                    change = (both - singles[i]) - (singles[j] - values)
                result[:, i, j] = result[:, j, i] = change / (step[i] * step[j])
        return result

    def of(self, first: Numeric, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The same from `n` calls of `first`, which gives the Jacobian."""
        flat = Differences(lambda x: first(x).ravel(), self._box, self._typical / 10, Steps())
        result = flat.jacobian(x, jacobian.ravel()).reshape(*jacobian.shape, len(x))
        return (result + result.transpose(0, 2, 1)) / 2


def complex_steps(function: Callable, x: np.ndarray) -> np.ndarray:
    """The Jacobian of an analytic function that takes complex points, to full precision."""
    step = 1e-20
    return np.stack([np.imag(function(x + 1j * step * axis)) for axis in np.eye(len(x))], -1) / step
