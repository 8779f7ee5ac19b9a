"""The active set at a point, and directions in its tangent space."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...control_flow import select, when, while_loop
from ...linalg import condense, precision_of
from ...linalg.iterative import conjugate_gradients
from ...linalg.matrices import AbstractStoredMatrix
from ...linalg.vectors import Rows, Scalar, Vector, dot, irregular, largest, positive_or
from ...modelling.model import Model, Point
from ...results.units import constraint_sizes

# A constraint is weakly active if its scaled multiplier is below this share of the gradient.
_WEAK = 1e-5
# The most times that the active set is revised, and the most products spent on curvature, or
# on a projection without a matrix.
_REVISIONS, _PRODUCTS = 20, 30
# Conjugate gradients have seen the whole tangent space when this share of the residual is left.
_SPENT = 1e-3
# Curvature above minus this, in the objective's scale, may be an error of the differences.
_FLAT = 1e-4


def nearness(model: Model) -> float:
    """How close, in its own size, any method comes to an active constraint."""
    return 10 * model.eps**0.33


class Active(NamedTuple):
    constraints: Bool[Array, " m"]
    bounds: Bool[Array, "2 n"]


class Tangent(NamedTuple):
    """The constraints at a point, with variables and constraints measured in their own sizes."""

    model: Model
    point: Point
    lengths: Vector
    sizes: Rows
    touching: Active

    @classmethod
    def at(cls, model: Model, point: Point, lengths: Vector) -> "Tangent":
        sizes, near = constraint_sizes(point, lengths), nearness(model)
        constraints = ~model.is_ineq | (point.constraints <= near * sizes)
        bounds = model.bounded & (model.bound_slacks(point.x) <= near * lengths[None])
        return cls(model, point, lengths, sizes, Active(constraints, bounds))

    def objective_size(self, usual: Scalar) -> Scalar:
        """Its value and its `usual` change, or less where a small gradient meets active
        constraints.
        """
        model, point, lengths, _, touching = self
        constrained = jnp.any(touching.constraints & model.is_ineq) | jnp.any(touching.bounds)
        slope = jnp.clip(largest(jnp.abs(point.gradient) * lengths), _WEAK * usual, usual)
        return jnp.abs(point.objective) + jnp.where(constrained, slope, usual)

    def weights(self, held: Active) -> tuple[Rows, Vector]:
        """The projection's weights on the constraints and the variables. A free variable's is 1."""
        weight = 1 / precision_of(self.model.dtype).delta
        pinned = jnp.any(held.bounds, 0) | self.model.fixed
        of_constraints = jnp.where(held.constraints, weight / self.sizes**2, 0)
        return of_constraints, jnp.where(
            pinned, jnp.asarray(weight, self.model.dtype), 1
        ) / self.lengths**2

    def projection(self, held: Active) -> Callable[[Vector], Vector]:
        """The scaled projection of a gradient onto the tangent space of the `held` constraints."""
        of_constraints, diagonal = self.weights(held)
        jacobian = self.point.jacobian
        if isinstance(jacobian, AbstractStoredMatrix):
            return condense(None, jacobian, of_constraints).factor(diagonal).solve

        def product(move: Vector) -> Vector:
            return diagonal * move + jacobian.transpose_times(of_constraints * jacobian.times(move))

        tol = self.model.eps**0.75
        return lambda right: conjugate_gradients(product, right, 1 / diagonal, tol, _PRODUCTS)[0]

    def strongly_active(self, y: Rows) -> tuple[Active, Rows]:
        """The strongly active constraints, and their least-squares multipliers. `y` is a guess."""
        model, point = self.model, self.point
        least = _WEAK * largest(jnp.abs(point.gradient) * self.lengths)

        def strong(y: Rows) -> Active:
            z = (
                model.inward
                * ((point.gradient - point.jacobian.transpose_times(y)) * self.lengths)[None]
            )
            constraints = ~model.is_ineq | (y * self.sizes > least)
            return Active(
                self.touching.constraints & constraints, self.touching.bounds & (z > least)
            )

        def revise(carry: tuple) -> tuple:
            held, _, count, _ = carry
            moved = point.jacobian.times(self.projection(held)(-point.gradient))
            # A released constraint comes back if the move would cross it.
            revised = strong(
                -jnp.where(held.constraints, self.weights(held)[0], 1 / self.sizes**2) * moved
            )
            y = -self.weights(held)[0] * moved
            revised = revised._replace(bounds=strong(y).bounds)
            changed = jnp.any(revised.constraints != held.constraints) | jnp.any(
                revised.bounds != held.bounds
            )
            return revised, y, count + 1, changed & (count < _REVISIONS)

        y = jnp.where(self.touching.constraints, y, 0)
        if not isinstance(point.jacobian, AbstractStoredMatrix):
            # Use the guess. A multiplier that dwarfs the gradient is a penalty's rounding error.
            y = jnp.where(_WEAK**2 * jnp.abs(y) * self.sizes < least, y, 0)
            return strong(y), y
        start = strong(y), y, jnp.zeros((), jnp.int32), jnp.array(True)
        return while_loop(lambda carry: carry[3], revise, start)[:2]

    def inward(self, held: Active) -> Float[Array, "2 n"]:
        """Two moves off the weakly active constraints: by equal shares, and by irregular ones."""
        model, (of_constraints, of_variables) = self.model, self.weights(self.touching)
        constraints = jnp.where(self.touching.constraints & ~held.constraints, self.sizes, 0)
        sides = jnp.sum(model.inward * (self.touching.bounds & ~held.bounds), 0) * self.lengths

        def moves() -> Array:
            solve, slope = self.projection(self.touching), self.point.jacobian.transpose_times
            shares: list = [(1, 1), (irregular(constraints, 0) ** 4, irregular(sides, 0) ** 4)]
            rights = [
                slope(of_constraints * constraints * a) + of_variables * sides * b
                for a, b in shares
            ]
            return jnp.stack(list(map(solve, rights)))

        return when(
            jnp.any(constraints != 0) | jnp.any(sides != 0), moves, 0 * jnp.stack([sides] * 2)
        )

    def negative_curvature(
        self, project: Callable[[Vector], Vector], y: Rows, scale: Scalar, wanted: Array
    ) -> Vector:
        """A tangent along which the Lagrangian is concave, or zero; from first derivatives."""
        model, x = self.model, self.point.x
        slope = jax.grad(lambda x: model.objective(x) - model.weighted_sum(x, y)[0])
        here = self.point.gradient - self.point.jacobian.transpose_times(y)

        def iterate(carry: tuple) -> tuple:
            direction, residual, squared, found, count, _ = carry
            step = model.eps**0.4 / largest(jnp.abs(direction) / self.lengths)
            # The difference stays in the box, by going backwards where it must.
            ahead, behind = (model.clip(x + sign * step * direction) for sign in (1, -1))
            blocked = jnp.any(
                jnp.abs(ahead - x - step * direction)
                > 1e-2 * step * jnp.abs(direction) + model.eps**0.8 * self.lengths
            )
            change = slope(jnp.where(blocked, behind, ahead)) - here
            product = jnp.where(blocked, -change, change) / step
            curvature = dot(direction, product)
            down = curvature < -_FLAT * scale * jnp.sum((direction / self.lengths) ** 2)
            residual -= positive_or(squared / curvature, 0) * product
            along = project(residual)
            left = dot(along, residual)
            going = (curvature > 0) & (left > _SPENT**2 * first) & (count < _PRODUCTS)
            found = select(down, direction, found)
            return along + left / squared * direction, residual, left, found, count + 1, going

        right = irregular(x, 2) / self.lengths
        direction = project(right)
        first = dot(direction, right)
        # At a corner there is no tangent.
        start = direction, right, first, 0 * x, jnp.zeros((), jnp.int32), wanted & (first > _SPENT)
        return while_loop(lambda carry: carry[5], iterate, start)[3]
