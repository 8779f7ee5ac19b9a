"""Derivatives of a sum of squares `r . r`, whose Hessian is `2 J^T J + 2 sum(r_i Hess r_i)`."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..control_flow import varying_like, when
from ..linalg.matrices import AbstractStoredMatrix
from ..linalg.vectors import Flag, Rows, Scalar, Vector, dot
from .derivatives import compression_of, differentiate
from .model import Model, Point
from .sparsity import Curvature


def differentiate_squares(
    model: Model,
    x: Vector,
    curvature: Curvature,
    y: Rows,
    weight: Scalar | float,
    whole: Flag | None = None,
) -> tuple[Point, AbstractStoredMatrix]:
    """`differentiate`, where the objective's Hessian has its second term only if `whole`."""
    sparse = compression_of(model, curvature)

    def entries(times: Callable[[Vector], Vector]) -> Array:
        if sparse is None:
            return jax.vmap(times)(varying_like(jnp.eye(model.n, dtype=model.dtype), x))
        products = jax.vmap(times)(varying_like(sparse.seeds(model.dtype), x))
        return sparse.read_hessian(products).values

    if sparse is None:
        jacobian, r = jax.jacfwd(lambda x: (model.residuals(x),) * 2, has_aux=True)(x)
        gradient, half = r @ jacobian, jacobian.T @ jacobian
    else:
        r, backward = jax.vjp(model.residuals, x)
        (gradient,) = backward(r)
        half = entries(lambda v: backward(jax.jvp(model.residuals, (x,), (v,))[1])[0])
    if whole is not None:
        slope = jax.grad(lambda x: dot(r, model.residuals(x)))
        half = when(whole, lambda: half + entries(lambda v: jax.jvp(slope, (x,), (v,))[1]), half)

    form = dataclasses.replace(model.form, objective=lambda _, x: jnp.zeros((), x.dtype))
    point, hessian = differentiate(Model(form, model.parameters), x, curvature, y, weight)
    point = point._replace(objective=dot(r, r), gradient=2 * gradient)
    return point, jax.tree.map(lambda rest: rest + 2 * weight * half, hessian)
