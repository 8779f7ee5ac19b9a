"""The classical stopping rules, checked when a stage ends.

None of them proves optimality. If one fires before the shared test passes, the status is
`Status.stopped`.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..inner.base import Sample
from ..penalties.base import Number

__all__ = ["MoveLength", "ObjectiveChange", "PenaltyGap", "PenaltyShare"]


class StageEnd(NamedTuple):
    """A finished stage, in the user's units."""

    stage_start: Sample
    end: Sample
    penalty: Array
    """`F - f`."""


class AbstractStop(eqx.Module):
    @abc.abstractmethod
    def __call__(self, stage: StageEnd) -> Array: ...


class PenaltyShare(AbstractStop):
    """Prasad's rule: the penalty is below this share of the objective."""

    share: Number = 1e-4

    def __call__(self, stage: StageEnd) -> Array:
        return jnp.abs(stage.penalty) <= self.share * jnp.abs(stage.end.objective)


class PenaltyGap(AbstractStop):
    """Ejieji and Yohanna's rule: `abs(F - f)` is below `gap`."""

    gap: Number = 1e-6

    def __call__(self, stage: StageEnd) -> Array:
        return jnp.abs(stage.penalty) < self.gap


class ObjectiveChange(AbstractStop):
    """The stage changed the objective by less than this share."""

    share: Number = 1e-6

    def __call__(self, stage: StageEnd) -> Array:
        return jnp.abs(stage.end.objective - stage.stage_start.objective) <= self.share * jnp.abs(
            stage.end.objective
        )


class MoveLength(AbstractStop):
    """The stage moved `x` by less than this length."""

    length: Number = 1e-5

    def __call__(self, stage: StageEnd) -> Array:
        return jnp.linalg.norm(stage.end.x - stage.stage_start.x) < self.length
