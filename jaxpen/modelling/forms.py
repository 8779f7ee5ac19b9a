"""Assemble a `Form` from the jaxprs of the user's functions."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..jaxprs import CUSTOM, Traced, primitive_names
from ..linalg.vectors import Rows, Scalar, Vector, dot
from .degree import degrees
from .kinks import KinkSmoothing, Plan, evaluate_smoothed, find_kinks
from .model import Form, Parameters
from .modes import lacks_modes, with_all_modes
from .trees import Layout, flatten
from .vectorise import vectorised

Flat = Callable[[Parameters, Vector], Array]


@dataclasses.dataclass(frozen=True)
class Part:
    """One of the user's functions, traced on the leaves of `args` and the flat variables."""

    name: str
    traced: Traced
    leaves: int
    closed_over: slice
    """Where its closed-over values are among the parameters."""

    def __call__(self, parameters: Parameters, x: Vector) -> Array:
        results = self.traced(parameters[self.closed_over], *parameters[: self.leaves], x)
        return flatten(results, x.dtype)

    @functools.cached_property
    def plan(self) -> Plan:
        return find_kinks(self.traced.jaxpr, [False] * self.leaves + [True])

    @functools.cached_property
    def degree(self) -> float:
        return max(degrees(self.traced.jaxpr, [0] * self.leaves + [1]), default=0)

    def smoothed(self, start: int, parameters: Parameters, x: Vector) -> tuple[Array, Array]:
        """The values and the switches. Its kinks are those from `start` on."""
        smoothing = KinkSmoothing(*parameters[-3:]).part(start, self.plan.kinks)
        if not self.plan.kinks:
            return self(parameters, x), smoothing.widths
        given = [*self.traced.filled(parameters[self.closed_over]), *parameters[: self.leaves], x]
        results, switches = evaluate_smoothed(self.plan, given, smoothing)
        return flatten(results, x.dtype), switches


class Box(NamedTuple):
    """The bounds, and what a `Form` may know of them beforehand."""

    part: Part
    finite: np.ndarray
    apart: bool


def _weighted(function: Flat, parameters: Parameters, x: Vector) -> Scalar:
    """The weights go last among the parameters."""
    return dot(parameters[-1], function(parameters[:-1], x))


def _x_first(function: Flat) -> Callable[..., Array]:
    return lambda x, *parameters: function(list(parameters), x)


def _source(part: Part, function: Flat | None, types: tuple) -> list:
    """A jaxpr does not show a custom rule, but those of its first two derivatives do."""
    found = [part.name, part.traced.jaxpr, part.traced.constants, part.leaves, part.closed_over]
    if function is None or not primitive_names(part.traced.jaxpr) & CUSTOM:
        return found

    def twice(parameters: Parameters, x: Vector) -> Any:
        def once(x: Vector) -> Any:
            return jax.jvp(functools.partial(function, parameters), (x,), (x,))

        return jax.jvp(once, (x,), (x,))

    return [*found, jax.make_jaxpr(twice)(*types)]


def assemble(
    parts: Sequence[Part],
    bounds: Box,
    layout: Layout,
    x: Vector,
    parameters: Parameters,
) -> Form:
    """`parts` are the objective or the residuals, the inequalities and the equalities. The rest
    are examples.
    """
    squares = parts[0].name == "residuals"
    powers = ((1 + squares) * parts[0].degree, parts[1].degree, parts[2].degree)
    dtype, layouts = np.dtype(x.dtype), [Layout.of(part.traced.shapes) for part in parts[1:]]
    plain = [vectorised(part, part.traced.jaxpr) for part in parts]
    lacking = [
        lacks_modes(part.traced.jaxpr, _x_first(function), [x, *parameters])
        for part, function in zip(parts, plain, strict=True)
    ]

    def box(parameters: Parameters) -> Array:
        return bounds.part(parameters, np.zeros(layout.size, dtype)).reshape(2, -1)  # type: ignore[arg-type]

    def completed(number: int, function: Flat) -> Flat:
        if not lacking[number]:
            return function
        whole = with_all_modes(parts[number].name, _x_first(function), lambda x, *p: box(list(p)))
        return lambda parameters, x: whole(x, *parameters)

    types = list(map(jax.typeof, parameters)), jax.typeof(x)

    def source() -> Any:
        if any(lacking):
            return None
        pairs = zip([*parts, bounds.part], [*plain, None], strict=True)
        try:
            found = [_source(part, function, types) for part, function in pairs]
        except Exception:  # A rule may have no derivative of its own, and the solver need none.
            return None
        return found, bounds.finite, bounds.apart

    def form(functions: Sequence[Flat]) -> Form:
        objective, ineq, eq = (completed(*pair) for pair in enumerate(functions))
        sums = [completed(k, functools.partial(_weighted, functions[k])) for k in (1, 2)]

        def weighted_sum(parameters: Parameters, x: Vector, y: Rows) -> Scalar:
            split = layouts[0].size
            return sums[0]([*parameters, y[:split]], x) + sums[1]([*parameters, y[split:]], x)

        return Form(
            lambda p, x: dot(r := objective(p, x), r) if squares else objective(p, x).reshape(()),
            lambda p, x: jnp.concatenate([ineq(p, x), eq(p, x)]),
            weighted_sum if any(lacking[1:]) else None,
            box,
            layout,
            layouts[0],
            layouts[1],
            dtype,
            not any(lacking),
            any("custom_jvp_call" in primitive_names(part.traced.jaxpr) for part in parts[1:]),
            finite=bounds.finite,
            apart=bounds.apart,
            degrees=powers,
            residuals=objective if squares else None,
            source=source,
        )

    *starts, kinks = np.cumsum([0, *(part.plan.kinks for part in parts)]).tolist()
    if not kinks:
        objective, *constraints = powers
        programme = objective <= 2 and max(constraints) <= 1 and not any(lacking)
        return dataclasses.replace(
            form(plain), degree=max(int(objective), 1) if programme else None
        )
    both = [
        vectorised(functools.partial(part.smoothed, start), part.traced.jaxpr)
        for part, start in zip(parts, starts, strict=True)
    ]
    smoothed = dataclasses.replace(
        form([lambda p, x, f=f: f(p, x)[0] for f in both]),
        kinks=kinks,
        switches=lambda p, x: jnp.concatenate([f(p, x)[1] for f in both]),
    )
    return dataclasses.replace(form(plain), kinks=kinks, smoothed=smoothed)
