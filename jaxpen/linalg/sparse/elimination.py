"""The sparse `L D L^T` of a condensed matrix, on a pattern and in an order that are fixed.

A long row of the Jacobian would fill the matrix, so it stays out as a border:

    [ H + J^T W J + diagonal    B^T ]        B is those rows, each times the root of its weight
    [ B                         -I  ]

The condensed matrix is positive definite when there are as many negative pivots as such rows.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import sparse

from ...jaxprs.routines import Routine, Terms
from ..matrices import add_at, sums_of_products, take
from ..patterns import Indices, Pattern, pairs_within
from ..vectors import Rows, Vector
from .ordering import Ordered, may_fit, minimum_degree, nested_dissection
from .supernodes import supernodes
from .tiles import Tiles

Entries = Float[Array, " entries"]
"""The diagonal, and then the entries below it."""
MOST_PAIRS = 50_000_000
"""Of entries that share a row outside the border. Their tables then take about 1 GB."""
# A row with more entries fills more of the condensed matrix than it would take up in the border.
_SHORT_ROW = 4
# The border makes each solve longer, so it must save more than this factor in the factorisation.
_MUCH_CHEAPER = 1.3
# Without a proximal term, the matrix may be singular until the border is added, and lose digits.
# So rows join it only for this gain, and only if each entry costs so many multiplications.
_FAR_CHEAPER, _MUCH_FILL = 10, 30


class _Candidate:
    """A choice of the border, and the orders for it."""

    def __init__(
        self,
        hessian: Pattern,
        jacobian: Pattern,
        most_work: float,
        long: np.ndarray,
        anywhere: bool,
    ):
        """The border comes last, unless its pivots may come `anywhere`."""
        n, self.long, self.work = jacobian.shape[1], long, math.inf
        short, self.outside = (np.flatnonzero(long[jacobian.rows] == k) for k in (False, True))
        pairs = np.sum(np.bincount(jacobian.rows[short]) ** 2.0) / 2
        # The least work is that of columns of equal length, with no fill.
        least = (len(hessian) / 2 + len(self.outside)) ** 2 / (2 * (n + long.sum()))
        if pairs > MOST_PAIRS or pairs + least > most_work:
            return
        self.pairs = short[np.stack(pairs_within(jacobian.rows[short]))]
        self.lower, total = np.flatnonzero(hessian.rows >= hessian.columns), n + int(long.sum())
        self.places = [
            (hessian.rows[self.lower], hessian.columns[self.lower]),
            tuple(jacobian.columns[self.pairs]),
            (n - 1 + np.cumsum(long)[jacobian.rows[self.outside]], jacobian.columns[self.outside]),
        ]
        i, j = map(np.concatenate, zip(*self.places, (np.arange(total),) * 2, strict=True))
        half = sparse.csr_array((np.ones(len(i), bool), (i, j)), (total, total))
        self.graph, last = (half + half.T).tocsr(), total if anywhere else n
        orders = [Ordered.by(nested_dissection, self.graph, last)]
        if orders[0] is not None or may_fit(self.graph):
            orders.insert(0, Ordered.by(minimum_degree, self.graph, last))
        self.orders = sorted(filter(None, orders), key=lambda ordered: ordered.work)
        if self.orders:
            self.work = self.pairs.shape[1] + self.orders[0].work


def _cheapest(hessian: Pattern, jacobian: Pattern, most_work: float, proximal: bool) -> _Candidate:
    # A wider border is measured against the usual one, whose work must then be known.
    candidate = functools.partial(
        _Candidate, hessian, jacobian, _FAR_CHEAPER ** (not proximal) * most_work
    )
    lengths = np.bincount(jacobian.rows, minlength=jacobian.shape[0])
    best = candidate(jacobian.long_rows, False)
    # A quasi-definite matrix may have its pivots in any order (Vanderbei 1995).
    if proximal:
        if not np.any(many := lengths > _SHORT_ROW):
            return best
        mixed = candidate(many, True)
        return mixed if _MUCH_CHEAPER * mixed.work < best.work else best
    tried, least = best.long.sum(), _MUCH_FILL * (len(hessian) + len(jacobian))
    for shift in range(int(lengths.max(initial=0)).bit_length() - 1, 1, -1):
        long = jacobian.long_rows | (lengths > 2**shift)
        if best.work > max(least, _FAR_CHEAPER * int(long.sum()) ** 3 / 6) and long.sum() > tried:
            wider, tried = candidate(long, False), long.sum()
            best = wider if _FAR_CHEAPER * wider.work < best.work else best
    return best


class Elimination:
    @classmethod
    def plan(
        cls, hessian: Pattern, jacobian: Pattern, dtype: np.dtype, most_work: float, proximal: bool
    ) -> "Elimination | None":
        """The cheapest border and order, or None if even those take more multiplications.

        With `proximal`, whoever factorises keeps the matrix quasi-definite.
        """
        best = _cheapest(hessian, jacobian, most_work, proximal)
        return cls(best, jacobian, dtype) if best.work < most_work else None

    def __init__(self, chosen: _Candidate, jacobian: Pattern, dtype: np.dtype):
        self.n, total, graph = jacobian.shape[1], chosen.graph.shape[0], chosen.graph
        self.border = np.flatnonzero(chosen.long)
        """The Jacobian's rows that stay out of the condensed matrix."""
        self.pairs: Indices = chosen.pairs
        """Two entries of one of its other rows."""
        self.work = chosen.work
        """The multiplications that form and factorise the matrix."""
        strict = sparse.tril(graph, -1)
        below = Pattern.of(strict.row, strict.col, graph.shape)
        keys = below.rows.astype(np.int64) * total + below.columns

        def entry(i: Indices, j: Indices) -> Indices:
            return np.where(
                i == j, i, total + np.searchsorted(keys, i.astype(np.int64) * total + j)
            )

        of_hessian, of_pairs, of_border = (entry(*places) for places in chosen.places)
        self._of_hessian, self._of_border = (chosen.lower, of_hessian), (chosen.outside, of_border)
        self._products = Terms(of_pairs, self.pairs[0], self.pairs[1], total + len(below))

        places = np.r_[:total, below.rows], np.r_[:total, below.columns]
        structure = supernodes(chosen.orders[0].in_postorder(graph), places, dtype.itemsize)
        tiles = Tiles(graph, chosen.orders, definite=not len(self.border))
        self.size = max(structure.size, tiles.size)
        """Of the factor, in the layout of either back end."""

        def factorise(entries: Entries) -> list[Array]:
            pivots, factor = tiles.factorise(places, entries)
            return [pivots, jnp.pad(factor, (0, self.size - tiles.size))]

        self._factorise = Routine("factorise", ((total,), (self.size,)), structure, factorise)
        self._substitute = Routine(
            "substitute", ((total,),), structure, lambda *given: [tiles.substitute(*given)]
        )

    def assemble(
        self,
        hessian: Array | None,
        jacobian: Array,
        rows: Indices,
        weights: Rows,
        more: Array | None,
    ) -> Entries:
        """From the two matrices' values. `rows` are those of the Jacobian's."""
        entries = sums_of_products(self._products, take(weights, rows) * jacobian, jacobian)
        if hessian is not None:
            entries = add_at(entries, self._of_hessian[1], take(hessian, self._of_hessian[0]))
        if more is not None:
            entries = add_at(entries, self._products.targets, more)
        source, target = self._of_border
        roots = take(
            jnp.sqrt(take(weights, self.border)), np.searchsorted(self.border, rows[source])
        )
        return add_at(entries, target, roots * take(jacobian, source))

    def factorise(
        self, entries: Entries, diagonal: Vector
    ) -> tuple[Array, Vector, Bool[Array, ""]]:
        """The factor, the variables' pivots, and whether the condensed matrix is positive."""
        corner, total = -jnp.ones(len(self.border), entries.dtype), self.n + len(self.border)
        pivots, factor = self._factorise(jnp.concatenate([diagonal, corner, entries[total:]]))
        if not len(self.border):
            return factor, pivots, jnp.all(pivots > 0)
        negative = jnp.sum((pivots < 0).astype(entries.dtype))
        return (
            factor,
            pivots[: self.n],
            jnp.all(jnp.abs(pivots) > 0) & (negative == len(self.border)),
        )

    def solve(self, factor: Array, right: Float[Array, " size"]) -> Float[Array, " size"]:
        """`right` and the result have `n` entries, or one more for each row of the border."""
        whole = jnp.pad(right, (0, self.n + len(self.border) - len(right)))
        return self._substitute(factor, whole)[0][: len(right)]
