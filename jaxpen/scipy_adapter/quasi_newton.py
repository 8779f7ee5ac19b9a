"""A Hessian for the functions that have none, from the changes in their gradients."""

import numpy as np

from .problem import Derivatives

# Powell's damping keeps at least this share of the curvature along a step.
_DAMPING = 0.2
# A direction has been explored if the steps, as unit vectors, reach this far along it.
_EXPLORED = 1e-6


class QuasiNewton:
    """Damped BFGS on their share of the Lagrangian."""

    def __init__(self, n: int):
        self.matrix = np.zeros((n, n))
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._moves: list[np.ndarray] = []
        self._restoring = False

    def moved_to(self, x: np.ndarray, found: Derivatives, weights: np.ndarray) -> np.ndarray:
        if not found.lacking.any() or not np.isfinite(found.jacobian).all():
            return self.matrix
        # Restoration has another Lagrangian, and follows multipliers that had run away.
        switched, self._restoring = self._restoring != (weights[0] == 0), weights[0] == 0
        weights, lengths = np.where(found.lacking, weights, 0), np.maximum(np.abs(x), 1)
        if self._last is None or switched or not self.matrix.any():
            self.restart(x, weights @ found.jacobian)
        if self._last is not None and (move := x - self._last[0]).any():
            self._update(move, weights @ (found.jacobian - self._last[1]), lengths)
            self._moves.append(move / np.linalg.norm(move / lengths) / lengths)
        self._last = x, found.jacobian
        return self.matrix

    def restart(self, x: np.ndarray, gradient: np.ndarray) -> None:
        """A first step then moves the variables by about their own size."""
        lengths = np.maximum(np.abs(x), 1)
        self.matrix = np.diag(np.max(np.abs(gradient) * lengths) / lengths**2)

    def _update(self, move: np.ndarray, change: np.ndarray, lengths: np.ndarray) -> None:
        expected = self.matrix @ move
        modelled, measured = move @ expected, move @ change
        if not modelled > 0:
            return
        if measured < _DAMPING * modelled:
            share = (1 - _DAMPING) * modelled / (modelled - measured)
            change, measured = share * change + (1 - share) * expected, _DAMPING * modelled
        self.matrix = self.matrix + (
            np.outer(change, change / measured) - np.outer(expected, expected / modelled)
        )

    def has_explored(self, free: int) -> bool:
        """Whether the steps span every direction. From a symmetric start they never do."""
        if len(self._moves) < max(free, 1):
            return False
        return np.linalg.matrix_rank(np.array(self._moves), tol=_EXPLORED) >= free
