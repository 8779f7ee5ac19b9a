"""How the model's kinks are smoothed at one point of a solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.vectors import Scalar, Vector, positive_or
from ...modelling.kinks import KinkSmoothing
from ...modelling.model import Model
from .iterate import Evaluation
from .settings import Settings


class Smoothing(NamedTuple):
    level: Scalar
    """The widths' share of their switches' sizes. At zero the model is exact."""
    widths: Array
    switches: Array
    """At the last accepted point."""
    duals: Array
    """The estimates of their slopes there, which take Newton steps of their own."""
    last_level: Scalar
    last_x: Vector
    """The solution at the level before, if that is not zero."""

    @classmethod
    def none(cls, model: Model, x: Vector) -> "Smoothing | None":
        zeros, zero = jnp.zeros(model.form.kinks, model.dtype), jnp.zeros((), model.dtype)
        return cls(zero, zeros, zeros, zeros, zero, x) if zeros.size else None

    def slopes(self, switches: Array) -> tuple[Array, Array]:
        """Those of the smoothed `abs`, and the reciprocal of its value."""
        per_root = positive_or(jax.lax.rsqrt(switches**2 + self.widths**2), 0)
        return jnp.where(per_root > 0, switches * per_root, 0), per_root

    def at_trial(self, fraction: Scalar) -> KinkSmoothing:
        """For the trial at this fraction of the step."""
        slopes, per_root = self.slopes(self.switches)
        coupling = jnp.where(fraction > 0, 1 - self.duals * slopes, 0)
        offsets = self.duals + fraction * (slopes - self.duals) - coupling * slopes
        return KinkSmoothing(self.widths, offsets, coupling * per_root)


def finest_level(model: Model, settings: Settings) -> Scalar:
    return jnp.maximum(settings.last_smoothing * settings.tol, settings.least_smoothing * model.eps)


def unfinished_level(model: Model, settings: Settings, smoothing: Smoothing) -> Scalar:
    """The level, while the smoothed model still differs from the user's; else zero."""
    return jnp.where(smoothing.level > finest_level(model, settings), smoothing.level, 0)


def least_barrier_for(
    model: Model, settings: Settings, smoothing: Smoothing | None, at: Evaluation
) -> Scalar | float:
    """The barrier waits for the smoothing, whose every change moves the solution."""
    if smoothing is None:
        return 0.0
    level = unfinished_level(model, settings, smoothing)
    return jnp.minimum(
        settings.smoothing_barrier * level * at.sizes.objective, at.mean(at.products)
    )


def settings_for(model: Model, settings: Settings, smoothing: Smoothing) -> Settings:
    """The constraints' weights must stay above any kink's curvature, which is `1 / level`."""
    usual = settings.dual_regularisation
    smaller = jnp.clip(settings.smoothing_regularisation * smoothing.level, 30 * model.eps, usual)
    return settings._replace(
        dual_regularisation=jnp.where(smoothing.level > 0, smaller, usual),
        penalty_factor=settings.smoothing_penalty,
    )
