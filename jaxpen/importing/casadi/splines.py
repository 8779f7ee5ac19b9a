"""Tables, and tensor products of B-splines. An array of values has a last axis for the outputs."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..expressions import Graph
from .matrices import Nodes, interval


def _contracted(values: Array, firsts: Sequence[Array], weights: Sequence[Array]) -> Array:
    """The weighted sum over the window that begins at `firsts`."""
    offsets = np.indices([len(own) for own in weights], np.int32)
    window = (
        jnp.asarray(values).at[tuple(map(jnp.add, firsts, offsets))].get(mode="promise_in_bounds")
    )
    for own in weights:
        window = jnp.tensordot(own, window, 1)
    return window


def _row(table: Array, index: Array) -> Array:
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds")


def _multilinear(x: Array, values: Array, *grids: Array) -> Array:
    firsts = list(map(interval, grids, x))
    shares = [
        (at - _row(grid[:-1], k)) / _row(grid[1:] - grid[:-1], k)
        for at, grid, k in zip(x, grids, firsts, strict=True)
    ]
    return _contracted(values, firsts, [jnp.stack([1 - share, share]) for share in shares])


def linear_table(g: Graph, x: Nodes, grids: Sequence[Nodes], values: np.ndarray) -> Nodes:
    """Beyond the grid, the nearest cell goes on."""
    if len(grids) > 1:
        return g.block(_multilinear, (x, values, *grids), values.shape[-1], linear_in=(1,))
    (grid,), results = grids, []
    # The solver knows the kinks of `jnp.interp`, which is level beyond its ends.
    for column in values.T.tolist():
        terms = g.block(jnp.interp, (x[0], grid, column), 1)
        for end, inner, side in ((0, 1, "minimum"), (-1, -2, "maximum")):
            slope = g.divide(*(g.subtract(own[end], own[inner]) for own in (column, grid)))
            terms.append(g.multiply(slope, g.apply(side, g.subtract(x[0], grid[end]), g.zero)))
        results.append(g.add(*terms))
    return results


@functools.lru_cache(maxsize=32)
def _pieces(knots: tuple[float, ...], degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct knots; and for each span, its first basis function and the polynomials of
    those that do not vanish there, in the share of the span. By Cox and de Boor's recursion.
    """
    t = np.array(knots)
    whole = t[degree : len(t) - degree]
    spans = degree + np.flatnonzero(np.diff(whole))
    left, width = t[spans, None], np.diff(t)[spans, None]
    basis = np.zeros((len(spans), 1, degree + 1))
    basis[..., 0] = 1
    for order in range(1, degree + 1):
        first = spans[:, None] + np.arange(1 - order, 1)
        length = (t[first + order] - t[first])[..., None]
        rising = (
            (left - t[first])[..., None] * basis + width[..., None] * np.roll(basis, 1, -1)
        ) / length
        basis = np.pad(basis - rising, ((0, 0), (0, 1), (0, 0))) + np.pad(
            rising, ((0, 0), (1, 0), (0, 0))
        )
    return np.unique(whole), (spans - degree).astype(np.int32), basis


def _horner(coefficients: Array, share: Array) -> Array:
    columns = list(jnp.moveaxis(coefficients, -1, 0))
    return functools.reduce(lambda total, column: total * share + column, columns[::-1])


def bspline(
    x: Array, coefficients: Array, knots: tuple[tuple, ...], degrees: tuple[int, ...]
) -> Array:
    """Its first and last whole spans go on to its end knots, and beyond those it is zero."""
    inside, firsts, weights = jnp.array(True), [], []
    for at, own, degree in zip(x, knots, degrees, strict=True):
        breaks, starts, basis = _pieces(own, degree)
        inside &= (at >= own[0]) & (at <= own[-1])
        span = interval(breaks.astype(x.dtype), at)  # type: ignore[arg-type]
        left, scale = _row(np.stack([breaks[:-1], 1 / np.diff(breaks)], 1).astype(x.dtype), span)  # type: ignore[arg-type]
        share = (at - left) * scale
        if len(knots) == 1 and isinstance(coefficients, np.ndarray):
            # The curve's own polynomials are known.
            curve = np.einsum(
                "sjk,sjm->smk", basis, coefficients[starts[:, None] + np.arange(degree + 1)]
            )
            return jnp.where(inside, _horner(_row(curve.astype(x.dtype), span), share), 0)
        firsts.append(_row(starts, span))  # type: ignore[arg-type]
        weights.append(_horner(_row(basis.astype(x.dtype), span), share))  # type: ignore[arg-type]
    return jnp.where(inside, _contracted(coefficients, firsts, weights), 0)  # type: ignore[arg-type]


def interpolating_coefficients(values: Array, grids: tuple, knots: tuple, degrees: tuple) -> Array:
    """Those of the spline that takes these values on the grid."""
    from scipy.interpolate import BSpline  # Slow to import.

    for axis, parts in enumerate(zip(grids, knots, degrees, strict=True)):
        inverse = np.linalg.inv(BSpline.design_matrix(*parts).toarray()).astype(values.dtype)
        values = jnp.moveaxis(jnp.tensordot(inverse, values, (1, axis)), 0, axis)
    return values
