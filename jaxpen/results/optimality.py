"""The one test of optimality, which every solver must pass to report success.

It measures the three Karush-Kuhn-Tucker (KKT) conditions. Each residual is divided by the size of
the terms that make it up, so the test reads the same in any units. A point passes when it solves a
problem whose data differ from the user's by about the tolerance.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.vectors import Rows, Scalar, Vector, dot, largest
from ..modelling.model import Duals, Model, Point
from .sizes import OF_TERMS, ROUNDINGS, Sizes, shares_per_multiplier

NEAR = 1e-3
"""A point is nearly feasible if no constraint is violated by this share of its size."""


class KKT(eqx.Module):
    """Relative residuals of the optimality conditions. Success needs each <= `tol`."""

    stationarity: Array
    feasibility: Array
    complementarity: Array

    @property
    def error(self) -> Array:
        """The largest of the three."""
        return jnp.maximum(jnp.maximum(self.stationarity, self.feasibility), self.complementarity)


def infeasibility(model: Model, constraints: Rows, sizes: Sizes) -> Scalar:
    """The largest violation, over what is negligible and over the constraint's own terms.

    `x == 0` and `x * y == 0` are never small beside their terms. So the second ratio ignores a
    violation that is linear or quadratic in variables that tend to zero.
    """
    violation = model.violation(constraints)
    at_zero = jnp.minimum(
        jnp.abs(constraints - sizes.vanishing), jnp.abs(constraints - sizes.vanishing / 2)
    )
    of_terms = largest(jnp.minimum(violation, at_zero) * (1 / sizes.terms))
    return jnp.maximum(largest(violation * (1 / sizes.limits)), jnp.minimum(of_terms, 1 / OF_TERMS))


def complete(model: Model, point: Point, duals: Duals) -> Duals:
    """Give fixed variables the bound multipliers that make them stationary."""
    residual = point.gradient - point.jacobian.transpose_times(duals.constraints)
    balancing = jnp.maximum(model.inward * residual[None], 0)
    return Duals(duals.constraints, jnp.where(model.fixed[None], balancing, duals.bounds))


def lagrangian_gradient(point: Point, duals: Duals) -> Vector:
    """`grad f - J^T y - z_lower + z_upper`."""
    y, z = duals
    return point.gradient - point.jacobian.transpose_times(y) - z[0] + z[1]


def measure(model: Model, point: Point, duals: Duals, sizes: Sizes) -> KKT:
    """The residuals at a point of the box, for multipliers of the right sign."""
    y, z = duals
    residual = lagrangian_gradient(point, duals)
    stationarity = largest(
        jnp.where(model.fixed, 0, jnp.abs(residual) * (1 / sizes.gradient_terms))
    )
    feasibility = infeasibility(model, point.constraints, sizes)

    slack = jnp.where(
        model.is_ineq & model.present(point.constraints), jnp.maximum(point.constraints, 0), 0
    )
    slacks = jnp.where(model.bounded, model.bound_slacks(point.x), 0)
    of_constraints = jnp.minimum((slack - sizes.rounding) * (1 / sizes.constraints), 1)
    of_bounds = (slacks - ROUNDINGS * model.eps * jnp.abs(point.x)[None]) * (1 / sizes.resolution)[
        None
    ]
    of_constraints = jnp.where(
        model.is_ineq, y * shares_per_multiplier(point, sizes) * of_constraints, 0
    )
    of_bounds = z * (1 / sizes.gradient_terms)[None] * jnp.minimum(of_bounds, 1)
    # Near a pole on a constraint every ratio above is small, but the duality gap is not.
    gap = (dot(y, slack) + dot(z, slacks)) / sizes.value
    complementarity = jnp.maximum(jnp.maximum(largest(of_constraints), largest(of_bounds)), gap)
    return KKT(stationarity, feasibility, complementarity)
