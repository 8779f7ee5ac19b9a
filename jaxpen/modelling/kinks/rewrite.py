"""Evaluate a plan with its kinks smoothed."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...jaxprs import bind, opened, scan_parts
from . import formulas
from .ordering import with_smooth_sums
from .sites import ORDERINGS, Operation, Plan, ordered_axis

PerKink = Float[Array, " kinks"]


class KinkSmoothing(NamedTuple):
    widths: PerKink
    offsets: PerKink
    rates: PerKink
    """The slope of each smoothed `abs` is estimated as `offset + rate * switch`."""

    @classmethod
    def plain(cls, widths: PerKink) -> "KinkSmoothing":
        """With true second derivatives."""
        return cls(widths, widths + jnp.nan, widths)

    def duals(self, switches: PerKink) -> PerKink:
        return self.offsets + self.rates * switches

    def part(self, start: int, count: int) -> "KinkSmoothing":
        return KinkSmoothing(*(values[start : start + count] for values in self))


class _Kinks:
    """Hands out the smoothing in order, and collects the switches."""

    def __init__(self, smoothing: KinkSmoothing):
        self._smoothing, self._taken = smoothing, 0
        self._switches = [smoothing.widths[:0]]

    def take(self, count: int) -> KinkSmoothing:
        self._taken += count
        return self._smoothing.part(self._taken - count, count)

    def widths(self, shape: tuple[int, ...]) -> Array:
        """Those that the next call will hand out."""
        coming = self._smoothing.part(self._taken, math.prod(shape))
        return jax.lax.stop_gradient(coming.widths).reshape(shape)

    def record(self, switches: Array) -> None:
        dtype = self._smoothing.widths.dtype
        self._switches.append(jax.lax.stop_gradient(switches).ravel().astype(dtype))

    def __call__(self, switch: Array) -> tuple[Array, Array]:
        self.record(switch)
        own = jax.lax.stop_gradient(self.take(switch.size))
        widths, duals = own.widths, own.duals(self._switches[-1])
        return widths.reshape(switch.shape).astype(switch.dtype), duals.reshape(
            switch.shape
        ).astype(switch.dtype)

    def switches(self) -> PerKink:
        return jnp.concatenate(self._switches)


def evaluate_smoothed(
    plan: Plan, given: Sequence, smoothing: KinkSmoothing
) -> tuple[list, PerKink]:
    """The results and the switches, from the jaxpr's constants and inputs."""
    known, kinks = plan.literals | dict(enumerate(given)), _Kinks(smoothing)
    for op in plan.operations:
        operands = [known[value] for value in op.operands]
        if not op.kinks:
            results = bind(op.eqn, *operands)
        elif op.name == "select_n":
            results = [_where(plan, op, known, kinks)]
        elif op.name in ("sort", "top_k"):
            results = _ordered(op, kinks, operands[0])
        elif op.name == "eigh":
            results = _spectrum(op, kinks, operands[0])
        elif op.inner:
            control = _scan if op.name == "scan" else _cond
            results, switches = control(op, operands, kinks.take(op.kinks))
            kinks.record(switches)
        else:
            results = [_simple(op, kinks, *map(jnp.asarray, operands))]
        known.update(zip(op.results, results, strict=True))
    return [known[value] for value in plan.outputs], kinks.switches()


def _simple(op: Operation, kinks: _Kinks, first: Array, *rest: Array) -> Array:
    sign = -1 if op.name.endswith("min") else 1
    match op.name:
        case "abs":
            return formulas.absolute(kinks, first)
        case "max" | "min":
            return formulas.extreme(kinks, first, rest[0], sign)
        case "clamp":
            raised = formulas.extreme(kinks, rest[0], first, 1)
            return formulas.extreme(kinks, raised, rest[1], -1)
        case "reduce_max" | "reduce_min":
            return formulas.reduced(kinks, first, op.eqn.params["axes"], sign)
        case "interp":
            (exact,) = bind(op.eqn, first, *rest)
            return formulas.table(kinks, exact, *(a.astype(exact.dtype) for a in (first, *rest)))
        case "hypot":
            a, b = jnp.broadcast_arrays(first, rest[0])
            square = a**2 + b**2
            return formulas.cone(kinks, square, lambda near: jnp.hypot(jnp.where(near, 1, a), b))
    return formulas.cone(kinks, first, lambda near: jnp.sqrt(jnp.where(near, 1, first)))


def _ordered(op: Operation, kinks: _Kinks, values: Array) -> list:
    exact, *rest = bind(op.eqn, values)
    axis, step = ordered_axis(op.eqn), -1 if op.name == "sort" else 1
    values, falling = jnp.moveaxis(values, axis, -1), jnp.moveaxis(exact, axis, -1)[..., ::step]
    widths = kinks.widths((*values.shape[:-1], len(op.cuts), values.shape[-1]))
    falling = with_smooth_sums(kinks, widths.astype(exact.dtype), values, falling, op.cuts)
    return [jnp.moveaxis(falling[..., ::step], -1, axis), *rest]


def _spectrum(op: Operation, kinks: _Kinks, matrix: Array) -> list:
    """A smooth, symmetric function of eigenvalues is smooth in the matrix (Sendov 2007).

    The least eigenvalue is then one smooth constraint for the whole matrix, however many meet.
    """
    n = matrix.shape[-1]
    widths = kinks.widths((*matrix.shape[:-2], len(op.cuts), n)).astype(matrix.dtype)
    # All the kinks of a cut take the width of the eigenvalue above it.
    widths = jnp.sum(widths * (np.arange(n) == n - op.cuts[:, None]), -1, keepdims=True)
    # JAX divides by the gaps between eigenvalues, so equal ones are first moved slightly apart.
    vectors, values = bind(op.eqn, jax.lax.stop_gradient(matrix))
    rounding = n * float(jnp.finfo(values.dtype).eps) * jnp.max(jnp.abs(values), -1, keepdims=True)
    gaps = jnp.maximum(2 * rounding - jnp.diff(values, prepend=-jnp.inf), 0)
    moves = jnp.cumsum(gaps, -1)
    vectors, values = bind(op.eqn, matrix + (vectors * moves[..., None, :]) @ vectors.mT)
    widths = jnp.broadcast_to(widths, (*widths.shape[:-1], n))

    def kink(switch: Array) -> tuple[Array, Array]:
        return widths, kinks(switch)[1]

    return [vectors, with_smooth_sums(kink, widths, values, values[..., ::-1], op.cuts)[..., ::-1]]


def _where(plan: Plan, op: Operation, known: dict[int, Any], kinks: _Kinks) -> Array:
    test = plan.source[op.operands[0]]

    def differences(base: Array) -> tuple[Array, Array]:
        values = known | {op.base: base}
        for link in op.chain:
            (values[link.results[0]],) = bind(link.eqn, *(values[i] for i in link.operands))
        left, right, otherwise, chosen = (values[i] for i in (*test.operands, *op.operands[1:]))
        return ORDERINGS[test.name] * (left - right), chosen - otherwise

    base = known[op.base]
    (u, gap), (per_u, per_gap) = jax.jvp(differences, (base,), (jnp.ones_like(base),))
    (exact,) = bind(op.eqn, *(known[value] for value in op.operands))
    u, gap, slope_change = (
        jnp.broadcast_to(part, exact.shape).astype(exact.dtype)
        for part in (u, gap, jax.lax.stop_gradient(per_gap / per_u))
    )
    return formulas.branched(kinks, exact, u, known[op.operands[0]], gap, slope_change)


def _typed_like(results: list, atoms: Sequence) -> list:
    return [
        jnp.asarray(result, atom.aval.dtype) if isinstance(result, int | float) else result
        for result, atom in zip(results, atoms, strict=True)
    ]


def _scan(op: Operation, operands: list, smoothing: KinkSmoothing) -> tuple[list, Array]:
    (plan,), (fixed, carried), params = op.inner, scan_parts(op.eqn), op.eqn.params
    jaxpr, constants = opened(params["jaxpr"])

    def body(carry: list, row: tuple[list, KinkSmoothing]) -> tuple[list, tuple]:
        given = [*constants, *operands[:fixed], *carry, *row[0]]
        results, switches = evaluate_smoothed(plan, given, row[1])
        results = _typed_like(results, jaxpr.outvars)
        return results[:carried], (results[carried:], switches)

    rows = jax.tree.map(lambda part: part.reshape(params["length"], -1), smoothing)
    carry, (stacked, switches) = jax.lax.scan(
        body,
        operands[fixed : fixed + carried],
        (operands[fixed + carried :], rows),
        reverse=params["reverse"],
    )
    return [*carry, *stacked], switches


def _cond(op: Operation, operands: list, smoothing: KinkSmoothing) -> tuple[list, Array]:
    def branch(number: int) -> tuple[list, Array]:
        jaxpr, constants = opened(op.eqn.params["branches"][number])
        plan, start = op.inner[number], sum(plan.kinks for plan in op.inner[:number])
        given = [*constants, *operands[1:]]
        results, switches = evaluate_smoothed(plan, given, smoothing.part(start, plan.kinks))
        # The other branches' kinks are out of reach.
        switches = jnp.pad(
            switches, (start, op.kinks - start - plan.kinks), constant_values=jnp.inf
        )
        return _typed_like(results, jaxpr.outvars), switches

    return jax.lax.switch(operands[0], [functools.partial(branch, i) for i in range(len(op.inner))])
