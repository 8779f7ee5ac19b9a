"""Conjugate gradients, restarted so that the rate does not depend on the penalty."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..linalg.vectors import Vector, dot
from ..modelling.model import Model
from .base import AbstractMinimiser, Position, Progress, StageFunction
from .line_search import line_search


class _Memory(NamedTuple):
    gradient: Vector
    direction: Vector
    steps: Int[Array, ""]


class ConjugateGradients(AbstractMinimiser):
    """Polak-Ribiere directions, restarted every `k + 1` steps for `k` active constraints.

    `k` eigenvalues of the Hessian grow with the penalty, and `k` steps remove them.
    """

    def init(self, model: Model, key: Array) -> _Memory:
        zeros = jnp.zeros(model.n, model.dtype)
        return _Memory(zeros, zeros, jnp.zeros((), jnp.int32))

    def step(self, function: StageFunction, at: Position, memory: _Memory) -> Progress:
        point, scaling = at.point, function.lengths**2 / function.scale
        gradient = function.free_gradient(point)
        reach = point.jacobian.magnitudes().times(function.lengths)
        active = jnp.sum(function.slopes(point).penalty_curvature * reach**2 > function.scale)
        carry = dot(gradient * scaling, gradient - memory.gradient) / dot(
            memory.gradient * scaling, memory.gradient
        )
        direction = carry * memory.direction - scaling * gradient
        direction = jnp.where(function.blocked(point.x, direction), 0, direction)
        restart = (
            at.fresh | (memory.steps > jnp.maximum(active, 1)) | ~(dot(gradient, direction) < 0)
        )
        direction = jnp.where(restart, -scaling * gradient, direction)
        found = line_search(function, point, gradient, direction, flatness=1e-4)
        ended = (found.stuck & restart) | function.is_flat(point, gradient)
        memory = _Memory(gradient, direction, jnp.where(restart, 1, memory.steps + 1))
        return Progress(found.sample, memory, ended, found.evaluations)
