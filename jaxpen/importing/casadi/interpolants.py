"""CasADi's interpolants. It shows their data only in its serialisation, so each is checked."""

import itertools
from typing import Any

import jax
import numpy as np

from ..expressions import Function, Graph
from .matrices import Nodes, Step
from .splines import bspline, interpolating_coefficients, linear_table


class _Fields:
    """In debug mode each field follows its name, and each number a letter for its type."""

    def __init__(self, function: Any):
        digits = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
        self._data, self._name = (digits[::2] + 16 * digits[1::2]).tobytes(), function.name()

    def numbers(self, name: str, dtype: str, last: bool = False) -> np.ndarray:
        tag = name.encode() + b"VJ"
        at = (self._data.rfind if last else self._data.find)(tag)
        if at < 0:
            raise unreadable(self._name)
        count = int(np.frombuffer(self._data, "<i8", 1, at + len(tag))[0])
        entries = np.frombuffer(
            self._data, [("type", "u1"), ("value", dtype)], count, at + len(tag) + 8
        )
        return entries["value"]

    def axes(self, owner: str, name: str) -> tuple[tuple[float, ...], ...]:
        spans = itertools.pairwise(self.numbers(f"{owner}::offset", "<i8"))
        values = self.numbers(f"{owner}::{name}", "<f8").tolist()
        return tuple(tuple(values[start:stop]) for start, stop in spans)


def unreadable(name: str) -> ValueError:
    return ValueError(
        f"The data of the interpolant `{name}` cannot be read from this version of CasADi. Build "
        'it with the option `{"inline": True}`, or use CasADi 3.8.'
    )


def _table(nodes: Any, lengths: list[int]) -> np.ndarray:
    """CasADi lets the outputs vary fastest, then the first axis."""
    return np.moveaxis(np.reshape(nodes, (-1, *lengths), order="F"), 0, -1)


def _each_point(evaluate: Any, x: Nodes, dimensions: int) -> list[Nodes]:
    points = (x[k : k + dimensions] for k in range(0, len(x), dimensions))
    return [[node for point in points for node in evaluate(point)]]


def linear_step(function: Any) -> tuple[Step, tuple]:
    """The step, and the axes over which to check it. The grid and the values may be operands."""
    fields, names = _Fields(function), function.name_in()
    offsets = fields.numbers("Interpolant::offset", "<i8")
    own = {
        "g": fields.numbers("Interpolant::grid", "<f8"),
        "c": fields.numbers("Interpolant::values", "<f8"),
    }

    def step(g: Graph, *operands: Nodes) -> list[Nodes]:
        given = dict(zip(names, operands, strict=True))
        grid, values = (given.get(name) or g.constants(own[name]) for name in "gc")
        grids = [grid[start:stop] for start, stop in itertools.pairwise(offsets)]
        table = _table(values, list(map(len, grids)))
        return _each_point(lambda x: linear_table(g, x, grids, table), operands[0], len(grids))

    return step, ((0, 1),) * (len(offsets) - 1) if "g" in names else fields.axes(
        "Interpolant", "grid"
    )


def spline_step(function: Any, interpolates: bool) -> tuple[Step, tuple]:
    """A second operand is the values on a grid if it `interpolates`, and else the coefficients."""
    fields, given = _Fields(function), function.n_in() > 1
    knots = fields.axes("BSplineCommon", "knots")
    degrees = tuple(fields.numbers("BSplineCommon::degree", "<i8").tolist())
    lengths = [len(own) - degree - 1 for own, degree in zip(knots, degrees, strict=True)]
    # Its derivatives, which it may have cached, come before its own coefficients.
    constant = () if given else fields.numbers("BSpline::coeffs", "<f8", last=True)
    grids = fields.axes("Interpolant", "grid") if given and interpolates else None

    def step(g: Graph, x: Nodes, values: Nodes | None = None) -> list[Nodes]:
        table = _table(values or g.constants(constant), lengths)
        if grids:
            found = g.block(
                interpolating_coefficients, [table], table.size, (grids, knots, degrees), (0,)
            )
            table = np.reshape(found, table.shape)

        def at(point: Nodes) -> Nodes:
            return g.block(bspline, (point, table), table.shape[-1], (knots, degrees), (1,))

        return _each_point(at, x, len(knots))

    return step, knots


def checked(function: Any, step: Step, axes: tuple) -> Step:
    """The step, once it has given the function's own value at an irregular point."""
    random, g = np.random.default_rng(0), Graph()
    x = np.ravel([[random.uniform(own[0], own[-1]) for own in axes]] * function.size2_in(0))
    operands = [x, *(np.sort(random.random(function.nnz_in(k))) for k in range(1, function.n_in()))]
    wanted = np.array(function(x.reshape(-1, len(axes)).T, *operands[1:]).nonzeros())
    translated = Function(g, [[]], step(g, *map(g.constants, operands))[0])
    with jax.core.eval_context(), jax.enable_x64(True):
        found = jax.jit(translated)(np.zeros(0))
    if not np.allclose(found, wanted, 1e-7, 1e-7 * np.max(np.abs(wanted))):
        raise unreadable(function.name())
    return step
