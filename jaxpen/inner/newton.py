"""Newton's method on a stage's function."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..control_flow import select, when, while_loop
from ..hessians.models import AbstractHessian, Exact
from ..hessians.secant import Secant, blank_secant
from ..linalg import (
    Damping,
    DenseCondensed,
    Factor,
    Shifting,
    condense,
    pinned,
    precision_of,
    saddle_perturbation,
    with_shift,
)
from ..linalg.matrices import AbstractMatrix
from ..linalg.vectors import Rows, Scalar, Vector, dot, largest, positive_or
from ..modelling.model import Model, Point, Sides
from ..modelling.sparsity import Curvature
from .base import AbstractMinimiser, Position, Progress, Sample, Slopes, StageFunction
from .line_search import Found, line_search

# At a weakly active constraint the curvature is one-sided, and a step off a saddle may lead back.
# After so many, the second-order check decides.
_ESCAPES = 5
# If the search takes less than this share of a step off a saddle, the whole step is taken.
_LEAST_ESCAPE = 0.1
# A direction over this many variable sizes long, of which the search takes less than this share,
# shows a nearly singular matrix. The damping then rises.
_LONG, _SHORT = 1e-3, 0.02
_DAMPING, _MOST_DAMPING = Damping(first=1e-4, growth=10, decay=0.1), 1e4
# The constraints' curvature is sampled within this many variable sizes.
_PROBE = 0.1


class _Memory(NamedTuple):
    secant: Secant | None
    y: Rows
    """Primal-dual estimates of the multipliers, which vary less than the penalty's slopes."""
    z: Sides
    """The same for the bounds, if they have a barrier."""
    shift: Scalar
    damping: Scalar
    escapes: Array


class _Direction(NamedTuple):
    move: Vector
    correction: Vector
    shift: Scalar
    saddle: Bool[Array, ""]
    """Whether `move` includes a direction of negative curvature."""
    convex: Bool[Array, ""]


class Newton(AbstractMinimiser):
    """A positive definite model of the Hessian, its direction, and a line search.

    Args:
        hessian: a model from `jaxpen.hessians`.
        secant: whether to estimate the curvature that the model drops, from first derivatives
            along the steps. Without it, convergence on curved constraints is slow.
        flatness: the share of its first slope at which a line search ends.
    """

    hessian: AbstractHessian = Exact()
    secant: bool = eqx.field(default=True, static=True)
    flatness: float = eqx.field(default=0.1, static=True)

    def uses_secant(self) -> bool:
        return self.hessian.takes_secant(self.secant)

    def is_second_order(self) -> bool:
        return True

    def is_primal_dual(self) -> bool:
        return True

    def sparsity(self) -> Curvature | None:
        return self.hessian.sparsity()

    def default_max_steps(self) -> int:
        return 1000

    def evaluate(
        self, model: Model, x: Vector, y: Rows, weight: Scalar
    ) -> tuple[Point, AbstractMatrix]:
        return self.hessian(model, x, y, weight)

    def init(self, model: Model, key: Array) -> _Memory:
        zero = jnp.zeros((), model.dtype)
        return _Memory(
            blank_secant(model, self.hessian.curvature) if self.uses_secant() else None,
            jnp.full(model.m, jnp.nan, model.dtype),
            jnp.zeros_like(model.bounds),
            zero,
            zero,
            jnp.zeros((), jnp.int32),
        )

    def step(self, function: StageFunction, at: Position, memory: _Memory) -> Progress:
        point, slopes = at.point, function.slopes(at.point)
        gradient = function.gradient(point, slopes)
        expected = jnp.where(jnp.isnan(memory.y), slopes.y, memory.y)
        weights = (
            at.step_curvature(slopes)
            if function.order is None
            else function.primal_dual_curvature(slopes, expected)
        )
        secant = memory.secant and memory.secant.moved_to(point, expected, function.lengths)
        slopes = slopes._replace(penalty_curvature=weights)
        memory = memory._replace(secant=secant, y=expected)

        model, bounds, z = function.model, function.bounds, memory.z
        diagonal = jnp.zeros_like(gradient)
        if bounds is not None:
            # As for the constraints, a multiplier above the barrier's slope raises the curvature.
            slope, curvature = bounds.derivatives(point.x)
            curvature *= jnp.maximum(positive_or(z / slope, 1), 1)
            diagonal = curvature[0] + curvature[1]
        move, correction, shift, saddle, convex = self._direction(
            function, at, slopes, gradient, diagonal, memory
        )
        first = 1.0 if bounds is None else bounds.first_step(point.x, move)
        found = line_search(function, point, gradient, move, self.flatness, first, correction)
        whole = saddle & (found.step < _LEAST_ESCAPE)
        sample = when(whole, lambda: _whole_step(function, point.x + move, found), found.sample)
        damping, retry = _damping(function, move, found, memory.damping)

        gain = jnp.maximum(-dot(gradient, move), found.fall)
        minimised = gain <= function.negligible(function.value(point))
        ended = (minimised | (found.stuck & ~retry)) & ~saddle
        # The multipliers that the whole step would reach keep more digits than the slopes.
        reached = slopes.y - weights * point.jacobian.times(move)
        share = jnp.minimum(found.step, 1)
        if bounds is not None:
            # Those of inequalities take the whole step, so the next direction knows of a
            # constraint that cut this one short.
            share = jnp.where(model.is_ineq, 1, share)
            z = slope - curvature * model.inward * move[None]
        expected += share * (reached - expected)
        expected = jnp.where(model.is_ineq, jnp.maximum(expected, 0), expected)
        escapes = memory.escapes + whole.astype(jnp.int32)
        memory = _Memory(secant, expected, z, shift, damping, escapes)
        y = reached / (slopes.weight + slopes.outer_curvature * dot(point.gradient, move))
        return Progress(sample, memory, ended, found.evaluations + 1, y, saddle, convex)

    def _direction(
        self,
        function: StageFunction,
        at: Position,
        slopes: Slopes,
        gradient: Vector,
        diagonal: Vector,
        memory: _Memory,
    ) -> _Direction:
        """Newton's direction in the variables that no bound holds."""
        point, flat = at.point, precision_of(function.model.dtype).flat
        assert at.hessian is not None
        if memory.secant is None:
            matrix = condense(at.hessian, point.jacobian, slopes.penalty_curvature)
        else:
            matrix, extra = memory.secant.condensed(at.hessian, memory.y, slopes.penalty_curvature)
            diagonal += extra
        if function.outer_is_curved:
            matrix = DenseCondensed(
                matrix[0] + slopes.outer_curvature * jnp.outer(point.gradient, point.gradient)
            )
        exact: Array | bool = self.hessian.has_constraint_curvature
        slight = function.model.eps**0.25 * function.scale / function.lengths
        # Where the multipliers are zero, every Hessian model is exact.
        exact |= jnp.all(point.jacobian.magnitudes().transpose_times(jnp.abs(slopes.y)) < slight)
        may_escape = exact & at.stationary & (memory.escapes < _ESCAPES)
        metric = function.scale / function.lengths**2

        search = Shifting(
            metric, memory.damping, memory.shift, at.stationary, jnp.isfinite(jnp.sum(gradient))
        )

        def solved(factor: Factor, shift: Scalar) -> tuple[Vector, Vector, Array]:
            saddle = may_escape & (shift > flat + memory.damping)
            perturbation = saddle_perturbation(saddle, shift * metric * function.lengths)
            perturbation = jnp.where(
                function.blocked(point.x, perturbation), -perturbation, perturbation
            )
            move = factor.solve(perturbation - gradient)
            return move, -factor.solve(_correction_terms(function, point, slopes, move)), saddle

        def solve(carry: tuple) -> tuple[Bool[Array, " n"], _Direction, Array]:
            held, like = carry[0], (gradient, gradient, may_escape)
            (move, correction, saddle), shift = with_shift(
                matrix, pinned(held, diagonal), search, solved, like
            )
            move = jnp.where(held, 0, move)
            # A direction that a bound blocks is no Newton direction: hold it, and solve again.
            blocked = function.blocked(point.x, move) & ~held
            convex = may_escape & (shift + memory.damping <= flat)
            move, correction = (jnp.where(blocked | held, 0, part) for part in (move, correction))
            direction = _Direction(move, correction, shift, saddle, convex)
            return held | blocked, direction, jnp.any(blocked)

        # A weakly active bound is released, since it may hide negative curvature.
        descent = jnp.where(may_escape & (jnp.abs(gradient) < slight), 0, -gradient)
        blank = _Direction(gradient, gradient, memory.shift, may_escape, may_escape)
        start = function.blocked(point.x, descent), blank, jnp.array(True)
        return while_loop(lambda carry: carry[2], solve, start)[1]


def _correction_terms(
    function: StageFunction, point: Point, slopes: Slopes, move: Vector
) -> Vector:
    """`J^T W (c(x + move) - c - J move)`, the right side of the second-order correction.

    A straight step leaves curved constraints, and a large penalty then cuts it short (the Maratos
    effect; Nocedal and Wright 2006, section 15.6).
    """
    share = jnp.minimum(_PROBE / largest(jnp.abs(move) / function.lengths), 1)
    x = function.model.clip(point.x + share * move)
    excess = function.model.constraints(x) - point.constraints - point.jacobian.times(x - point.x)
    slope = slopes.penalty_curvature * excess / share**2
    return point.jacobian.transpose_times(jnp.where(jnp.isfinite(slope), slope, 0))


def _whole_step(function: StageFunction, x: Vector, found: Found) -> Sample:
    """The whole step off a saddle, if the function is defined there."""
    sample = function.sample(function.model.clip(x))
    return select(jnp.isfinite(function.value(sample)), sample, found.sample)


def _damping(
    function: StageFunction, move: Vector, found: Found, damping: Scalar
) -> tuple[Scalar, Bool[Array, ""]]:
    """The next damping, and whether it has risen, so that another try may do better."""
    singular = (found.step < _SHORT) & (largest(jnp.abs(move) / function.lengths) > _LONG)
    damping = jnp.where(found.step > 0.5, _DAMPING.lowered(damping), damping)
    damping = jnp.where(singular, jnp.minimum(_DAMPING.raised(damping), _MOST_DAMPING), damping)
    return damping, singular & (damping < _MOST_DAMPING)
