"""Jacobians and Hessians, behind the few operations that solvers need."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..jaxprs.routines import Routine, Terms
from .patterns import Pattern

# On arrays, sums are padded to one length if that multiplies their terms by no more than this.
_MOST_PADDING = 3


class AbstractMatrix(eqx.Module):
    """A linear map."""

    @abc.abstractmethod
    def times(self, vector: Float[Array, " columns"]) -> Float[Array, " rows"]: ...

    @abc.abstractmethod
    def transpose_times(self, vector: Float[Array, " rows"]) -> Float[Array, " columns"]: ...

    @abc.abstractmethod
    def magnitudes(self) -> "AbstractMatrix":
        """The matrix of absolute values."""


class AbstractStoredMatrix(AbstractMatrix):
    """A matrix whose entries are in memory."""

    def entries(self) -> Array:
        (values,) = jax.tree.leaves(self)
        return values

    def map(self, function: Callable[[Array], Array]) -> "AbstractStoredMatrix":
        """Apply `function`, which must keep zeros zero, to each entry."""
        return jax.tree.map(function, self)

    def magnitudes(self) -> "AbstractStoredMatrix":
        return self.map(jnp.abs)

    @abc.abstractmethod
    def dense(self) -> Float[Array, "rows columns"]: ...

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " rows"]: ...


class Dense(AbstractStoredMatrix):
    """Every entry is stored."""

    values: Float[Array, "rows columns"]

    def times(self, vector: Float[Array, " columns"]) -> Float[Array, " rows"]:
        return self.values @ vector

    def transpose_times(self, vector: Float[Array, " rows"]) -> Float[Array, " columns"]:
        return vector @ self.values

    def dense(self) -> Float[Array, "rows columns"]:
        return self.values

    def diagonal(self) -> Float[Array, " rows"]:
        return jnp.where(jnp.eye(len(self.values), dtype=bool), self.values, 0).sum(0)


def take(values: Array, places: Any) -> Array:
    """`values[places]`, for places known to be in range."""
    if places.size == 0:
        return values[:0]
    numbers = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return jax.lax.gather(values, _column(places), numbers, (1,), mode="promise_in_bounds")


def add_at(values: Array, places: Any, more: Array) -> Array:
    if places.size == 0:
        return values
    numbers = jax.lax.ScatterDimensionNumbers((), (0,), (0,))
    return jax.lax.scatter_add(values, _column(places), more, numbers, mode="promise_in_bounds")


def _column(places: Any) -> Any:
    return places.astype(np.int32).reshape(-1, 1)


def sums_of_products(terms: Terms, a: Array, b: Array) -> Array:
    if not len(terms.targets):
        return jnp.zeros(terms.size, b.dtype)
    return Routine("sums", ((terms.size,),), terms, functools.partial(_sums, terms))(a, b)[0]


def _sums(terms: Terms, a: Array, b: Array) -> list[Array]:
    order, counts = terms.by_target
    if counts.max() * terms.size > _MOST_PADDING * len(order):
        products = take(a, terms.left) * take(b, terms.right)
        return [add_at(jnp.zeros(terms.size, b.dtype), terms.targets, products)]
    # Padded to one length, the sums need no scatter, and so fuse with what reads them.
    used = np.arange(counts.max()) < counts[:, None]
    places = np.zeros(used.shape, int)
    places[used] = order
    products = take(a, terms.left[places]) * take(b, terms.right[places])
    return [jnp.sum(jnp.where(used, products.reshape(used.shape), 0), 1)]


class Sparse(AbstractStoredMatrix):
    """The entries of a fixed pattern."""

    values: Float[Array, " entries"]
    pattern: Pattern = eqx.field(static=True)
    elimination: Any = eqx.field(static=True)
    """How to factorise the condensed matrix of this Jacobian or Hessian and its partner."""

    def times(self, vector: Float[Array, " columns"]) -> Float[Array, " rows"]:
        return sums_of_products(self.pattern.by_rows, self.values, vector)

    def transpose_times(self, vector: Float[Array, " rows"]) -> Float[Array, " columns"]:
        return sums_of_products(self.pattern.by_columns, self.values, vector)

    def dense(self) -> Float[Array, "rows columns"]:
        zeros = jnp.zeros(self.pattern.shape, self.values.dtype)
        return zeros.at[self.pattern.rows, self.pattern.columns].set(self.values)

    def diagonal(self) -> Float[Array, " rows"]:
        on = np.flatnonzero(self.pattern.rows == self.pattern.columns)
        zeros = jnp.zeros(self.pattern.shape[0], self.values.dtype)
        return add_at(zeros, self.pattern.rows[on], take(self.values, on))


class Multiple(AbstractStoredMatrix):
    """A matrix that stays the same, times a factor that may change and is not negative."""

    matrix: AbstractStoredMatrix
    factor: Array | float

    def entries(self) -> Array:
        return self.factor * self.matrix.entries()

    def map(self, function: Callable[[Array], Array]) -> AbstractStoredMatrix:
        return self.matrix.map(lambda values: function(self.factor * values))

    def magnitudes(self) -> "Multiple":
        return Multiple(self.matrix.magnitudes(), self.factor)

    def times(self, vector: Float[Array, " columns"]) -> Float[Array, " rows"]:
        return self.factor * self.matrix.times(vector)

    def transpose_times(self, vector: Float[Array, " rows"]) -> Float[Array, " columns"]:
        return self.factor * self.matrix.transpose_times(vector)

    def dense(self) -> Float[Array, "rows columns"]:
        return self.factor * self.matrix.dense()

    def diagonal(self) -> Float[Array, " rows"]:
        return self.factor * self.matrix.diagonal()


class Implicit(AbstractMatrix):
    """Known only by its products."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]

    def times(self, vector: Float[Array, " columns"]) -> Float[Array, " rows"]:
        return self.forward(vector)

    def transpose_times(self, vector: Float[Array, " rows"]) -> Float[Array, " columns"]:
        return self.backward(vector)

    def magnitudes(self) -> "Implicit":
        """An estimate from below, by products with a few patterns of signs."""

        def probed(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
            def estimate(vector: Array) -> Array:
                # The top bit of a multiplicative hash; the first pattern is all ones.
                index = jnp.arange(len(vector), dtype=jnp.uint32)
                factors = np.array([0, 2654435761, 2246822519, 3266489917], np.uint32)
                flips = jnp.outer(factors, index * index) >> 31
                products = jax.vmap(lambda flip: product(jnp.where(flip, -vector, vector)))(flips)
                return jnp.max(jnp.abs(products), 0)

            return estimate

        return Implicit(probed(self.forward), probed(self.backward))
