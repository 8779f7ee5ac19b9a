"""Jacobians and Hessians, behind the few operations that solvers need."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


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
    """A matrix whose entries are in memory, a row of `values` per row."""

    values: eqx.AbstractVar[Float[Array, "rows stored"]]

    def map(self, function: Callable[[Array], Array]) -> "AbstractStoredMatrix":
        """Apply `function`, which must keep zeros zero, to each entry."""
        return eqx.tree_at(lambda matrix: matrix.values, self, function(self.values))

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
                hashed = (
                    index
                    * index
                    * np.array([[0], [2654435761], [2246822519], [3266489917]], np.uint32)
                )
                return jnp.max(
                    jnp.abs(jax.vmap(product)(jnp.where(hashed >> 31, -vector, vector))), 0
                )

            return estimate

        return Implicit(probed(self.forward), probed(self.backward))
