"""Iterative refinement, with a Krylov method for each correction (Carson and Higham 2017).

The method is the generalised conjugate residual (Eisenstat, Elman and Schultz 1983), truncated
and preconditioned on the left. A few small eigenvalues then cost a few steps, where plain
refinement would crawl.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..native.loops import when, while_loop
from .vectors import Scalar, Vector, dot, positive_or

# One direction is enough for a symmetric operator, and ours are nearly so.
_MEMORY = 2


class Preconditioned(NamedTuple):
    times: Callable[[Vector], Vector]
    inverse: Callable[[Vector], Vector]
    """An approximate one."""
    noise: Vector
    """`v` is a null vector if `inverse(times(v))` is no longer than `noise * v`."""


class Outcome(NamedTuple):
    solution: Vector
    remainder: Vector
    """What could not be removed from the preconditioned residual; zero after convergence."""


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    directions: tuple[tuple[Vector, Vector], ...]
    """Each with its image. The images are orthonormal."""
    restart: Bool[Array, ""]
    """Whether the next step computes the residual afresh."""
    goal: Scalar
    last: Scalar
    """The squared residual at the last restart."""
    count: Int[Array, ""]
    done: Bool[Array, ""]


def restarted_gcr(system: Preconditioned, right: Vector, tol: float, limit: int, restarts: bool) -> Outcome:
    """Until the residual falls by `tol`, is a null vector, or is left to rounding.

    Both kinds of step share one product and one solve, which keeps the program short.
    """

    def restart(state: _State, residual: Vector) -> _State:
        square = dot(residual, residual)
        goal = jnp.where(state.count == 0, tol**2 * square, state.goal)
        done = ~((square > goal) & (square < state.last / 4))
        return _State(state.solution, residual, none, no, goal, square, state.count, done)

    def advance(state: _State, image: Vector) -> _State:
        direction = residual = state.residual
        null = dot(image, image) <= dot(system.noise * residual, system.noise * residual)
        smoothed = residual - image
        for earlier, its_image in state.directions:
            overlap = dot(image, its_image)
            direction, image = direction - overlap * earlier, image - overlap * its_image
        per_length = positive_or(jax.lax.rsqrt(dot(image, image)), 0)
        direction, image = direction * per_length, image * per_length
        step = dot(residual, image)
        solution = state.solution + jnp.where(null, residual, step * direction)
        residual = jnp.where(null, smoothed, residual - step * image)
        ended = null | ~(dot(residual, residual) > state.goal)
        directions = ((direction, image), *state.directions[:-1])
        state = state._replace(solution=solution, residual=residual, directions=directions)
        return state._replace(restart=ended) if restarts else state._replace(done=ended)

    def step(state: _State) -> _State:
        product = system.times(jnp.where(state.restart, state.solution, state.residual))
        image = system.inverse(jnp.where(state.restart, right - product, product))
        state = when(~state.restart, lambda: advance(state, image), restart(state, image))
        return state._replace(count=state.count + 1)

    zero, no = jnp.zeros_like(right), jnp.array(False)
    none, infinity = ((zero, zero),) * _MEMORY, jnp.full((), jnp.inf, right.dtype)
    start = _State(zero, zero, none, ~no, infinity, infinity, jnp.zeros((), jnp.int32), no)
    end = while_loop(lambda state: ~state.done & (state.count < limit), step, start, right)
    converged = dot(end.residual, end.residual) <= end.goal
    return Outcome(end.solution + end.residual, jnp.where(converged, 0, end.residual))
