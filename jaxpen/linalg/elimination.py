"""The sparse `L D L^T` of a condensed matrix, on a pattern and in an order that are fixed.

A long row of the Jacobian would fill the matrix, so it stays out as a border:

    [ H + J^T W J + diagonal    B^T ]        B is those rows, each times the root of its weight
    [ B                         -I  ]

The condensed matrix is positive definite when there are as many negative pivots as such rows.
The numbers are gathers, products and scatters, a level at a time, so any device runs them.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from ..native.loops import varying_like
from .matrices import add_at, take
from .ordering import Level, levels
from .patterns import Indices, Pattern, pairs_within
from .vectors import Rows, Vector

Entries = Float[Array, " entries"]
"""The diagonal, then the entries below it, then a spare zero."""
Schedule = Int[np.ndarray, "steps indices width"]
# The scatter of a longer step would not stay in the cache.
_WIDEST = 2**16
# A row with more entries fills more of the condensed matrix than it would take up in the border.
_SHORT_ROW = 4
# The border makes each solve longer, so it must save more than this factor in the factorisation.
_MUCH_CHEAPER = 1.3


def _schedule(by_level: Sequence[np.ndarray], padding: Sequence[int]) -> Schedule:
    """Cut each level's rows of indices into steps of one width, so that one loop runs them."""
    sizes = [level.shape[1] for level in by_level]
    width = min(max(-(-sum(sizes) // len(sizes)), 1), _WIDEST)
    starts = np.cumsum([0, *(-(-size // width) * width for size in sizes)])
    flat = np.repeat(np.array(padding, np.int32)[:, None], starts[-1], 1)
    for level, start in zip(by_level, starts, strict=False):
        flat[:, start : start + level.shape[1]] = level
    return np.ascontiguousarray(flat.reshape(len(padding), -1, width).swapaxes(0, 1))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Elimination:
    n: int
    border: Indices
    """The Jacobian's rows that stay out of the condensed matrix."""
    size: int
    """Of `Entries`."""
    of_hessian: Int[np.ndarray, "2 entries"]
    """Entries of the Hessian, and where they go."""
    of_products: Int[np.ndarray, "3 entries"]
    """Two entries of a row of the Jacobian, and where their weighted product goes."""
    of_border: Int[np.ndarray, "2 entries"]
    updates: Schedule
    """A target, the two entries whose product it loses, and their pivot."""
    substitutions: Schedule
    """An entry of the factor, its row and its column."""
    work: int
    """The multiplications that form and factorise it."""

    @classmethod
    def cheapest(
        cls, hessian: Pattern, jacobian: Pattern, most_updates: float
    ) -> "Elimination | None":
        """For a quasi-definite matrix, whose pivots may come in any order (Vanderbei 1995).

        More rows then go in the border, if that is much cheaper.
        """
        many = np.bincount(jacobian.rows, minlength=jacobian.shape[0]) > _SHORT_ROW
        mixed = cls.plan(hessian, jacobian, most_updates, many)
        if mixed is not None:
            most_updates = min(most_updates, _MUCH_CHEAPER * mixed.work)
        return cls.plan(hessian, jacobian, most_updates) or mixed

    @classmethod
    def plan(
        cls,
        hessian: Pattern,
        jacobian: Pattern,
        most_updates: float,
        border: Bool[np.ndarray, " rows"] | None = None,
    ) -> "Elimination | None":
        """None if forming and factorising the matrix would take more updates than that.

        By default the long rows are the border, and come last. A given `border` comes anywhere.
        """
        n, long = jacobian.shape[1], jacobian.long_rows if border is None else border
        short, outside = np.flatnonzero(~long[jacobian.rows]), np.flatnonzero(long[jacobian.rows])
        most_updates -= np.sum(np.bincount(jacobian.rows[short]) ** 2.0) / 2
        if most_updates < 0:
            return None
        first, second = (short[k] for k in pairs_within(jacobian.rows[short]))
        lower, total = np.flatnonzero(hessian.rows >= hessian.columns), n + int(long.sum())
        places = [
            (hessian.rows[lower], hessian.columns[lower]),
            (jacobian.columns[first], jacobian.columns[second]),
            (n - 1 + np.cumsum(long)[jacobian.rows[outside]], jacobian.columns[outside]),
        ]
        i, j = map(np.concatenate, zip(*places, (np.arange(total),) * 2, strict=True))
        half = sparse.csr_array((np.ones(len(i), bool), (i, j)), (total, total))
        order = levels((half + half.T).tocsr(), n if border is None else total, most_updates)
        if order is None:
            return None
        find = _Finder(order, total)
        updates, substitutions, start = [], [], total
        for _, rows, columns in order:
            a, b = pairs_within(columns)
            updates.append(
                np.stack([find(rows[a], rows[b]), start + a, start + b, columns[a]]).astype(
                    np.int32
                )
            )
            substitutions.append(np.stack([start + np.arange(len(rows)), rows, columns]))
            start += len(rows)
        return cls(
            n,
            np.flatnonzero(long),
            start + 1,
            np.stack([lower, find(*places[0])]),
            np.stack([first, second, find(*places[1])]),
            np.stack([outside, find(*places[2])]),
            _schedule(updates, [start, start, start, 0]),
            _schedule(substitutions, [start, total, total]),
            len(first) + sum(level.shape[1] for level in updates),
        )

    @property
    def pairs(self) -> Int[np.ndarray, "2 entries"]:
        return self.of_products[:2]

    def assemble(
        self,
        hessian: Array | None,
        jacobian: Array,
        rows: Indices,
        weights: Rows,
        more: Array | float,
    ) -> Entries:
        """From the two matrices' values. `rows` are those of the Jacobian's."""
        entries = jnp.zeros(self.size, jacobian.dtype)
        if hessian is not None:
            entries = add_at(entries, self.of_hessian[1], take(hessian, self.of_hessian[0]))
        first, second, target = self.of_products
        weighted = take(weights, rows) * jacobian
        entries = add_at(entries, target, take(weighted, first) * take(jacobian, second) + more)
        source, target = self.of_border
        roots = jnp.sqrt(take(weights, rows[source]))
        return add_at(entries, target, roots * take(jacobian, source))

    def factorise(self, entries: Entries, diagonal: Vector) -> tuple[Entries, Bool[Array, ""]]:
        """The pivots and the unscaled columns, and whether the condensed matrix is positive."""
        corner, total = -jnp.ones(len(self.border), entries.dtype), self.n + len(self.border)
        entries = jnp.concatenate([diagonal, corner, entries[total:]])

        def update(entries: Entries, step: Array) -> tuple[Entries, None]:
            a, b, pivot = (take(entries, step[k]) for k in (1, 2, 3))
            return add_at(entries, step[0], -(a * (1 / pivot)) * b), None

        entries = jax.lax.scan(update, entries, jnp.asarray(self.updates))[0]
        pivots = entries[:total]
        if not len(self.border):
            return entries, jnp.all(pivots > 0)
        negative = jnp.sum((pivots < 0).astype(entries.dtype))
        return entries, jnp.all(jnp.abs(pivots) > 0) & (negative == len(self.border))

    def solve(self, factor: Entries, right: Float[Array, " size"]) -> Float[Array, " size"]:
        """`right` and the result have `n` entries, or one more for each row of the border."""
        total = self.n + len(self.border)
        per_pivot = jnp.pad(1 / factor[:total], (0, 1))

        def substitute(x: Vector, source: int, target: int, reverse: bool) -> Vector:
            def subtract(x: Vector, step: Array) -> tuple[Vector, None]:
                multiple = take(factor, step[0]) * take(per_pivot, step[2])
                return add_at(x, step[target], -multiple * take(x, step[source])), None

            return jax.lax.scan(subtract, x, jnp.asarray(self.substitutions), reverse=reverse)[0]

        x = varying_like(jnp.pad(right, (0, total + 1 - len(right))), factor)
        return substitute(substitute(x, 2, 1, False) * per_pivot, 1, 2, True)[: len(right)]


class _Finder:
    """From a row and a column, in either order, to the place in `Entries`."""

    def __init__(self, order: list[Level], total: int):
        self._total = total
        rows, columns = (
            np.concatenate([np.arange(total), *(level[k] for level in order)]) for k in (1, 2)
        )
        keys = self._key(rows, columns)
        self._places = np.argsort(keys)
        self._keys = keys[self._places]

    def _key(self, i: Indices, j: Indices) -> Indices:
        return np.minimum(i, j).astype(np.int64) * self._total + np.maximum(i, j)

    def __call__(self, i: Indices, j: Indices) -> Indices:
        return self._places[np.searchsorted(self._keys, self._key(i, j))]
