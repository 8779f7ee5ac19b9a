"""The one test of optimality, which every solver must pass to report success.

Each residual is divided by the size of the terms that make it up, so the test reads the
same in any units. A point passes when it solves a problem whose data differ from the
user's by about the tolerance.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..linalg.matrices import AbstractMatrix, AbstractStoredMatrix
from ..linalg.vectors import Rows, Scalar, Vector, dot, largest, positive_or
from ..modelling.model import Duals, Model, Point

NEAR = 1e-3
"""A point is nearly feasible if no row is violated by this share of its size."""
# A large quantity may only be offset, so errors count against just this share of its size.
_OFFSET_SHARE = 1e-3
# A variable is at least this share of the move over which its curvature matters.
_BENT_SHARE = 0.1
# The forces that excuse a residual are at most so many times the objective's own.
_FORCE_LIMIT = 100
# A violation of so many times `tol`, in the user's units, is small however large the row.
AS_WRITTEN = 5
# However small a row is, its violation is at most so many times `tol` of its own terms.
_OF_TERMS = 100
# A slack of so many roundings is zero.
_ROUNDINGS = 10


class KKT(eqx.Module):
    """Relative residuals of the optimality conditions. Success needs each <= `tol`."""

    stationarity: Array
    feasibility: Array
    complementarity: Array

    @property
    def error(self) -> Array:
        """The largest of the three."""
        return jnp.maximum(jnp.maximum(self.stationarity, self.feasibility), self.complementarity)


class Units(NamedTuple):
    """What the start reveals about the user's units."""

    typical: Vector
    """The size of a variable while it is near zero; at most 1."""
    objective: Scalar
    """How much the objective changes when the variables change by their own size."""

    def lengths(self, x: Vector) -> Vector:
        return jnp.maximum(jnp.abs(x), self.typical)


class Sizes(NamedTuple):
    """The denominators of the test at one point."""

    resolution: Vector
    """A move of `tol * resolution` is negligible."""
    force: Vector
    """The terms that balance in each component of the Lagrangian's gradient."""
    rows: Rows
    """How much each row changes over `resolution`."""
    limits: Rows
    """A violation of `tol * limits` is negligible."""
    terms: Rows
    """A violation of `tol * terms` is small beside the row's terms, or is rounding."""
    rounding: Rows
    """The rounding error of each row."""
    vanishing: Rows
    """What each row owes, to first order, to variables that may be converging to zero."""
    objective: Scalar
    """How much the Lagrangian's terms change over the variables' own size."""
    value: Scalar
    """A change of `tol * value` in the objective is negligible."""


def find_units(model: Model, point: Point, curvature: Vector) -> Units:
    """Units at the start. `curvature` is the Hessian's diagonal, or zero if unknown."""
    slope = jnp.abs(point.gradient)
    # Distances over which each function changes by its own value.
    reach = positive_or(jnp.abs(point.objective) / slope, 0)
    reach += positive_or(slope / jnp.abs(curvature), 0)
    if isinstance(point.jacobian, AbstractStoredMatrix):
        inverse = point.jacobian.map(lambda entry: positive_or(1 / jnp.abs(entry), 0))
        # A row that happens to hold, to rounding, still shows its size in its terms.
        terms = point.jacobian.magnitudes().times(jnp.abs(point.x))
        reach += inverse.transpose_times(positive_or(jnp.abs(point.rows) + terms, 0))
    reach = positive_or(jnp.maximum(reach, jnp.abs(point.x)), 1)
    most = jnp.minimum(positive_or(model.upper - model.lower, 1), 1)
    lengths = jnp.maximum(jnp.abs(point.x), jnp.minimum(reach, most))
    change = largest(jnp.where(model.fixed, 0, lengths * (slope + jnp.abs(curvature) * lengths)))
    # At zero, a row that nearly holds by chance is no sign that its variables are tiny.
    bent = jnp.where(point.x == 0, positive_or(jnp.sqrt(change / jnp.abs(curvature)), 0), 0)
    return Units(jnp.minimum(jnp.maximum(reach, _BENT_SHARE * bent), most), positive_or(change, 1))


def units_at_solution(model: Model, point: Point, hessian: AbstractMatrix | None) -> Units:
    """`find_units` for a point at which much has vanished.

    A slack on its bound has no size, slope or violation left to show its units. Its
    neighbours in the rows show them, and the curvature shows those of a free variable at zero.
    """
    hessian = hessian if model.form.switches is None else None
    units = first_units(model, point, hessian)
    most = jnp.minimum(positive_or(model.upper - model.lower, 1), 1)
    if not isinstance(point.jacobian, AbstractStoredMatrix):
        return units._replace(typical=most)
    typical = units.typical
    if isinstance(hessian, AbstractStoredMatrix):
        typical += positive_or(jnp.sqrt(units.objective / jnp.abs(hessian.diagonal())), 0)
    inverse = point.jacobian.map(lambda entry: positive_or(1 / jnp.abs(entry), 0))
    for _ in range(2):
        lengths = jnp.maximum(jnp.abs(point.x), jnp.minimum(typical, most))
        typical += inverse.transpose_times(point.jacobian.magnitudes().times(lengths))
    wider = Units(jnp.minimum(positive_or(typical, 1), most), units.objective)
    pull = jnp.where(model.fixed, 0, jnp.abs(point.gradient) * wider.lengths(point.x))
    return wider._replace(objective=jnp.maximum(units.objective, largest(pull)))


def _least_share(model: Model, tol: Scalar, floor: Scalar | float) -> Scalar:
    """The smallest share of a quantity's size against which its error can be held to `tol`."""
    return jnp.maximum(floor, 30 * model.eps / tol)


def resolution(model: Model, units: Units, x: Vector, tol: Scalar) -> Vector:
    """Lengths against which errors in `x` count."""
    size = jnp.abs(x)
    coarse = jnp.maximum(jnp.minimum(size, 1), size * _least_share(model, tol, _OFFSET_SHARE))
    return jnp.maximum(coarse, units.typical)


def curvature_reach(model: Model, units: Units, x: Vector, tol: Scalar) -> Vector:
    """The move whose effect on the gradient, through the Hessian, counts as a force."""
    # Curvature that blows up at a bound says nothing about moves longer than the gap.
    room = jnp.maximum(jnp.min(model.gaps(x), axis=0), jnp.abs(x))
    reach = jnp.minimum(resolution(model, units, x, tol), room * _least_share(model, tol, 1))
    return jnp.where(model.fixed, 0, reach)


def row_sizes(point: Point, lengths: Vector) -> Rows:
    """How much each row changes over `lengths`; for a flat row, its own size."""
    change, value = point.jacobian.magnitudes().times(lengths), jnp.abs(point.rows)
    return jnp.where(change > 0, change, positive_or(value, 1))


def term_shares(point: Point) -> Vector:
    """For each variable, the shares of the rows' terms that a unit move of it changes, summed."""
    magnitudes = point.jacobian.magnitudes()
    terms = magnitudes.times(jnp.abs(point.x)) + jnp.abs(point.rows)
    return magnitudes.transpose_times(positive_or(1 / terms, 0))


def sizes_at(
    model: Model, units: Units, point: Point, y: Rows, curvature: Vector, tol: Scalar
) -> Sizes:
    """`curvature` is `|Hessian| @ curvature_reach`, or an estimate of it."""
    fine = resolution(model, units, point.x, tol)
    magnitudes = point.jacobian.magnitudes()
    of_rows = magnitudes.transpose_times(jnp.abs(y))
    force = jnp.abs(point.gradient) + of_rows + curvature
    overall = largest(jnp.where(model.fixed, 0, force * units.lengths(point.x)))
    if model.form.switches is not None:  # A rounded kink's curvature is no measure of the rest.
        first_order = largest((jnp.abs(point.gradient) + of_rows) * units.lengths(point.x))
        overall = jnp.minimum(overall, first_order + units.objective)
    # The floors serve variables, and whole problems, in which every term vanishes.
    share = 1e-4 if model.dtype == np.float64 else 1e-2
    least = jnp.minimum(overall, units.objective) + 0.1 * jnp.minimum(units.objective, 1)
    force += share * least / jnp.maximum(jnp.abs(point.x), 1)
    overall += share**1.5 * jnp.minimum(units.objective, 1)
    # Huge multipliers that cancel each other must not hide a real residual.
    pull = largest(jnp.abs(point.gradient) * units.lengths(point.x))
    # A residual that changes the objective by less than its rounding cannot be removed.
    force += _least_share(model, tol, 0) * pull * (1 / units.lengths(point.x))
    huge = largest(of_rows * units.lengths(point.x)) > units.objective
    limit = _FORCE_LIMIT * jnp.maximum(
        pull, jnp.where(huge, 1e-3 * units.objective, units.objective)
    )
    force = jnp.minimum(force, limit * (1 / fine))
    value = jnp.abs(point.objective) + jnp.minimum(units.objective, 1)
    value = 3 * value + _least_share(model, tol, 0) * jnp.minimum(overall, 1e3 * pull)
    # Likewise a row in large units: where precision allows, its violation is small as written.
    share_of_row = _least_share(model, tol, jnp.clip(1e-11 / tol, 1e-4, _OFFSET_SHARE))
    terms = magnitudes.times(jnp.abs(point.x))
    rows = jnp.minimum(row_sizes(point, fine), jnp.maximum(AS_WRITTEN, share_of_row * terms))
    # An inequality can be met with room to spare, so only rounding excuses it.
    strict = jnp.minimum(rows, jnp.maximum(AS_WRITTEN, _least_share(model, tol, 0) * terms))
    limits = jnp.where(model.is_ineq, strict, rows)
    terms = _OF_TERMS * terms + _least_share(model, tol, 0) * row_sizes(point, fine)
    near_zero = jnp.abs(point.x) < jnp.sqrt(tol) * units.typical
    vanishing = point.jacobian.times(jnp.where(near_zero, point.x, 0))
    return Sizes(
        fine,
        force,
        rows,
        limits,
        terms,
        _ROUNDINGS * model.eps * row_sizes(point, units.lengths(point.x)),
        vanishing,
        overall,
        value,
    )


def infeasibility(model: Model, rows: Rows, sizes: Sizes) -> Scalar:
    """The largest violation, beside what is negligible and beside the row's own terms.

    `x == 0` and `x * y == 0` never hold beside their terms. So the second part excuses a row
    that is linear or quadratic in the vanishing variables, and holds once they are zero.
    """
    violation = model.violation(rows)
    at_zero = jnp.minimum(jnp.abs(rows - sizes.vanishing), jnp.abs(rows - sizes.vanishing / 2))
    of_terms = largest(jnp.minimum(violation, at_zero) * (1 / sizes.terms))
    return jnp.maximum(
        largest(violation * (1 / sizes.limits)), jnp.minimum(of_terms, 1 / _OF_TERMS)
    )


def leverage(point: Point, sizes: Sizes) -> Rows:
    """The share of the force balance that a unit multiplier on each row would carry."""
    return point.jacobian.magnitudes().times(1 / sizes.force)


def complete(model: Model, point: Point, duals: Duals) -> Duals:
    """Give fixed variables the bound multipliers that balance them."""
    force = point.gradient - point.jacobian.transpose_times(duals.rows)
    balancing = jnp.maximum(model.inward * force[None], 0)
    return Duals(duals.rows, jnp.where(model.fixed[None], balancing, duals.bounds))


def imbalance(point: Point, duals: Duals) -> Vector:
    """The Lagrangian's gradient."""
    y, z = duals
    return point.gradient - point.jacobian.transpose_times(y) - z[0] + z[1]


def measure(model: Model, point: Point, duals: Duals, sizes: Sizes) -> KKT:
    """The residuals at a point of the box, for multipliers of the right sign."""
    y, z = duals
    residual = imbalance(point, duals)
    stationarity = largest(jnp.where(model.fixed, 0, jnp.abs(residual) * (1 / sizes.force)))
    feasibility = infeasibility(model, point.rows, sizes)

    slack = jnp.where(model.is_ineq & model.present(point.rows), jnp.maximum(point.rows, 0), 0)
    gaps = jnp.where(model.bounded, model.gaps(point.x), 0)
    of_rows = jnp.minimum((slack - sizes.rounding) * (1 / sizes.rows), 1)
    of_bounds = (gaps - _ROUNDINGS * model.eps * jnp.abs(point.x)[None]) * (1 / sizes.resolution)[
        None
    ]
    of_rows = jnp.where(model.is_ineq, y * leverage(point, sizes) * of_rows, 0)
    of_bounds = z * (1 / sizes.force)[None] * jnp.minimum(of_bounds, 1)
    # The duality gap catches a pole at a constraint, where every ratio above is small.
    gap = (dot(y, slack) + dot(z, gaps)) / sizes.value
    complementarity = jnp.maximum(jnp.maximum(largest(of_rows), largest(of_bounds)), gap)
    return KKT(stationarity, feasibility, complementarity)


def has_values(model: Model, point: Point) -> Bool[Array, ""]:
    rows = jnp.where(model.present(point.rows), point.rows, 0)
    return jnp.isfinite(point.objective + jnp.sum(rows))


def is_finite(model: Model, point: Point, lengths: Vector) -> Bool[Array, ""]:
    """Whether the functions and their derivatives are usable."""
    slopes = point.jacobian.magnitudes().times(lengths)
    return has_values(model, point) & jnp.isfinite(jnp.sum(point.gradient) + jnp.sum(slopes))


def has_diverged(
    model: Model, units: Units, first: Scalar, previous: Scalar, point: Point
) -> Bool[Array, ""]:
    """Whether the objective has fallen beyond any sane size, or still falls at such an `x`.

    `first` and `previous` are its values at the start and at the iterate before.
    """
    limit, least = 1e20 if model.dtype == np.float64 else 1e12, 1e-3 * units.objective
    # A barrier can drive off a variable that the objective ignores, so only far ones count.
    far = jnp.where(jnp.abs(point.x) > limit**0.25, point.x, 0)
    falling = (dot(point.gradient, far) < -least) & (point.objective < previous - least)
    falling &= (point.objective < first) & (largest(jnp.abs(point.x)) > limit)
    return (first - point.objective > limit * units.objective) | falling


def first_units(model: Model, point: Point, hessian: AbstractMatrix | None) -> Units:
    diagonal = hessian.diagonal() if isinstance(hessian, AbstractStoredMatrix) else 0 * point.x
    return find_units(model, point, diagonal)
