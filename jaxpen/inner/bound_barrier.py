"""A barrier on the bounds, for Newton's method under a barrier on the constraints.

With projection alone, a step ends at the first bound that it meets: past that bound the other
variables no longer keep the active constraints. So each bound would cost an iteration.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg.vectors import Scalar, Vector, largest, positive_or
from ..modelling.model import Model, Sides

# The share of the way to a bound that the first trial goes (Waechter and Biegler 2006, tau_min).
_TO_BOUNDARY = 0.99
# The cut-off over the stage's accuracy. A variable reaches its bound only if its scaled multiplier
# is above 2 / _CUTOFF.
_CUTOFF = 0.05


class BoundBarrier(NamedTuple):
    """`weight * sum(c - 1 - log c)` over the scaled slacks `c` that are below 1.

    Far bounds add nothing, so no variable is driven to infinity. Below the cut-off a quadratic
    continues the logarithm, as in LVPF with A = 0, so a warm start may lie on a bound.
    """

    model: Model
    weight: Scalar
    per_length: Vector
    cutoff: Vector

    @classmethod
    def of(cls, model: Model, scale: Scalar, accuracy: Scalar, lengths: Vector) -> "BoundBarrier":
        share = jnp.minimum(positive_or((model.upper - model.lower) / lengths, 1), 1)
        return cls(model, scale * accuracy, 1 / lengths, _CUTOFF * accuracy * share)

    def _scaled(self, x: Vector) -> tuple[Sides, Sides, Sides]:
        """The scaled slacks, those raised to the cut-off, and the relative depth below it."""
        c = self.model.bound_slacks(x) * self.per_length[None]
        c = jnp.where(self.model.bounded & (c < 1), c, 1)
        below = c < self.cutoff[None]
        depth = jnp.where(below, c * (1 / self.cutoff)[None] - 1, 0)
        return c, jnp.where(below, self.cutoff[None], c), depth

    def value(self, x: Vector) -> Scalar:
        c, above, t = self._scaled(x)
        polynomial = jnp.sum(c - 1 + t * (t / 2 - 1))
        return self.weight * (polynomial - jnp.sum(jnp.log(above[0] * above[1])))

    def derivatives(self, x: Vector) -> tuple[Sides, Sides]:
        """In the slacks: minus the first, which estimates the multipliers, and the second."""
        c, above, t = self._scaled(x)
        inverse, per_length = 1 / above, self.per_length[None]
        first = self.weight * per_length * ((1 - t) * inverse - 1)
        return first, jnp.where(c < 1, self.weight * (per_length * inverse) ** 2, 0)

    def first_step(self, x: Vector, direction: Vector) -> Scalar:
        """The fraction-to-the-boundary rule, for the slacks that are above the cut-off."""
        slacks = self.model.bound_slacks(x)
        rates = -self.model.inward * direction[None] / slacks
        above = slacks * self.per_length[None] > self.cutoff[None]
        return 1 / jnp.maximum(largest(jnp.where(above, rates, 0)) / _TO_BOUNDARY, 1)
