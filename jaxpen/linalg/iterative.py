"""Linear solves from products alone."""

from collections.abc import Callable

import jax.numpy as jnp

from ..control_flow import while_loop
from .vectors import Vector, dot


def conjugate_gradients(
    product: Callable[[Vector], Vector], right: Vector, scaling: Vector, tol: float, limit: int
) -> tuple[Vector, Vector]:
    """Solve until the residual falls by `tol`, or the matrix shows itself not positive.

    Returns the solution so far, and the direction of negative curvature or else zeros.
    `scaling` is a diagonal preconditioner, and a zero in it holds that unknown at zero.
    JAX's own routine has no exit on negative curvature, which Newton's method needs.
    """
    first = dot(right, scaling * right)

    def iterate(carry: tuple) -> tuple:
        x, residual, direction, size, count, _ = carry
        image = product(direction)
        curvature = dot(direction, image)
        positive = curvature > 0
        step = jnp.where(positive, size / curvature, count == 0)
        residual = residual - step * image
        new_size = jnp.where(positive, dot(residual, scaling * residual), 0)
        onward = jnp.where(positive, scaling * residual + new_size / size * direction, direction)
        return x + step * direction, residual, onward, new_size, count + 1, curvature < 0

    start = (
        jnp.zeros_like(right),
        right,
        scaling * right,
        first,
        jnp.zeros((), jnp.int32),
        jnp.array(False),
    )
    x, _, direction, _, _, negative = while_loop(
        lambda carry: (carry[3] > tol**2 * first) & (carry[4] < limit), iterate, start
    )
    return x, jnp.where(negative, direction, 0)
