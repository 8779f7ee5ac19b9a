"""The implicit derivative of a solution, shared by every solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..linalg.vectors import Scalar
from ..modelling.model import Parameters
from ..native.loops import in_shard_map, symmetric_solve
from ..results.points import flat_point, restore_point
from ..results.solution import Solution
from .batching import Batch, array_width, map_blocks, map_fast
from .conditions import Active, Conditions, Unknowns

Fields = tuple
"""The differentiable fields of a `Solution`: x, objective, ineq, eq and multipliers."""


@dataclasses.dataclass(frozen=True)
class Lanes:
    """Applies one-lane functions of `(parameters, *own)` to a single solve or to a batch."""

    conditions: Conditions
    mapped: tuple[bool, ...]
    """Which parameters differ between lanes."""
    size: int | None

    def _batch(self, shared: list, own: tuple, size: int) -> Batch:
        copies = len(shared) // max(len(self.mapped), 1)
        flags = [
            flag
            for flag, leaf in zip(self.mapped * copies, shared, strict=True)
            if leaf is not None
        ]
        return Batch((shared, own), (*flags, *[True] * len(jax.tree.leaves(own))), size)

    def fast(self, function: Callable, parameters: list, *own: PyTree) -> PyTree:
        """For work that is never differentiated."""
        parameters, own = jax.lax.stop_gradient((parameters, own))
        if self.size is None:
            return function(parameters, *own)
        batch, conditions = self._batch(parameters, own, self.size), self.conditions
        return map_fast(
            lambda lane: function(lane[0], *lane[1]),
            batch,
            conditions.form,
            conditions.stores_matrices,
        )

    def differentiable(self, function: Callable, parameters: list, *own: PyTree) -> PyTree:
        if self.size is None:
            return function(parameters, *own)
        batch = self._batch(parameters, own, self.size)

        def on_lane(leaves: list[Array]) -> PyTree:
            parameters, own = batch.lane(leaves)
            return function(parameters, *own)

        width = min(16 * array_width(self.conditions.form, self.size), self.size)
        return map_blocks(jax.vmap(on_lane), batch, width)


def _fields(solution: Solution) -> Fields:
    return solution.x, solution.objective, solution.ineq, solution.eq, solution.multipliers


def _with_fields(solution: Solution, fields: Fields) -> Solution:
    names = "x", "objective", "ineq", "eq", "multipliers"
    return dataclasses.replace(solution, **dict(zip(names, fields, strict=True)))


def differentiable(
    lanes: Lanes, parameters: Parameters, solution: Solution, barrier: Scalar | None = None
) -> Solution:
    """`solution`, which was found without derivatives, with its derivatives in `parameters`."""

    @jax.custom_jvp
    def attach(parameters: Parameters, solution: Solution, barrier: Scalar | None) -> Fields:
        return _fields(solution)

    def rule(primals: tuple, tangents: tuple) -> tuple[Fields, Fields]:
        parameters, solution, barrier = primals
        # Through `attach` again, so that this rule can itself be differentiated.
        fields = attach(*primals)
        moving = [
            None if isinstance(t, jax.custom_derivatives.SymbolicZero) else t for t in tangents[0]
        ]
        changes = _tangents(lanes, parameters, moving, _with_fields(solution, fields), barrier)
        # In `shard_map` an empty array may differ in type from its tangent.
        return fields, jax.tree.map(
            lambda t, p: t if p.size else jnp.zeros_like(p), changes, fields
        )

    attach.defjvp(rule, symbolic_zeros=True)
    return _with_fields(solution, attach(parameters, solution, barrier))


def smoothed(
    lanes: Lanes,
    parameters: Parameters,
    solution: Solution,
    barrier: Scalar,
    relax: Callable[[Parameters, Scalar, PyTree], Solution],
) -> Solution:
    """`solution`, with the derivatives of the barrier solution that `relax` finds."""

    @jax.custom_jvp
    def attach(parameters: Parameters, solution: Solution, barrier: Scalar) -> Fields:
        return _fields(solution)

    @attach.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[Fields, Fields]:
        parameters, solution, barrier = primals
        relaxed = relax(*jax.lax.stop_gradient((parameters, barrier, solution.x)))
        relaxed = dataclasses.replace(relaxed, status=jnp.maximum(relaxed.status, solution.status))

        def of_parameters(parameters: Parameters) -> Fields:
            return _fields(differentiable(lanes, parameters, relaxed, barrier))

        return attach(*primals), jax.jvp(of_parameters, (parameters,), (tangents[0],))[1]

    return _with_fields(solution, attach(parameters, solution, barrier))


def _guarded(
    good: Bool[Array, ""], tree: PyTree, instead: Callable = jax.lax.stop_gradient
) -> PyTree:
    """`tree`, with `instead` of each leaf on a failed lane: by default, no derivative.

    The selection must come before anything else, so that going backwards it comes last,
    and removes a lane's NaN before lanes are summed into a shared parameter.
    """

    def guard(leaf: Array) -> Array:
        guarded = jnp.where(good, leaf, instead(leaf))
        # A closed-over value that devices share must keep that type.
        return leaf if in_shard_map() and jax.typeof(guarded) != jax.typeof(leaf) else guarded

    return jax.tree.map(guard, tree)


def _tangents(
    lanes: Lanes, parameters: Parameters, moving: list, solution: Solution, barrier: Scalar | None
) -> Fields:
    conditions, form, count = lanes.conditions, lanes.conditions.form, len(parameters)
    if lanes.size == 0 or all(tangent is None for tangent in moving):
        return jax.tree.map(jnp.zeros_like, _fields(solution))
    solution = dataclasses.replace(solution, history=None)

    def unknowns(solution: Solution) -> Unknowns:
        x, duals = flat_point(form, solution)
        return _guarded(solution.success, Unknowns(x, duals.rows))

    def changes(both: list, solution: Solution, active: Active, change: Unknowns | None) -> Any:
        """How the residuals and the results move with the parameters and the unknowns."""
        good, at = solution.success, unknowns(solution)
        fixed = _guarded(good, both[:count])
        places = [i for i, tangent in enumerate(both[count:]) if tangent is not None]

        def evaluate(moved: list, moved_at: Unknowns | None) -> Any:
            given = dict(enumerate(fixed)) | dict(zip(places, moved, strict=True))
            return conditions.evaluate(list(given.values()), moved_at or at, active, barrier)

        tangents = [both[count + i] for i in places], change
        tangents = _guarded(good, tangents, jnp.zeros_like)
        result = jax.jvp(evaluate, ([fixed[i] for i in places], change and at), tangents)[1]
        return _guarded(good, result, jnp.zeros_like)

    def solve(
        parameters: Parameters, solution: Solution, active: Active, right: Unknowns
    ) -> Unknowns:
        change = conditions.solve(parameters, unknowns(solution), active, barrier, right)
        return _guarded(solution.success, change, jnp.zeros_like)

    def find_active(parameters: Parameters, solution: Solution) -> Active:
        return conditions.active(parameters, *flat_point(form, solution), barrier is not None)

    def residual_change(moving: list, change: Unknowns | None) -> Unknowns:
        return lanes.differentiable(
            lambda *lane: changes(*lane)[0], parameters + moving, solution, active, change
        )

    # JAX transposes the solve only if every array on its right side varies, so there is one.
    def joined(pair: Unknowns) -> Array:
        return jnp.concatenate(pair, -1)

    def split(both: Array) -> Unknowns:
        return Unknowns(both[..., : form.x.size], both[..., form.x.size :])

    active = lanes.fast(find_active, parameters, solution)
    change = symmetric_solve(
        lambda change: joined(residual_change([None] * count, split(change))),
        lambda right: joined(lanes.fast(solve, parameters, solution, active, split(right))),
        -joined(residual_change(moving, None)),
    )
    return lanes.differentiable(
        lambda *lane: restore_point(form, *changes(*lane)[1]),
        parameters + moving,
        solution,
        active,
        split(change),
    )
