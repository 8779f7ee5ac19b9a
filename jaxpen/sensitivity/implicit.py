"""The implicit derivative of a solution, shared by every solver."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..control_flow import varying_like
from ..linalg.vectors import Scalar
from ..modelling.kinks import KinkSmoothing
from ..modelling.model import Form, Model, Parameters
from ..native import Policy, over_lanes
from ..results.points import flat_point, restore_point
from ..results.solution import Diagnosis, Solution
from .activity import any_weak, find_active
from .conditions import Inverse, Values, conditions
from .system import Linearised, Unknowns

Fields = tuple
"""The differentiable fields of a `Solution`: x, objective, ineq, eq and multipliers."""


class Found(NamedTuple):
    """What a solver found, without derivatives."""

    solution: Solution
    widths: Array | None
    """By how much the model's kinks are smoothed, if they are."""


@dataclasses.dataclass(frozen=True)
class Lanes:
    """The problems of one call."""

    form: Form
    stores_matrices: bool
    mapped: tuple[bool, ...]
    """Which parameters differ between lanes."""
    size: int | None
    policy: Policy

    def map(self, function: Callable, shared: list, own: PyTree, barrier: Scalar | None) -> PyTree:
        """`function` of the last three. `shared` are the parameters, and perhaps their tangents."""
        flags = self.mapped * (len(shared) // max(len(self.mapped), 1))
        mapped = [flag for flag, leaf in zip(flags, shared, strict=True) if leaf is not None]
        mapped += [True] * len(jax.tree.leaves(own)) + [False] * (barrier is not None)
        inputs = shared, own, barrier
        with jax.default_matmul_precision("highest"), jax.disable_jit(False):
            return over_lanes(
                "derivative", lambda lane: function(*lane), inputs, mapped, self.size, self.policy
            )

    def model(self, parameters: Parameters, widths: Array | None) -> Model:
        model = Model(self.form, parameters)
        if widths is None:
            return model
        return model.smoothed(KinkSmoothing.plain(widths))


class _Lane(NamedTuple):
    """What the derivative needs of one solution."""

    x: Array
    duals: Any
    good: Bool[Array, ""]
    widths: Array | None


def _lanes_of(lanes: Lanes, found: Found) -> _Lane:
    solution = dataclasses.replace(found.solution, history=None)
    flat = lambda solution: flat_point(lanes.form, solution)  # noqa: E731
    x, duals = flat(solution) if lanes.size is None else jax.vmap(flat)(solution)
    return _Lane(x, duals, solution.success, found.widths)


def _fields(solution: Solution) -> Fields:
    return solution.x, solution.objective, solution.ineq, solution.eq, solution.multipliers


def _with_fields(solution: Solution, fields: Fields) -> Solution:
    names = "x", "objective", "ineq", "eq", "multipliers"
    return dataclasses.replace(solution, **dict(zip(names, fields, strict=True)))


def differentiable(
    lanes: Lanes, parameters: Parameters, found: Found, barrier: Scalar | None = None
) -> Solution:
    """The solution, with its derivatives in `parameters`."""

    @jax.custom_jvp
    def attach(parameters: Parameters, found: Found, barrier: Scalar | None) -> Fields:
        return _fields(found.solution)

    def rule(primals: tuple, tangents: tuple) -> tuple[Fields, Fields]:
        parameters, found, barrier = primals
        # Through `attach` again, so that this rule can itself be differentiated.
        fields = attach(*primals)
        zero = jax.custom_derivatives.SymbolicZero
        moving = [None if isinstance(t, zero) else t for t in tangents[0]]
        if all(tangent is None for tangent in moving):
            return fields, jax.tree.map(jnp.zeros_like, fields)
        own = _lanes_of(lanes, found._replace(solution=_with_fields(found.solution, fields)))
        changes = lanes.map(lambda *a: _tangents(lanes, *a), parameters + moving, own, barrier)
        # In `shard_map` an empty array may differ in type from its tangent.
        return fields, jax.tree.map(
            lambda t, p: t if p.size else jnp.zeros_like(p), changes, fields
        )

    attach.defjvp(rule, symbolic_zeros=True)
    return _with_fields(found.solution, attach(parameters, found, barrier))


def smoothed(
    lanes: Lanes,
    parameters: Parameters,
    solution: Solution,
    barrier: Scalar,
    relax: Callable[[Parameters, Scalar, PyTree], Found],
) -> Solution:
    """`solution`, with the derivatives of the barrier solution that `relax` finds."""

    @jax.custom_jvp
    def attach(parameters: Parameters, solution: Solution, barrier: Scalar) -> Fields:
        return _fields(solution)

    @attach.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[Fields, Fields]:
        parameters, solution, barrier = primals
        relaxed, widths = relax(*jax.lax.stop_gradient((parameters, barrier, solution.x)))
        relaxed = dataclasses.replace(relaxed, status=jnp.maximum(relaxed.status, solution.status))

        def of_parameters(parameters: Parameters) -> Fields:
            return _fields(differentiable(lanes, parameters, Found(relaxed, widths), barrier))

        return attach(*primals), jax.jvp(of_parameters, (parameters,), (tangents[0],))[1]

    return _with_fields(solution, attach(parameters, solution, barrier))


def _guarded(good: Array, tree: PyTree, instead: Callable = jax.lax.stop_gradient) -> PyTree:
    """`tree`, with `instead` of each leaf on a failed lane: by default, no derivative.

    The selection must come before anything else, so that going backwards it comes last,
    and removes a lane's NaN before lanes are summed into a shared parameter.
    """
    return jax.tree.map(lambda leaf: jnp.where(good, leaf, instead(leaf)), tree)


def _linearise(lanes: Lanes, parameters: Parameters, lane: _Lane, barrier: Scalar | None) -> tuple:
    """The active constraints, and the conditions' inverse Jacobian, both without derivatives."""
    parameters, lane, barrier = jax.lax.stop_gradient((parameters, lane, barrier))
    model = lanes.model(parameters, lane.widths)
    local = Linearised.at(model, lane.x, lane.duals, lanes.stores_matrices)
    active = find_active(local, lane.duals, smoothed=barrier is not None)
    return local, active, Inverse(local, lane.duals.constraints, active, barrier)


def _tangents(lanes: Lanes, both: list, lane: _Lane, barrier: Scalar | None) -> Fields:
    """The tangents of one lane's results. `both` are its parameters, then their tangents."""
    count, good, n = len(both) // 2, lane.good, lanes.form.x.size
    parameters, at = _guarded(good, (both[:count], Unknowns(lane.x, lane.duals.constraints)))
    places = [i for i, tangent in enumerate(both[count:]) if tangent is not None]
    moved = _guarded(good, [both[count + i] for i in places], jnp.zeros_like)
    _, active, inverse = _linearise(lanes, parameters, lane, barrier)

    def values(chosen: list, at: Unknowns) -> Values:
        given = dict(enumerate(parameters)) | dict(zip(places, chosen, strict=True))
        return conditions(lanes.model(list(given.values()), lane.widths), at, active, barrier)

    # JAX transposes the solve only if every array on its right side varies, so there is one.
    def along(change: Array) -> Values:
        tangent = _guarded(good, Unknowns(change[:n], change[n:]), jnp.zeros_like)
        return jax.jvp(lambda at: values(chosen, at), (at,), (tangent,))[1]

    chosen, along = [parameters[i] for i in places], jax.jit(along)
    direct = jax.jvp(lambda chosen: values(chosen, at), (chosen,), (moved,))[1]
    direct = _guarded(good, direct, jnp.zeros_like)
    change = jax.lax.custom_linear_solve(
        lambda change: jnp.where(good, jnp.concatenate(along(change).residuals), 0),
        varying_like(-jnp.concatenate(direct.residuals), good),
        lambda _, right: jnp.where(good, inverse(right), 0),
        symmetric=True,
    )
    results = jax.tree.map(jnp.add, direct.results, along(change).results)
    # The envelope theorem needs no solve, and holds where `x` has no derivative. On a kink it
    # would need the slope there, which is known only roughly.
    if barrier is None and lane.widths is None:
        results = results._replace(objective=direct.lagrangian)
    return restore_point(lanes.form, *_guarded(good, results, jnp.zeros_like))


def diagnose(lanes: Lanes, parameters: Parameters, found: Found) -> Diagnosis:
    """Test each lane for what makes a derivative one-sided or not unique."""

    def one(parameters: Parameters, lane: _Lane, barrier: None) -> Diagnosis:
        local, _, inverse = _linearise(lanes, parameters, lane, barrier)
        flags = ~any_weak(local, lane.duals), *inverse.rank
        return Diagnosis(*(lane.good & flag for flag in flags))

    inputs = jax.lax.stop_gradient((parameters, _lanes_of(lanes, found)))
    return lanes.map(one, *inputs, None)
