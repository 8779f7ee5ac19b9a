"""Newton's method on a stage's function."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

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
    saddle_push,
    with_shift,
)
from ..linalg.matrices import AbstractMatrix
from ..linalg.vectors import Rows, Scalar, Vector, dot, largest, positive_or
from ..modelling.model import Model, Point, Sides
from ..modelling.sparsity import Curvature
from ..native.loops import select, when, while_loop
from .base import AbstractMinimiser, Position, Progress, Sample, Slopes, StageFunction
from .line_search import Found, line_search

# At a weakly active constraint the curvature is one-sided, and escapes may lead back. After so
# many, the solver's audit decides.
_ESCAPES = 5
# A search that takes less than this share of a step off a saddle has been misled by the slope.
_TIMID = 0.1
# A direction is wild if it is over this many variable sizes long, and the search takes less
# than this share of it. That means a nearly singular matrix, which damping mends.
_LONG, _WILD = 1e-3, 0.02
_DAMPING, _MOST_DAMPING = Damping(first=1e-4, growth=10, decay=0.1), 1e4
# The rows' curvature is sampled within this many variable sizes.
_PROBE = 0.1


class _Memory(NamedTuple):
    secant: Secant | None
    y: Rows
    """The multipliers that the steps are heading for. They are steadier than the slopes."""
    z: Sides
    """The same for the bounds, if they have a barrier."""
    shift: Scalar
    damping: Scalar
    escapes: Array


class _Direction(NamedTuple):
    move: Vector
    bend: Vector
    shift: Scalar
    saddle: Bool[Array, ""]
    """Whether `move` was pushed off a saddle."""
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
        stiff = (
            at.stiffest(slopes) if function.order is None else function.stiffened(slopes, expected)
        )
        secant = memory.secant and memory.secant.moved_to(point, expected, function.lengths)
        slopes = slopes._replace(stiffness=stiff)
        memory = memory._replace(secant=secant, y=expected)

        model, bounds, z = function.model, function.bounds, memory.z
        diagonal = jnp.zeros_like(gradient)
        if bounds is not None:
            # As for the rows, a multiplier above the barrier's slope raises the curvature.
            slope, curvature = bounds.derivatives(point.x)
            curvature *= jnp.maximum(positive_or(z / slope, 1), 1)
            diagonal = curvature[0] + curvature[1]
        move, bend, shift, saddle, convex = self._direction(
            function, at, slopes, gradient, diagonal, memory
        )
        first = 1.0 if bounds is None else bounds.first_step(point.x, move)
        found = line_search(function, point, gradient, move, self.flatness, first, bend)
        leap = saddle & (found.step < _TIMID)
        sample = when(leap, lambda: _leap(function, point.x + move, found), found.sample)
        damping, retry = _damping(function, move, found, memory.damping)

        gain = jnp.maximum(-dot(gradient, move), found.fall)
        minimised = gain <= function.negligible(function.value(point))
        ended = (minimised | (found.stuck & ~retry)) & ~saddle
        # The multipliers that the whole step would reach keep more digits than the slopes.
        reached = slopes.y - stiff * point.jacobian.times(move)
        share = jnp.minimum(found.step, 1)
        if bounds is not None:
            # Those of inequalities take the whole step, so the next direction knows of a
            # constraint that cut this one short.
            share = jnp.where(model.is_ineq, 1, share)
            z = slope - curvature * model.inward * move[None]
        expected += share * (reached - expected)
        expected = jnp.where(model.is_ineq, jnp.maximum(expected, 0), expected)
        escapes = memory.escapes + leap.astype(jnp.int32)
        memory = _Memory(secant, expected, z, shift, damping, escapes)
        y = reached / (slopes.weight + slopes.bend * dot(point.gradient, move))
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
            matrix = condense(at.hessian, point.jacobian, slopes.stiffness)
        else:
            matrix, extra = memory.secant.condensed(at.hessian, memory.y, slopes.stiffness)
            diagonal += extra
        if function.bends:
            matrix = DenseCondensed(
                matrix[0] + slopes.bend * jnp.outer(point.gradient, point.gradient)
            )
        exact: Array | bool = self.hessian.has_constraint_curvature
        slight = function.model.eps**0.25 * function.scale / function.lengths
        # Where the rows exert no force, every model is exact.
        exact |= jnp.all(point.jacobian.magnitudes().transpose_times(jnp.abs(slopes.y)) < slight)
        may_escape = exact & at.stationary & (memory.escapes < _ESCAPES)
        metric = function.scale / function.lengths**2

        search = Shifting(
            metric, memory.damping, memory.shift, at.stationary, jnp.isfinite(jnp.sum(gradient))
        )

        def pushed(factor: Factor, shift: Scalar) -> tuple[Vector, Vector, Array]:
            saddle = may_escape & (shift > flat + memory.damping)
            push = saddle_push(saddle, shift * metric * function.lengths)
            push = jnp.where(function.blocked(point.x, push), -push, push)
            move = factor.solve(push - gradient)
            return move, -factor.solve(_curving(function, point, slopes, move)), saddle

        def solve(carry: tuple) -> tuple[Bool[Array, " n"], _Direction, Array]:
            held, like = carry[0], (gradient, gradient, may_escape)
            (move, bend, saddle), shift = with_shift(
                matrix, pinned(held, diagonal), search, pushed, like
            )
            move = jnp.where(held, 0, move)
            # A direction that a bound blocks is no Newton direction: hold it, and solve again.
            blocked = function.blocked(point.x, move) & ~held
            convex = may_escape & (shift + memory.damping <= flat)
            move, bend = (jnp.where(blocked | held, 0, part) for part in (move, bend))
            direction = _Direction(move, bend, shift, saddle, convex)
            return held | blocked, direction, jnp.any(blocked)

        # A bound that barely presses may hide a saddle.
        pressing = jnp.where(may_escape & (jnp.abs(gradient) < slight), 0, -gradient)
        blank = _Direction(gradient, gradient, memory.shift, may_escape, may_escape)
        start = function.blocked(point.x, pressing), blank, jnp.array(True)
        return while_loop(lambda carry: carry[2], solve, start)[1]


def _curving(function: StageFunction, point: Point, slopes: Slopes, move: Vector) -> Vector:
    """The force with which the penalty would answer the rows' curvature over `move`.

    A straight search soon climbs the side of a stiff, curved valley. One that bends under
    this force stays on its floor.
    """
    share = jnp.minimum(_PROBE / largest(jnp.abs(move) / function.lengths), 1)
    x = function.model.clip(point.x + share * move)
    excess = function.model.rows(x) - point.rows - point.jacobian.times(x - point.x)
    pull = slopes.stiffness * excess / share**2
    return point.jacobian.transpose_times(jnp.where(jnp.isfinite(pull), pull, 0))


def _leap(function: StageFunction, x: Vector, found: Found) -> Sample:
    """The whole step off a saddle, if the function is defined there."""
    sample = function.sample(function.model.clip(x))
    return select(jnp.isfinite(function.value(sample)), sample, found.sample)


def _damping(
    function: StageFunction, move: Vector, found: Found, damping: Scalar
) -> tuple[Scalar, Bool[Array, ""]]:
    """The next damping, and whether it has risen, so that another try may do better."""
    wild = (found.step < _WILD) & (largest(jnp.abs(move) / function.lengths) > _LONG)
    damping = jnp.where(found.step > 0.5, _DAMPING.lowered(damping), damping)
    damping = jnp.where(wild, jnp.minimum(_DAMPING.raised(damping), _MOST_DAMPING), damping)
    return damping, wild & (damping < _MOST_DAMPING)
