"""The constraints that hold a point in place, and moves along them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg import condense, precision_of
from ...linalg.iterative import conjugate_gradients
from ...linalg.matrices import AbstractStoredMatrix
from ...linalg.vectors import Rows, Scalar, Vector, dot, irregular, largest, positive_or
from ...modelling.model import Model, Point
from ...native.loops import select, when, while_loop
from ...results.optimality import row_sizes

# A constraint is weak if it pushes with less than this share of the objective's pull.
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
    rows: Bool[Array, " m"]
    bounds: Bool[Array, "2 n"]


class Tangent(NamedTuple):
    """The constraints at a point, with variables and rows measured in their own sizes."""

    model: Model
    point: Point
    lengths: Vector
    sizes: Rows
    touching: Active

    @classmethod
    def at(cls, model: Model, point: Point, lengths: Vector) -> "Tangent":
        sizes, near = row_sizes(point, lengths), nearness(model)
        rows = ~model.is_ineq | (point.rows <= near * sizes)
        bounds = model.bounded & (model.gaps(point.x) <= near * lengths[None])
        return cls(model, point, lengths, sizes, Active(rows, bounds))

    def objective_size(self, usual: Scalar) -> Scalar:
        """Its value and its `usual` change, or less where constraints hem in a weak pull."""
        model, point, lengths, _, touching = self
        hemmed = jnp.any(touching.rows & model.is_ineq) | jnp.any(touching.bounds)
        pull = jnp.clip(largest(jnp.abs(point.gradient) * lengths), _WEAK * usual, usual)
        return jnp.abs(point.objective) + jnp.where(hemmed, pull, usual)

    def weights(self, held: Active) -> tuple[Rows, Vector]:
        """Springs on the rows and on the variables. A free variable's is 1."""
        stiff = 1 / precision_of(self.model.dtype).delta
        pinned = jnp.any(held.bounds, 0) | self.model.fixed
        of_rows = jnp.where(held.rows, stiff / self.sizes**2, 0)
        return of_rows, jnp.where(pinned, jnp.asarray(stiff, self.model.dtype), 1) / self.lengths**2

    def projection(self, held: Active) -> Callable[[Vector], Vector]:
        """From a force to the move that it causes along the `held` constraints."""
        of_rows, diagonal = self.weights(held)
        jacobian = self.point.jacobian
        if isinstance(jacobian, AbstractStoredMatrix):
            return condense(None, jacobian, of_rows).factor(diagonal).solve

        def product(move: Vector) -> Vector:
            return diagonal * move + jacobian.transpose_times(of_rows * jacobian.times(move))

        tol = self.model.eps**0.75
        return lambda force: conjugate_gradients(product, force, 1 / diagonal, tol, _PRODUCTS)[0]

    def pushing(self, y: Rows) -> tuple[Active, Rows]:
        """The constraints that stop the steepest descent, and their multipliers. `y` is a guess."""
        model, point = self.model, self.point
        least = _WEAK * largest(jnp.abs(point.gradient) * self.lengths)

        def strong(y: Rows) -> Active:
            z = (
                model.inward
                * ((point.gradient - point.jacobian.transpose_times(y)) * self.lengths)[None]
            )
            rows = ~model.is_ineq | (y * self.sizes > least)
            return Active(self.touching.rows & rows, self.touching.bounds & (z > least))

        def revise(carry: tuple) -> tuple:
            held, _, count, _ = carry
            moved = point.jacobian.times(self.projection(held)(-point.gradient))
            # A row that was let go comes back if the move would cross it.
            revised = strong(
                -jnp.where(held.rows, self.weights(held)[0], 1 / self.sizes**2) * moved
            )
            y = -self.weights(held)[0] * moved
            revised = revised._replace(bounds=strong(y).bounds)
            changed = jnp.any(revised.rows != held.rows) | jnp.any(revised.bounds != held.bounds)
            return revised, y, count + 1, changed & (count < _REVISIONS)

        y = jnp.where(self.touching.rows, y, 0)
        if not isinstance(point.jacobian, AbstractStoredMatrix):
            # The guess must do. A force that dwarfs the objective's pull is a penalty's rounding.
            y = jnp.where(_WEAK**2 * jnp.abs(y) * self.sizes < least, y, 0)
            return strong(y), y
        start = strong(y), y, jnp.zeros((), jnp.int32), jnp.array(True)
        return while_loop(lambda carry: carry[3], revise, start)[:2]

    def inward(self, held: Active) -> Float[Array, "2 n"]:
        """Moves away from the constraints that touch but do not hold: even, and uneven."""
        model, (of_rows, of_variables) = self.model, self.weights(self.touching)
        rows = jnp.where(self.touching.rows & ~held.rows, self.sizes, 0)
        sides = jnp.sum(model.inward * (self.touching.bounds & ~held.bounds), 0) * self.lengths

        def moves() -> Array:
            solve, pull = self.projection(self.touching), self.point.jacobian.transpose_times
            shares: list = [(1, 1), (irregular(rows, 0) ** 4, irregular(sides, 0) ** 4)]
            forces = [pull(of_rows * rows * a) + of_variables * sides * b for a, b in shares]
            return jnp.stack(list(map(solve, forces)))

        return when(jnp.any(rows != 0) | jnp.any(sides != 0), moves, 0 * jnp.stack([sides] * 2))

    def curving_down(
        self, project: Callable[[Vector], Vector], y: Rows, scale: Scalar, wanted: Array
    ) -> Vector:
        """A tangent along which the Lagrangian is concave, or zero; from first derivatives."""
        model, x = self.model, self.point.x
        slope = jax.grad(lambda x: model.objective(x) - model.weighted_rows(x, y)[0])
        here = self.point.gradient - self.point.jacobian.transpose_times(y)

        def iterate(carry: tuple) -> tuple:
            direction, residual, energy, found, count, _ = carry
            step = model.eps**0.4 / largest(jnp.abs(direction) / self.lengths)
            # The difference stays in the box, by going backwards where it must.
            ahead, behind = (model.clip(x + sign * step * direction) for sign in (1, -1))
            blocked = jnp.any(
                jnp.abs(ahead - x - step * direction)
                > 1e-2 * step * jnp.abs(direction) + model.eps**0.8 * self.lengths
            )
            change = slope(jnp.where(blocked, behind, ahead)) - here
            product = jnp.where(blocked, -change, change) / step
            bend = dot(direction, product)
            down = bend < -_FLAT * scale * jnp.sum((direction / self.lengths) ** 2)
            residual -= positive_or(energy / bend, 0) * product
            along = project(residual)
            left = dot(along, residual)
            going = (bend > 0) & (left > _SPENT**2 * first) & (count < _PRODUCTS)
            found = select(down, direction, found)
            return along + left / energy * direction, residual, left, found, count + 1, going

        force = irregular(x, 2) / self.lengths
        direction = project(force)
        first = dot(direction, force)
        # At a corner there is no tangent.
        start = direction, force, first, 0 * x, jnp.zeros((), jnp.int32), wanted & (first > _SPENT)
        return while_loop(lambda carry: carry[5], iterate, start)[3]
