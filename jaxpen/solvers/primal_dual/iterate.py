"""The primal-dual variables, and what is known at a trial point."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...hessians.secant import Secant
from ...linalg.matrices import AbstractStoredMatrix
from ...linalg.vectors import Rows, Scalar, Vector, largest
from ...modelling.model import Duals, Model, Point, Sides
from ...results.optimality import KKT, Sizes, Units, imbalance


class Iterate(NamedTuple):
    """A point or a step. Equalities have zero slack, absent bounds a zero multiplier."""

    x: Vector
    slack: Rows
    y: Rows
    z: Sides


class Phase(NamedTuple):
    """Constants of a run of iterations that either optimises or restores feasibility.

    Restoration takes the same Newton steps on `sum(weight * residual**2) / 2`, so it is a
    change of a few numbers and costs the lanes that do not need it nothing.
    """

    restoring: Bool[Array, ""]
    relaxed: Bool[Array, ""]
    """Whether the rows are a penalty that stiffens as the barrier falls. That gives the barrier
    an interior where the constraints leave none, as `y * z == 0` with `y, z >= 0` does."""
    has_relaxed: Bool[Array, ""]
    """That is tried only once."""
    units: Units
    first_objective: Scalar
    first_sizes: Rows
    row_scale: Rows
    """The reciprocal of each row's size, which puts violations on one scale."""
    ceiling: Scalar
    """The largest scaled violation that a step may reach; in restoration, the first."""

    @property
    def row_weights(self) -> Rows:
        return self.units.objective * self.row_scale**2

    @property
    def soft(self) -> Bool[Array, ""]:
        return self.restoring | self.relaxed

    def give(self, local: "Local", barrier: Scalar) -> Rows:
        """How far each row yields to a unit multiplier."""
        sizes = jnp.maximum(local.row_sizes, self.first_sizes)
        relaxed = jnp.where(self.relaxed, barrier * (1 / local.sizes.objective) ** 2, 0) * sizes**2
        return jnp.where(self.restoring, 1 / self.row_weights, relaxed)

    def outweighs(self, barrier: Scalar, local: "Local") -> Bool[Array, ""]:
        """In restoration, whether the violation is too large to be the barrier's doing."""
        return barrier < 1e-4 * self.units.objective * local.violation**2

    def violation(self, model: Model, rows: Rows) -> Scalar:
        return largest(model.violation(rows) * self.row_scale)


class Local(NamedTuple):
    """Everything evaluated at one iterate."""

    iterate: Iterate
    point: Point
    """While restoring, its gradient is zero."""
    hessian: AbstractStoredMatrix
    finite: Bool[Array, ""]
    has_slack: Bool[Array, " m"]
    residual: Rows
    """The rows less their slacks."""
    gaps: Sides
    lengths: Vector
    row_sizes: Rows
    violation: Scalar
    """The largest, on the phase's scale."""
    sizes: Sizes
    kkt: KKT
    secant: Secant | None
    """What `hessian` leaves out."""

    @property
    def imbalance(self) -> Vector:
        """The Lagrangian's gradient."""
        return imbalance(self.point, Duals(self.iterate.y, self.iterate.z))

    def relative(self, rows: Rows) -> Scalar:
        """The largest entry, as a share of its row's size."""
        return largest(jnp.abs(rows) * (1 / self.row_sizes))


def barrier_gaps(model: Model, x: Vector) -> Sides:
    """Distances to the bounds, kept positive where rounding has closed them; else 1."""
    least = model.eps / 2 * jnp.abs(x) + float(jnp.finfo(model.dtype).tiny) ** 0.5
    return jnp.where(model.bounded, jnp.maximum(model.gaps(x), least[None]), 1)


def inverse(value: Array, where: Array) -> Array:
    return jnp.where(where, 1 / value, 0)
