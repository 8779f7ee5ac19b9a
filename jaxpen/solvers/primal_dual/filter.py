"""The filter of Fletcher and Leyffer (2002), in bounded memory."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg.vectors import Flag, Scalar


class Filter(NamedTuple):
    """Pairs of a violation and an objective. A trial must improve on each in one of the two."""

    violations: Float[Array, " size"]
    """In ascending order. Unused places are infinite."""
    objectives: Float[Array, " size"]
    """Measured from the current iterate's."""
    most_violation: Scalar

    @classmethod
    def empty(cls, size: int, dtype: np.dtype) -> "Filter":
        unused = jnp.full(size, np.inf, dtype)
        return cls(unused, unused, unused[0])

    def admits(self, violation: Scalar, objective: Scalar) -> Flag:
        better = (violation < self.violations) | (objective < self.objectives)
        return jnp.all(better) & (violation <= self.most_violation)

    def with_entry(self, violation: Scalar, objective: Scalar, current: Scalar) -> "Filter":
        """If it is full, the most violated entry becomes the limit, so nothing is admitted again.

        The limit stays above the `current` iterate's violation.
        """
        violations, objectives = [], []
        for old, value in zip(self.violations, self.objectives, strict=True):
            before = violation < old
            violations.append(jnp.where(before, violation, old))
            objectives.append(jnp.where(before, objective, value))
            violation, objective = (
                jnp.where(before, old, violation),
                jnp.where(before, value, objective),
            )
        most = jnp.minimum(self.most_violation, jnp.maximum(violation, current))
        return Filter(jnp.stack(violations), jnp.stack(objectives), most)

    def moved(self, objective_change: Scalar) -> "Filter":
        return self._replace(objectives=self.objectives - objective_change)
