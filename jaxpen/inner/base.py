"""The function of one stage, and what a method asks of its minimiser."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..linalg.matrices import AbstractMatrix
from ..linalg.vectors import Rows, Scalar, Vector, largest, positive_or
from ..modelling.derivatives import linearise
from ..modelling.model import Model, Point
from ..modelling.sparsity import Curvature
from .bound_barrier import BoundBarrier


class Sample(NamedTuple):
    """The functions at one point."""

    x: Vector
    objective: Scalar
    constraints: Rows


class Slopes(NamedTuple):
    """The first and second derivatives of a stage's function in `objective` and `constraints`."""

    weight: Scalar
    outer_curvature: Scalar
    y: Rows
    """Minus the first derivative: at a minimiser, `y / weight` estimates the multipliers."""
    penalty_curvature: Rows

    @classmethod
    def of(cls, outer: Callable, terms: Callable, at: Sample | Point) -> "Slopes":
        def first(objective: Scalar, constraints: Rows) -> tuple[Scalar, Rows]:
            return jax.grad(outer)(objective), jax.grad(lambda c: jnp.sum(terms(c)))(constraints)

        # The terms act on each constraint alone, so one direction gives every second derivative.
        values = at.objective, at.constraints
        (weight, slope), (outer_curvature, penalty_curvature) = jax.jvp(
            first, values, jax.tree.map(jnp.ones_like, values)
        )
        return cls(weight, outer_curvature, -slope, penalty_curvature)


@dataclasses.dataclass(frozen=True)
class StageFunction:
    """`outer(objective) + sum(terms(constraints))`, in the objective's units."""

    model: Model
    outer: Callable[[Scalar], Scalar]
    terms: Callable[[Rows], Rows]
    admits: Callable[[Rows], Bool[Array, ""]]
    negligible: Callable[[Scalar], Scalar]
    """The fall from a value that is too small to keep the stage going."""
    scale: Scalar
    lengths: Vector
    outer_is_curved: bool
    """Whether `outer` has curvature."""
    order: float | None
    """For a barrier, the `p` in `phi'(c) = -c**-p`."""
    bounds: BoundBarrier | None
    """A further term. Only `Newton` is given one."""

    def sample(self, x: Vector) -> Sample:
        return Sample(x, self.model.objective(x), self.model.constraints(x))

    def value(self, at: Sample | Point) -> Scalar:
        """Infinite where the function is undefined or a search may not go."""
        value = self.outer(at.objective) + jnp.sum(self.terms(at.constraints))
        if self.bounds is not None:
            value += self.bounds.value(at.x)
        return jnp.where(self.admits(at.constraints) & jnp.isfinite(value), value, jnp.inf)

    def slopes(self, at: Sample | Point) -> Slopes:
        return Slopes.of(self.outer, self.terms, at)

    def primal_dual_curvature(self, slopes: Slopes, expected: Rows) -> Rows:
        """A barrier's secant curvature, between here and where its slope would be `expected`.

        Its curvature here is far less, so Newton's step with that would cross the boundary. For the
        logarithm this is the primal-dual matrix's `y / c`.
        """
        assert self.order is not None
        ratio = jnp.where(self.model.is_ineq, positive_or(expected / slopes.y, 1), 1)
        ratio, p = jnp.maximum(ratio, 1), self.order
        if isinstance(p, int | float) and p in (1, 2):
            return slopes.penalty_curvature * (ratio if p == 1 else (ratio + jnp.sqrt(ratio)) / 2)
        mean = (ratio - 1) / (p * (1 - ratio ** (-1 / p)))
        return slopes.penalty_curvature * jnp.where(ratio > 1.01, mean, 1)

    def gradient(self, point: Point, slopes: Slopes) -> Vector:
        gradient = slopes.weight * point.gradient - point.jacobian.transpose_times(slopes.y)
        if self.bounds is None:
            return gradient
        lower, upper = self.bounds.derivatives(point.x)[0]
        return gradient - lower + upper

    def blocked(self, x: Vector, direction: Vector) -> Bool[Array, " n"]:
        """The variables that a bound stops from moving along `direction`."""
        touching = self.model.bound_slacks(x) <= 10 * self.model.eps * self.lengths[None]
        return self.model.fixed | jnp.any(touching & (self.model.inward * direction[None] < 0), 0)

    def free_gradient(self, point: Point) -> Vector:
        """The projected gradient: zero where a bound blocks descent."""
        gradient = self.gradient(point, self.slopes(point))
        return jnp.where(self.blocked(point.x, -gradient), 0, gradient)

    def is_flat(self, point: Point, free_gradient: Vector) -> Bool[Array, ""]:
        """The end of a stage for minimisers that know no curvature."""
        slope = largest(jnp.abs(free_gradient) * self.lengths)
        return slope**2 <= 1e-2 * self.scale * self.negligible(self.value(point))


class Position(NamedTuple):
    """Where an iteration begins."""

    point: Point
    """For a derivative-free minimiser, only `x`, `objective` and `constraints` are current."""
    hessian: AbstractMatrix | None
    fresh: Bool[Array, ""]
    """Whether the stage's function has changed since the last iteration."""
    penalty_curvature: Rows
    """`Slopes.penalty_curvature` under the function before that change."""
    stationary: Bool[Array, ""]

    def step_curvature(self, slopes: Slopes) -> Rows:
        """The penalty's curvature for a Newton step.

        Just after a barrier's `r` is cut, a step with the new curvature overshoots the boundary by
        the ratio of the cut. With the old one it follows the tangent to the path of minimisers.
        """
        return jnp.maximum(
            slopes.penalty_curvature, jnp.where(self.fresh, self.penalty_curvature, 0)
        )


class Progress(NamedTuple):
    """Where an iteration ends."""

    sample: Sample
    memory: Any
    ended: Bool[Array, ""]
    """Whether the stage's function is minimised."""
    evaluations: Int[Array, ""]
    y: Rows | None = None
    """Better multipliers for the point where the iteration began."""
    saddle: Bool[Array, ""] | bool = False
    convex: Bool[Array, ""] | bool = False
    """Whether the exact Hessian was seen to have no negative curvature there."""


class AbstractMinimiser(eqx.Module):
    """One iteration at a time, with a memory of its own."""

    @abc.abstractmethod
    def init(self, model: Model, key: Array) -> Any:
        """A memory of the right shapes. The first `step` is `fresh`."""

    @abc.abstractmethod
    def step(self, function: StageFunction, at: Position, memory: Any) -> Progress: ...

    def evaluate(
        self, model: Model, x: Vector, y: Rows, weight: Scalar
    ) -> tuple[Point, AbstractMatrix | None]:
        return linearise(model, x), None

    def uses_derivatives(self) -> bool:
        return True

    def is_second_order(self) -> bool:
        """Whether it forgets the function between iterations, and converges fast."""
        return False

    def is_primal_dual(self) -> bool:
        """Whether its memory has the multipliers `y`, and it can take a `BoundBarrier`."""
        return False

    def stores_matrices(self) -> bool:
        return True

    def sparsity(self) -> Curvature | None:
        return Curvature.NONE if self.uses_derivatives() and self.stores_matrices() else None

    def default_max_steps(self) -> int:
        return 5000
