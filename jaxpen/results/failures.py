"""Tests for values that are not finite, and for an unbounded objective."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..linalg.vectors import Scalar, Vector, dot, largest
from ..modelling.model import Model, Point
from .units import Units


def has_values(model: Model, point: Point) -> Bool[Array, ""]:
    constraints = jnp.where(model.present(point.constraints), point.constraints, 0)
    return jnp.isfinite(point.objective + jnp.sum(constraints))


def is_finite(model: Model, point: Point, lengths: Vector) -> Bool[Array, ""]:
    """Whether the functions and their derivatives are usable."""
    slopes = point.jacobian.magnitudes().times(lengths)
    return has_values(model, point) & jnp.isfinite(jnp.sum(point.gradient) + jnp.sum(slopes))


def has_diverged(
    model: Model, units: Units, first: Scalar, previous: Scalar, point: Point
) -> Bool[Array, ""]:
    """Whether the objective has fallen by `limit` times its size, or still falls at `|x| > limit`.

    `first` and `previous` are its values at the start and at the iterate before.
    """
    limit, least = 1e20 if model.dtype == np.float64 else 1e12, 1e-3 * units.objective
    # A barrier can make an ignored variable large, so the fall must come from the large ones.
    far = jnp.where(jnp.abs(point.x) > limit**0.25, point.x, 0)
    falling = (dot(point.gradient, far) < -least) & (point.objective < previous - least)
    falling &= (point.objective < first) & (largest(jnp.abs(point.x)) > limit)
    return (first - point.objective > limit * units.objective) | falling
