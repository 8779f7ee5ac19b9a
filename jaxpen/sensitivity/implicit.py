"""The implicit derivative of a solution, shared by every solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..active_set import Pairs
from ..control_flow import varying_like
from ..lanes import Policy, on_lane
from ..linalg.pseudo_inverse import PseudoInverse
from ..linalg.saddle_point import Face, Joined
from ..linalg.vectors import Scalar
from ..modelling.kinks import KinkSmoothing
from ..modelling.model import Form, Model, Parameters
from ..results.points import flat_point, restore_point
from ..results.solution import Diagnosis, Multipliers, Solution
from ..results.status import Status
from .conditions import Unknowns, Values, conditions
from .identification import Identified, barrier_ratios, identify, on_central_path
from .system import Linearised

Fields = tuple
"""The differentiable fields of a `Solution`: x, objective, ineq, eq and multipliers."""


class Found(NamedTuple):
    """What a solver found, without derivatives."""

    solution: Solution
    widths: Array | None
    """By how much the model's kinks are smoothed, if they are."""


@dataclasses.dataclass(frozen=True)
class Lanes:
    """A problem, of which `vmap` may make many."""

    form: Form
    stores_matrices: bool
    policy: Policy

    def map(self, function: Callable, *inputs: PyTree) -> PyTree:
        with jax.default_matmul_precision("highest"), jax.disable_jit(False):
            return on_lane("derivative", lambda lane: function(*lane), inputs, self.policy)

    def model(self, parameters: Parameters, widths: Array | None) -> Model:
        model = Model(self.form, parameters)
        if widths is None:
            return model
        return model.smoothed(KinkSmoothing.plain(widths))


def _fields(solution: Solution) -> Fields:
    return solution.x, solution.objective, solution.ineq, solution.eq, solution.multipliers


def _no_doubts(solution: Solution) -> Array:
    """Computed from the solution, so that `vmap` maps them as it does a derivative's doubts."""
    return (0 * solution.status).astype(solution.objective.dtype)


def _with_fields(solution: Solution, fields: Fields, doubts: Array) -> Solution:
    """`doubts` are 1 where the derivative failed a check. As floats, they can have tangents."""
    names = "x", "objective", "ineq", "eq", "multipliers"
    doubtful = solution.success & (doubts > 0)
    status = jnp.where(doubtful, int(Status.uncertain_derivative), solution.status)
    return dataclasses.replace(solution, status=status, **dict(zip(names, fields, strict=True)))


def differentiable(
    lanes: Lanes, parameters: Parameters, found: Found, tol: Scalar, barrier: Scalar | None = None
) -> Solution:
    """The solution, with its derivatives in `parameters`.

    Only a derivative pays for its checks. So only while one is taken can the status report them.
    """

    @jax.custom_jvp
    def attach(parameters: Parameters, found: Found, tol: Scalar, barrier: Scalar | None) -> tuple:
        return _fields(found.solution), _no_doubts(found.solution)

    def rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        parameters, found, _, barrier = primals
        # Through `attach` again, so that this rule can itself be differentiated.
        fields, doubts = results = attach(*primals)
        zero = jax.custom_derivatives.SymbolicZero
        moving = [None if isinstance(t, zero) else t for t in tangents[0]]
        if all(tangent is None for tangent in moving):
            return results, jax.tree.map(jnp.zeros_like, results)
        identified = _identified(lanes, *primals)
        x, y = _moving_with(lanes, Unknowns(identified.x, identified.y), fields[0], fields[-1])
        own = found.solution.success, found.widths, identified._replace(x=x, y=y)
        changes = lanes.map(lambda *a: _tangents(lanes, *a), parameters + moving, own, barrier)
        doubts = (~identified.diagnosis.confirmed).astype(doubts.dtype)
        return (fields, doubts), (_typed_like(changes, fields), jnp.zeros_like(doubts))

    attach.defjvp(rule, symbolic_zeros=True)
    return _with_fields(found.solution, *attach(parameters, found, tol, barrier))


def smoothed(
    lanes: Lanes,
    parameters: Parameters,
    solution: Solution,
    barrier: Scalar,
    relax: Callable[[Parameters, Scalar, PyTree], Found],
) -> Solution:
    """`solution`, with the derivatives of the barrier solution that `relax` finds."""

    @jax.custom_jvp
    def attach(parameters: Parameters, solution: Solution, barrier: Scalar) -> tuple:
        return _fields(solution), _no_doubts(solution)

    @attach.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        parameters, solution, barrier = primals
        relaxed, widths = relax(*jax.lax.stop_gradient((parameters, barrier, solution.x)))
        relaxed = dataclasses.replace(relaxed, status=jnp.maximum(relaxed.status, solution.status))

        def of_parameters(parameters: Parameters) -> tuple[Fields, Array]:
            unused = jnp.zeros_like(barrier)  # No face is sought, so no tolerance is needed.
            attached = differentiable(lanes, parameters, Found(relaxed, widths), unused, barrier)
            return _fields(attached), attached.success

        _, changes, confirmed = jax.jvp(of_parameters, (parameters,), (tangents[0],), has_aux=True)
        doubts = (~confirmed).astype(barrier.dtype)
        return (attach(*primals)[0], doubts), (changes, jnp.zeros_like(doubts))

    return _with_fields(solution, *attach(parameters, solution, barrier))


def _guarded(good: Array, tree: PyTree, instead: Callable = jax.lax.stop_gradient) -> PyTree:
    """`tree`, with `instead` of each leaf on a failed lane: by default, no derivative.

    The selection must come before anything else, so that going backwards it comes last,
    and removes a lane's NaN before lanes are summed into a shared parameter.
    """
    return jax.tree.map(lambda leaf: jnp.where(good, leaf, instead(leaf)), tree)


def _identified(
    lanes: Lanes, parameters: Parameters, found: Found, tol: Scalar, barrier: Scalar | None
) -> Identified:
    def one(parameters: Parameters, own: tuple, numbers: tuple) -> Identified:
        (point, good, widths), (tol, barrier) = own, numbers
        model, (x, duals) = lanes.model(parameters, widths), flat_point(lanes.form, *point)
        if barrier is not None:
            return on_central_path(model, x, duals, barrier, lanes.stores_matrices)
        return identify(model, x, duals, tol, lanes.stores_matrices, good)

    solution, widths = found
    own = (solution.x, solution.multipliers), solution.success, widths
    return lanes.map(one, *jax.lax.stop_gradient((parameters, own, (tol, barrier))))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moving_with(lanes: Lanes, point: Unknowns, x: PyTree, multipliers: Multipliers) -> Unknowns:
    """The identified point, with the solution's derivatives. Those of higher order need them."""
    return point


@_moving_with.defjvp
def _moves(lanes: Lanes, primals: tuple, tangents: tuple) -> tuple[Unknowns, Unknowns]:
    x, duals = flat_point(lanes.form, *tangents[1:])
    point = _moving_with(lanes, *primals)
    return point, _typed_like(Unknowns(x, duals.constraints), point)


def _typed_like(tangents: PyTree, primals: PyTree) -> PyTree:
    # In `shard_map` an empty array may differ in type from its tangent.
    return jax.tree.map(lambda t, p: t if p.size else jnp.zeros_like(p), tangents, primals)


def _inverse(
    model: Model, found: Identified, barrier: Scalar | None, stored: bool
) -> Callable[[Joined], Joined]:
    """From a change in the residuals to the least change in the unknowns that causes it."""
    ratios = Pairs(jnp.zeros_like(found.y), jnp.zeros_like(model.bounds))
    if barrier is not None:
        ratios = barrier_ratios(model, found.x, found.y, barrier, found.active)
    local = Linearised.at(model, found.x, found.y, stored)
    face = Face(jnp.any(found.active.bounds, 0), found.active.constraints)
    matrix = local.kkt_matrix(face, found.scale, ratios)
    inverse = PseudoInverse(matrix, matrix.factor(), found.null)
    return lambda right: jnp.where(matrix.present, inverse.solve(right), inverse.signs * right)


def _tangents(lanes: Lanes, both: list, own: tuple, barrier: Scalar | None) -> Fields:
    """The tangents of one lane's results. `both` are its parameters, then their tangents."""
    (good, widths, found), count, n = own, len(both) // 2, lanes.form.x.size
    at, active = Unknowns(found.x, found.y), found.active
    parameters, at = _guarded(good, (both[:count], at))
    places = [i for i, tangent in enumerate(both[count:]) if tangent is not None]
    moved = _guarded(good, [both[count + i] for i in places], jnp.zeros_like)
    model = lanes.model(jax.lax.stop_gradient(parameters), widths)
    inverse = _inverse(model, *jax.lax.stop_gradient((found, barrier)), lanes.stores_matrices)

    def values(chosen: list, at: Unknowns) -> Values:
        given = dict(enumerate(parameters)) | dict(zip(places, chosen, strict=True))
        return conditions(lanes.model(list(given.values()), widths), at, active, barrier)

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
    if barrier is None and widths is None:
        results = results._replace(objective=direct.lagrangian)
    return restore_point(lanes.form, *_guarded(good, results, jnp.zeros_like))


def diagnose(lanes: Lanes, parameters: Parameters, found: Found, tol: Scalar) -> Diagnosis:
    """Check each lane's derivative, and test for what makes it one-sided or not unique."""
    diagnosis = _identified(lanes, parameters, found, tol, None).diagnosis
    return jax.tree.map(lambda flag: found.solution.success & flag, diagnosis)
