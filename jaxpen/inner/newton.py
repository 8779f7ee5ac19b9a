"""Newton's method on a stage's function."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..hessians import AbstractHessian, Exact, dropped_curvature, products
from ..linalg import (
    condense,
    conjugate_gradients,
    factor_with_shift,
    pinned,
    precision_of,
    saddle_push,
)
from ..loops import when, while_loop
from ..matrices import AbstractMatrix, Dense
from ..model import Model, Point, Rows, Scalar, Vector, dot, largest
from ..optimality import positive_or
from ..trees import select
from .base import AbstractMinimiser, Position, Progress, Slopes, StageFunction
from .line_search import line_search

_ESCAPES = 5
_PROBES = 50


class _Memory(NamedTuple):
    x: Vector
    jacobian: AbstractMatrix
    shift: Scalar
    damping: Scalar
    escapes: Array


def _stiffness(at: Position, slopes: Slopes) -> Rows:
    # Just after a barrier's `r` is cut, its new curvature would overshoot the boundary by
    # the ratio of the cut. The old curvature lands on the new minimiser.
    return jnp.maximum(slopes.stiffness, jnp.where(at.fresh, at.stiffness, 0))


class Newton(AbstractMinimiser):
    """A positive definite model of the Hessian, its direction, and a line search.

    Args:
        hessian: a model from `jaxpen.hessians`.
        secant: whether to replace curvature that the model drops by one number, estimated
            from first derivatives along the last step. Without it, convergence on curved
            constraints is slow.
        flatness: the share of its first slope at which a line search ends.
    """

    hessian: AbstractHessian = Exact()
    secant: bool = eqx.field(default=True, static=True)
    flatness: float = eqx.field(default=0.1, static=True)

    def is_second_order(self) -> bool:
        return True

    def default_max_steps(self) -> int:
        return 1000

    def evaluate(
        self, model: Model, x: Vector, y: Rows, weight: Scalar
    ) -> tuple[Point, AbstractMatrix]:
        return self.hessian(model, x, y, weight)

    def init(self, model: Model, key: Array) -> _Memory:
        zero = jnp.zeros((), model.dtype)
        return _Memory(
            jnp.full(model.n, jnp.nan, model.dtype),
            Dense(jnp.zeros((model.m, model.n), model.dtype)),
            zero,
            zero,
            jnp.zeros((), jnp.int32),
        )

    def step(self, function: StageFunction, at: Position, memory: _Memory) -> Progress:
        model, point, limits = function.model, at.point, precision_of(function.model.dtype)
        assert at.hessian is not None
        slopes = function.slopes(point)
        gradient, stiffness = function.gradient(point, slopes), _stiffness(at, slopes)
        matrix = condense(at.hessian, point.jacobian, stiffness)
        matrix += slopes.bend * jnp.outer(point.gradient, point.gradient)
        exact: Array | bool = self.hessian.has_constraint_curvature
        extra = jnp.zeros_like(gradient)
        if self.secant and not exact:
            extra = dropped_curvature(memory.x, memory.jacobian, point, slopes.y, function.lengths)
        slight = function.model.eps**0.25 * function.scale / function.lengths
        # Where the rows exert no force, every model is exact.
        exact |= jnp.all(point.jacobian.magnitudes().transpose_times(jnp.abs(slopes.y)) < slight)
        # At a weakly active constraint the curvature is one-sided, and escapes may lead back.
        may_escape = exact & at.stationary & (memory.escapes < _ESCAPES)
        metric = function.scale / function.lengths**2

        def solve(carry: tuple) -> tuple[Bool[Array, " n"], Vector, Scalar, Array]:
            held = carry[0]
            factor, shift = factor_with_shift(
                matrix,
                pinned(held, extra),
                metric,
                memory.damping,
                memory.shift,
                at.stationary,
                jnp.isfinite(jnp.sum(gradient)),
            )
            saddle = may_escape & (shift > limits.flat + memory.damping)
            push = saddle_push(saddle, shift * metric * function.lengths)
            push = jnp.where(function.blocked(point.x, push), -push, push)
            direction = jnp.where(held, 0, factor.solve(push - gradient))
            # A direction that a bound blocks is no Newton direction: hold it, and solve again.
            blocked = function.blocked(point.x, direction) & ~held
            return held | blocked, jnp.where(blocked, 0, direction), shift, jnp.any(blocked)

        # A bound that barely presses may hide a saddle.
        pressing = jnp.where(may_escape & (jnp.abs(gradient) < slight), 0, -gradient)
        start = function.blocked(point.x, pressing), gradient, memory.shift, jnp.array(True)
        _, direction, shift, _ = while_loop(lambda carry: carry[3], solve, start)
        found = line_search(function, point, gradient, direction, self.flatness)
        saddle = may_escape & (shift > limits.flat + memory.damping)
        leap = saddle & (found.step < 0.1)
        sample = when(leap, lambda: function.sample(model.clip(point.x + direction)), found.sample)
        found = found._replace(
            sample=select(jnp.isfinite(function.value(sample)), sample, found.sample)
        )

        value = function.value(point)
        fall = value - function.value(found.sample)
        gain = jnp.maximum(-dot(gradient, direction), fall)
        # A wild direction means a nearly singular matrix, which damping mends.
        wild = (found.step < 0.02) & (largest(jnp.abs(direction) / function.lengths) > 1e-3)
        damping = jnp.where(found.step > 0.5, 0.1 * memory.damping, memory.damping)
        damping = jnp.where(wild, jnp.clip(10 * damping, 1e-4, 1e4), damping)
        crawling = (found.step < 1e-4) & (fall <= function.negligible(value))
        stuck = ((found.step == 0) | crawling) & ~(wild & (damping < 1e4))
        ended = (stuck | (gain <= function.negligible(value))) & ~saddle
        y = slopes.y - stiffness * point.jacobian.times(direction)
        weight = slopes.weight + slopes.bend * dot(point.gradient, direction)
        memory = _Memory(
            point.x, point.jacobian, shift, damping, memory.escapes + leap.astype(jnp.int32)
        )
        return Progress(found.sample, memory, ended, found.evaluations, y / weight, saddle)


class NewtonCG(AbstractMinimiser):
    """Truncated Newton: conjugate gradients on Hessian products, with no matrix stored.

    Args:
        max_products: the most products that one direction may use.
    """

    max_products: int = eqx.field(default=2000, static=True)

    def is_second_order(self) -> bool:
        return True

    def stores_matrices(self) -> bool:
        return False

    def default_max_steps(self) -> int:
        return 1000

    def evaluate(
        self, model: Model, x: Vector, y: Rows, weight: Scalar
    ) -> tuple[Point, AbstractMatrix]:
        return products(model, x, y, weight)

    def init(self, model: Model, key: Array) -> None:
        return None

    def step(self, function: StageFunction, at: Position, memory: None) -> Progress:
        point, hessian, slopes = at.point, at.hessian, function.slopes(at.point)
        assert hessian is not None
        gradient, stiffness = function.gradient(point, slopes), _stiffness(at, slopes)
        free = ~function.blocked(point.x, -gradient)

        def product(v: Vector) -> Vector:
            through_rows = point.jacobian.transpose_times(stiffness * point.jacobian.times(v))
            return (
                hessian.times(v)
                + through_rows
                + slopes.bend * dot(point.gradient, v) * point.gradient
            )

        scaling = jnp.where(free, function.lengths**2 / function.scale, 0)
        direction, downhill = conjugate_gradients(
            product, -gradient, scaling, 1e-3, self.max_products
        )
        # At a stationary point, an irregular right side gives negative curvature a chance to show.
        push = saddle_push(at.stationary, function.scale / function.lengths)
        downhill = when(
            at.stationary,
            lambda: conjugate_gradients(product, push, scaling, 1e-3, _PROBES)[1],
            downhill,
        )
        length = positive_or(largest(jnp.abs(downhill) / function.lengths), 1)
        downhill = jnp.where(dot(gradient, downhill) > 0, -0.1, 0.1) * downhill / length
        # The part solved so far may be tiny beside what negative curvature offers.
        direction += jnp.where(at.stationary, 0, downhill)
        direction = jnp.where(function.blocked(point.x, direction), 0, direction)
        direction = jnp.where(dot(gradient, direction) < 0, direction, -scaling * gradient)
        saddle = at.stationary & (
            dot(downhill, product(downhill)) < -precision_of(point.x.dtype).flat * function.scale
        )
        direction = jnp.where(saddle, downhill, direction)
        found = line_search(function, point, gradient, direction, flatness=0.5)
        saddle &= found.step > 1e-3
        ended = (found.step == 0) | (
            -dot(gradient, direction) <= function.negligible(function.value(point))
        )
        return Progress(found.sample, None, ended & ~saddle, found.evaluations, saddle=saddle)
