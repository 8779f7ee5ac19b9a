"""The matrices of `jax.experimental.sparse`, as gathers and scatters."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...jaxprs import Equation
from ..ir.graph import Numbers, Unsupported
from .composites import through
from .expander import Expander, rule


def _entries(data: Array, indices: Array, shape: tuple[int, ...]) -> tuple[Array, list[Array]]:
    """Each stored value, and its index on every axis: batch axes, sparse ones, then dense ones."""
    batch, sparse = indices.ndim - 2, indices.shape[-1]
    stored = (*shape[:batch], indices.shape[-2], *shape[batch + sparse :])
    grid = list(jnp.indices(stored, indices.dtype))
    columns = [indices[(..., k, *[None] * (len(stored) - batch - 1))] for k in range(sparse)]
    places = [*grid[:batch], *columns, *grid[batch + 1 :]]
    return jnp.broadcast_to(data, stored).ravel(), [
        jnp.broadcast_to(p, stored).ravel() for p in places
    ]


@rule("bcoo_dot_general")
def _product(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    (summed, summed_right), (batch, batch_right) = eqn.params["dimension_numbers"]
    aval = eqn.outvars[0].aval

    def product(data: Array, indices: Array, right: Array) -> Array:
        values, places = _entries(data, indices, eqn.params["lhs_spinfo"].shape)
        shared = (*batch_right, *summed_right)
        right = jnp.moveaxis(right, shared, tuple(range(len(shared))))[None]
        # Padding has indices out of range.
        rows = right.at[(0 * places[0], *(places[k] for k in (*batch, *summed)))].get(
            mode="fill", fill_value=0
        )
        terms = (values.reshape(-1, *[1] * (rows.ndim - 1)) * rows).astype(aval.dtype)
        free = [k for k in range(len(places)) if k not in (*batch, *summed)]
        targets = 0 * places[0], *(places[k] for k in (*batch, *free))
        return jnp.zeros((1, *aval.shape), aval.dtype).at[targets].add(terms, mode="drop")[0]

    return through(e, product, eqn, operands)


@rule("bcoo_todense")
def _dense(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    def dense(data: Array, indices: Array) -> Array:
        values, places = _entries(data, indices, shape := eqn.outvars[0].aval.shape)
        return jnp.zeros(shape, data.dtype).at[tuple(places)].add(values, mode="drop")

    return through(e, dense, eqn, operands)


@rule("bcoo_transpose")
def _transpose(e: Expander, eqn: Equation, data: Numbers, indices: Numbers) -> list[Numbers]:
    batch, order = indices.ndim - 2, list(eqn.params["permutation"])
    if order[:batch] != list(range(batch)) or data.ndim != batch + 1:
        raise Unsupported("it transposes the batch axes or the dense axes of a sparse matrix")
    return [data, indices[..., [axis - batch for axis in order[batch:]]]]


def _extracted(indices: Array, dense: Array, assume_unique: bool) -> Array:
    """The entries of `dense` at the stored places. A repeated place gets it once, if need be."""
    batch, sparse = indices.ndim - 2, indices.shape[-1]
    stored = (*dense.shape[:batch], indices.shape[-2], *dense.shape[batch + sparse :])
    _, places = _entries(jnp.zeros(stored, dense.dtype), indices, dense.shape)
    values = dense.at[tuple(places)].get(mode="fill", fill_value=0).reshape(stored)
    if assume_unique:
        return values
    same = jnp.all(indices[..., :, None, :] == indices[..., None, :, :], -1)
    repeated = jnp.any(jnp.tril(same, -1), -1)
    return jnp.where(repeated[(..., *[None] * (len(stored) - batch - 1))], 0, values)


@rule("bcoo_extract")
def _extract(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    unique = eqn.params["assume_unique"]
    return through(e, lambda indices, dense: _extracted(indices, dense, unique), eqn, operands)


@rule("bcoo_dot_general_sampled")
def _sampled_product(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    """The stored entries of a dense product, which is the derivative in a matrix's values."""
    (summed, summed_right), (batch, batch_right) = numbers = eqn.params["dimension_numbers"]
    aval = eqn.outvars[0].aval

    def sampled(left: Array, right: Array, indices: Array) -> Array:
        product = functools.partial(jax.lax.dot_general, dimension_numbers=numbers)
        shape = jax.eval_shape(product, left, right).shape
        _, places = _entries(jnp.zeros(aval.shape, aval.dtype), indices, shape)
        shared, split = places[: len(batch)], left.ndim - len(summed)

        def rows(array: Array, batch: tuple, summed: tuple, own: list[Array]) -> Array:
            free = [k for k in range(array.ndim) if k not in (*batch, *summed)]
            ordered = array.transpose(*batch, *free, *summed)[None]
            return ordered.at[(0 * places[0], *shared, *own)].get(mode="fill", fill_value=0)

        terms = rows(left, batch, summed, places[len(batch) : split])
        terms *= rows(right, batch_right, summed_right, places[split:])
        return jnp.sum(terms, tuple(range(1, terms.ndim)), aval.dtype).reshape(aval.shape)

    return through(e, sampled, eqn, operands)
