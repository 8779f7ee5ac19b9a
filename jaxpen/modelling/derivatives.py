"""Derivatives of a model: stored, known by their products, or by differences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..control_flow import varying_like
from ..linalg.matrices import AbstractStoredMatrix, Dense, Implicit, Multiple, Sparse, take
from ..linalg.vectors import Rows, Scalar, Vector
from .model import Model, Point
from .sparsity import Compression, Curvature

# A Hessian of so many variables is read from one triangle, so that unrolled code never computes
# the other. In a larger one that costs a rolled program more than it saves.
_MOST_MIRRORED = 64


def compression_of(model: Model, curvature: Curvature) -> Compression | None:
    structure = model.form.structure
    return None if structure is None else structure.compression(curvature)


def zero_jacobian(model: Model, curvature: Curvature) -> AbstractStoredMatrix:
    """Of the type that `differentiate` returns."""
    if (sparse := compression_of(model, curvature)) is None:
        return Dense(jnp.zeros((model.m, model.n), model.dtype))
    return Sparse(jnp.zeros(len(sparse.jacobian), model.dtype), sparse.jacobian, sparse.elimination)


def differentiate(
    model: Model,
    x: Vector,
    curvature: Curvature,
    y: Rows | None = None,
    weight: Scalar | float = 1.0,
) -> tuple[Point, AbstractStoredMatrix]:
    """First derivatives, and a Hessian of `weight * objective - y . constraints` or of its first
    term.
    """
    if model.matrices is not None:
        jacobian, hessian = model.matrices
        point = Point(x, *jax.value_and_grad(model.objective)(x), model.constraints(x), jacobian)
        return point, Multiple(hessian, weight)

    def first_order(x: Vector) -> tuple[tuple[Vector, Rows], tuple[Scalar, Vector, Rows]]:
        objective, gradient = jax.value_and_grad(model.objective)(x)
        residual, constraints = weight * gradient, model.constraints(x)
        if curvature is Curvature.LAGRANGIAN:
            weighted, on_the_way = jax.grad(model.weighted_sum, has_aux=True)(x, y)
            residual, constraints = (
                residual - weighted,
                constraints if model.form.has_rules else on_the_way,
            )
        return (residual, constraints), (objective, gradient, constraints)

    if (sparse := compression_of(model, curvature)) is None:
        if curvature is not Curvature.LAGRANGIAN:
            return _linearise_densely(model, x), Dense(weight * jax.hessian(model.objective)(x))
        (hessian, jacobian), (objective, gradient, constraints) = jax.jacfwd(
            first_order, has_aux=True
        )(x)
        return Point(x, objective, gradient, constraints, Dense(jacobian)), _mirrored(hessian)
    _, (of_residual, of_constraints), (objective, gradient, constraints) = jax.vmap(
        lambda seed: jax.jvp(first_order, (x,), (seed,), has_aux=True), out_axes=(None, 0, None)
    )(varying_like(sparse.seeds(model.dtype), x))
    jacobian = sparse.read_jacobian(of_constraints, _long_rows(model, sparse, x))
    return Point(x, objective, gradient, constraints, jacobian), sparse.read_hessian(of_residual)


def _mirrored(hessian: Any) -> Dense:
    if len(hessian) > _MOST_MIRRORED:
        return Dense(hessian)
    return Dense(jnp.where(np.tri(len(hessian), dtype=bool), hessian, hessian.T))


def _long_rows(model: Model, sparse: Compression, x: Vector) -> Float[Array, "k n"]:
    chosen = np.flatnonzero(sparse.jacobian.long_rows)
    return jax.jacrev(lambda x: take(model.constraints(x), chosen))(x) if len(chosen) else x[:0]


def linearise(model: Model, x: Vector) -> Point:
    """The functions and their first derivatives."""
    if (sparse := compression_of(model, Curvature.NONE)) is None:
        return _linearise_densely(model, x)
    constraints, of_constraints = jax.vmap(
        lambda seed: jax.jvp(model.constraints, (x,), (seed,)), out_axes=(None, 0)
    )(varying_like(sparse.seeds(model.dtype), x))
    jacobian = sparse.read_jacobian(of_constraints, _long_rows(model, sparse, x))
    return Point(x, *jax.value_and_grad(model.objective)(x), constraints, jacobian)


def _linearise_densely(model: Model, x: Vector) -> Point:
    objective, gradient = jax.value_and_grad(model.objective)(x)
    mode = jax.jacrev if model.m <= model.n else jax.jacfwd
    jacobian, constraints = mode(lambda x: (model.constraints(x),) * 2, has_aux=True)(x)
    return Point(x, objective, gradient, constraints, Dense(jacobian))


def products(
    model: Model, x: Vector, y: Rows, weight: Scalar | float = 1.0
) -> tuple[Point, Implicit]:
    """What `Exact` gives, with both matrices known only by their products."""
    objective, gradient = jax.value_and_grad(model.objective)(x)
    constraints, forward = jax.linearize(model.constraints, x)
    backward = jax.linear_transpose(forward, x)
    jacobian = Implicit(forward, lambda w: backward(w)[0])
    curvature = jax.linearize(
        jax.grad(lambda x: weight * model.objective(x) - model.weighted_sum(x, y)[0]), x
    )[1]
    return Point(x, objective, gradient, constraints, jacobian), Implicit(curvature, curvature)


def linearise_by_differences(
    model: Model, x: Vector, objective: Scalar, constraints: Rows
) -> Point:
    """`linearise` for functions that have no derivatives, from their values at `x`."""

    def both(x: Vector) -> Array:
        return jnp.append(model.constraints(x), model.objective(x))

    slopes = differences(model, both, x, jnp.append(constraints, objective))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return Point(x, objective, slopes[-1], constraints, Dense(slopes[:-1]))


def differences(
    model: Model, function: Callable[[Vector], Array], x: Vector, value: Float[Array, " k"]
) -> Float[Array, "k n"]:
    """The Jacobian of `function` by one-sided differences that stay in the box."""
    below, above = model.bound_slacks(x)
    step = model.eps**0.5 * jnp.maximum(jnp.abs(x), jnp.minimum(model.upper - model.lower, 1))
    moved = model.clip(x + jnp.where((above < step) & (below > above), -step, step))
    changed = jax.lax.map(function, jnp.where(jnp.eye(model.n, dtype=bool), moved[None], x[None]))
    return jnp.where((moved != x)[None], (changed - value[None]).T / (moved - x)[None], 0)
