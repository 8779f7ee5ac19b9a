"""First derivatives of a model: stored, known by their products, or by differences."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.matrices import Dense, Implicit
from ..linalg.vectors import Rows, Scalar, Vector
from .model import Model, Point


def linearise(model: Model, x: Vector) -> Point:
    """The functions and their first derivatives."""
    objective, gradient = jax.value_and_grad(model.objective)(x)
    differentiate = jax.jacrev if model.m <= model.n else jax.jacfwd
    jacobian, rows = differentiate(lambda x: (model.rows(x),) * 2, has_aux=True)(x)
    return Point(x, objective, gradient, rows, Dense(jacobian))


def products(
    model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
) -> tuple[Point, Implicit]:
    """What `Exact` gives, with both matrices known only by their products."""
    objective, gradient = jax.value_and_grad(model.objective)(x)
    rows, forward = jax.linearize(model.rows, x)
    backward = jax.linear_transpose(forward, x)
    jacobian = Implicit(forward, lambda w: backward(w)[0])
    curvature = jax.linearize(
        jax.grad(lambda x: weight * model.objective(x) - model.weighted_rows(x, y)[0]), x
    )[1]
    return Point(x, objective, gradient, rows, jacobian), Implicit(curvature, curvature)


def linearise_by_differences(model: Model, x: Vector, objective: Scalar, rows: Rows) -> Point:
    """`linearise` for functions that have no derivatives, from their values at `x`."""

    def both(x: Vector) -> Array:
        return jnp.append(model.rows(x), model.objective(x))

    slopes = differences(model, both, x, jnp.append(rows, objective))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return Point(x, objective, slopes[-1], rows, Dense(slopes[:-1]))


def differences(
    model: Model, function: Callable[[Vector], Array], x: Vector, value: Float[Array, " k"]
) -> Float[Array, "k n"]:
    """The Jacobian of `function` by one-sided differences that stay in the box."""
    below, above = model.gaps(x)
    step = model.eps**0.5 * jnp.maximum(jnp.abs(x), jnp.minimum(model.upper - model.lower, 1))
    moved = model.clip(x + jnp.where((above < step) & (below > above), -step, step))
    changed = jax.lax.map(function, jnp.where(jnp.eye(model.n, dtype=bool), moved, x))
    return jnp.where(moved != x, (changed - value).T / (moved - x), 0)
