"""Form a dense condensed matrix from sparse parts, for a pattern whose factor fills in."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .matrices import Sparse, take
from .patterns import Indices, Pattern, pairs_within
from .vectors import Rows


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Filled:
    """Stands in for an `Elimination`. Dense derivatives would cost far more than the factor."""

    border: Indices
    """The Jacobian's long rows."""
    pairs: Int[np.ndarray, "2 entries"]
    """Two entries of one of its other rows."""

    @classmethod
    def plan(cls, jacobian: Pattern, most_products: float) -> "Filled | None":
        short = np.flatnonzero(~jacobian.long_rows[jacobian.rows])
        if np.sum(np.bincount(jacobian.rows[short]) ** 2.0) / 2 > most_products:
            return None
        pairs = short[np.stack(pairs_within(jacobian.rows[short]))]
        return cls(np.flatnonzero(jacobian.long_rows), pairs)

    def product(self, jacobian: Sparse, weights: Rows, more: Array | float) -> Float[Array, "n n"]:
        """`jacobian.T @ diag(weights) @ jacobian`, right on and below the diagonal."""
        pattern, values, (first, second) = jacobian.pattern, jacobian.values, self.pairs
        outside = np.flatnonzero(pattern.long_rows[pattern.rows])
        places = np.searchsorted(self.border, pattern.rows[outside]), pattern.columns[outside]
        long = jnp.zeros((len(self.border), pattern.shape[1]), values.dtype)
        long = long.at[places].set(take(values, outside))
        matrix = long.T @ (take(weights, self.border)[:, None] * long)
        terms = take(take(weights, pattern.rows) * values, first) * take(values, second)
        return matrix.at[pattern.columns[first], pattern.columns[second]].add(terms + more)
