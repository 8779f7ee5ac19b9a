"""The point that a solve goes back to before it reports infeasibility."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..control_flow import select

Kept = TypeVar("Kept")


class LastFeasible(NamedTuple, Generic[Kept]):
    point: Kept
    """The start, until a feasible point is found."""
    found: Bool[Array, ""]

    @classmethod
    def none(cls, start: Kept) -> "LastFeasible[Kept]":
        return cls(start, jnp.array(False))

    def after(self, point: Kept, feasible: Bool[Array, ""]) -> "LastFeasible[Kept]":
        return LastFeasible(select(feasible, point, self.point), self.found | feasible)
