"""The operations of MX that are translated whole. CasADi expands the others into scalars."""

import collections
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...tables.extras import require
from ..expressions import Graph
from .scalars import SCALARS, is_value

Nodes = list[int]
Step = Callable[..., list[Nodes]]
"""From the graph and the operands to the results."""

# A product is kept as one if it has so many terms, and at least this share of them is not zero.
_FEWEST_PRODUCTS, _LEAST_FILL = 256, 0.25
_MOST_UNKNOWNS = 1000


def _dense(graph: Graph, nodes: Nodes, pattern: Any) -> np.ndarray:
    matrix = np.full(pattern.shape, graph.zero)
    matrix[pattern.row(), pattern.get_col()] = nodes
    return matrix


def _stored(entries: Nodes, pattern: Any) -> Nodes:
    """Of a dense result, row by row, those in the pattern."""
    return np.reshape(entries, pattern.shape)[pattern.row(), pattern.get_col()].tolist()


def _range(part: dict) -> range:
    return range(part["start"], part["stop"], part["step"])


def _indices(info: dict) -> list[int]:
    if "nz" in info or "slice" in info:
        return info["nz"] if "nz" in info else list(_range(info["slice"]))
    return [first + k for first in _range(info["outer"]) for k in _range(info["inner"])]


def _computed_indices(g: Graph, info: dict, given: tuple[Nodes, ...]) -> Nodes:
    """The sums of an outer and an inner index, of which one or both are operands."""
    rest = iter([g.apply("trunc", node) for node in nodes] for nodes in given)
    inner, outer = (
        g.constants(_range(info[name])) if name in info else next(rest, [g.zero])
        for name in ("inner", "outer")
    )
    return [g.add(first, k) for first in outer for k in inner]


def _taken(values: Array, indices: Array) -> Array:
    found = jnp.asarray(values).at[indices.astype(jnp.int32)].get(mode="clip")
    return jnp.where((indices >= 0) & (indices < len(values)), found, jnp.nan)


def interval(grid: Array, x: Array) -> Array:
    """That of the grid which holds `x`, or is nearest to it."""
    return jnp.sum(
        jnp.asarray(x)[..., None] >= grid[1:-1].reshape(*[1] * np.ndim(x), -1), -1, jnp.int32
    )


def _assignment(node: Any, add: bool) -> Step:
    places = _indices(node.info())

    def step(g: Graph, base: Nodes, values: Nodes) -> list[Nodes]:
        result = list(base)
        for place, value in zip(places, values, strict=True):
            if place >= 0:
                result[place] = g.add(result[place], value) if add else value
        return [result]

    return step


def _computed_assignment(node: Any, add: bool) -> Step:
    info = node.info()

    def step(g: Graph, base: Nodes, values: Nodes, *given: Nodes) -> list[Nodes]:
        for index, value in zip(_computed_indices(g, info, given), values, strict=True):
            base = [
                g.select(is_value(g, index, k), g.add(old, value) if add else value, old)
                for k, old in enumerate(base)
            ]
        return [base]

    return step


def _product(node: Any) -> Step:
    """`z + x y`, on the pattern of `z`."""
    result, left, right = (node.dep(k).sparsity() for k in range(3))
    whole = left.numel() * right.size2()
    count = int(np.diff(left.colind()) @ np.bincount(right.row(), minlength=right.size1()))

    def as_block(g: Graph, z: Nodes, x: Nodes, y: Nodes) -> list[Nodes]:
        operands = _dense(g, x, left), _dense(g, y, right)
        entries = g.block(jnp.matmul, operands, result.numel(), linear_in=(0, 1))
        return [list(map(g.add, z, _stored(entries, result)))]

    if count >= max(_FEWEST_PRODUCTS, _LEAST_FILL * whole):
        return as_block
    starts, rows, terms = left.colind(), left.row(), collections.defaultdict(list)
    for b, (k, j) in enumerate(zip(*right.get_triplet(), strict=True)):
        for a in range(starts[k], starts[k + 1]):
            terms[rows[a], j].append((a, b))
    pairs = [terms[place] for place in zip(*result.get_triplet(), strict=True)]
    return lambda g, z, x, y: [
        [
            g.add(old, *(g.multiply(x[a], y[b]) for a, b in own))
            for old, own in zip(z, pairs, strict=True)
        ]
    ]


def _solve(node: Any) -> Step:
    right, square, flipped = node.dep(0).sparsity(), node.dep(1).sparsity(), node.info()["tr"]
    if square.size1() > _MOST_UNKNOWNS:
        raise ValueError(
            f"The model solves a linear system of {square.size1():,} unknowns, and at most "
            f"{_MOST_UNKNOWNS:,} are translated. Make them variables, and the system a constraint."
        )
    # CasADi stores a unit triangle `I - A` as `A`, which alone would be singular.
    unit = square.is_tril(True) or square.is_triu(True)
    solution = node.sparsity()

    def step(g: Graph, b: Nodes, a: Nodes) -> list[Nodes]:
        matrix = _dense(g, [g.scale(-1.0, entry) for entry in a] if unit else a, square)
        if unit:
            np.fill_diagonal(matrix, g.one)
        operands = matrix.T if flipped else matrix, _dense(g, b, right)
        return [
            _stored(g.block(jnp.linalg.solve, operands, right.numel(), linear_in=(1,)), solution)
        ]

    return step


def _extreme(op: str, node: Any) -> Step:
    """A matrix's structural zeros count."""
    sparse = not node.dep(0).is_dense()
    return lambda g, a: [[g.reduce(op, a + [g.zero] * sparse)]]


def _log_sum_exp(g: Graph, a: Nodes) -> list[Nodes]:
    shift = g.apply("stop_gradient", g.reduce("maximum", a))
    terms = (g.apply("exp", g.subtract(entry, shift)) for entry in a)
    return [[g.add(shift, g.apply("log", g.add(*terms)))]]


def _find(node: Any) -> Step:
    rows, size = node.dep(0).sparsity().row(), node.dep(0).size1()

    def step(g: Graph, flags: Nodes) -> list[Nodes]:
        first = g.constant(size)
        for row, flag in zip(rows[::-1], flags[::-1], strict=True):
            first = g.select(flag, g.constant(row), first)
        return [[first]]

    return step


def matrix_step(name: str, node: Any) -> Step | None:
    """How to apply a node of this operation, if there is a rule for it."""
    if name in SCALARS:
        count, rule = node.nnz(), SCALARS[name]
        return lambda g, *operands: [
            list(
                map(
                    rule,
                    [g] * count,
                    *(a if len(a) == count else (a or [g.zero]) * count for a in operands),
                )
            )
        ]
    match name:
        case "const":
            values = require("casadi").evalf(node).nonzeros()
            return lambda g: [g.constants(values)]
        case "reshape" | "sparsity_cast" | "monitor" | "assertion" | "dump":
            return lambda g, a, *_: [a]
        case "horzcat" | "vertcat" | "diagcat":
            return lambda g, *parts: [list(itertools.chain(*parts))]
        case "horzsplit" | "vertsplit" | "diagsplit":
            spans = list(itertools.pairwise(node.info()["offset"]))
            return lambda g, a: [a[start:stop] for start, stop in spans]
        case "horzrepmat":
            copies = node.size2() // node.dep(0).size2()
            return lambda g, a: [a * copies]
        case "transpose":
            order = np.argsort(node.dep(0).sparsity().row(), stable=True).tolist()
            return lambda g, a: [[a[k] for k in order]]
        case "getnonzeros":
            places = _indices(node.info())
            return lambda g, a: [[a[k] if k >= 0 else g.zero for k in places]]
        case "getnonzeros_param":
            info, count = node.info(), node.nnz()
            return lambda g, a, *given: [
                g.block(_taken, (a, _computed_indices(g, info, given)), count, linear_in=(0,))
            ]
        case "setnonzeros" | "addnonzeros":
            return _assignment(node, name == "addnonzeros")
        case "setnonzeros_param" | "addnonzeros_param":
            return _computed_assignment(node, name == "addnonzeros_param")
        case "mtimes":
            return _product(node)
        case "solve":
            return _solve(node)
        case "determinant":
            square = node.dep(0).sparsity()
            return lambda g, a: [g.block(jnp.linalg.det, [_dense(g, a, square)], 1)]
        case "mmin" | "mmax":
            return _extreme("minimum" if name == "mmin" else "maximum", node)
        case "norminf":
            return lambda g, a: [[g.reduce("maximum", [g.apply("abs", k) for k in a] or [g.zero])]]
        case "logsumexp":
            return _log_sum_exp
        case "low":
            return lambda g, grid, x: [g.block(interval, (grid, x), len(x))]
        case "find":
            return _find(node)
    return None
