"""Trace a `Problem` once into its flat `Form`, refusing what cannot be solved."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..control_flow import vary, varying_axes
from ..jaxprs import Traced
from ..jaxprs.varying import evaluate_varying
from ..linalg.vectors import Vector
from .forms import Box, Part, assemble
from .integrators import with_plain_integrators
from .model import Form, Model, Parameters
from .problem import Problem, SumOfSquares
from .trees import (
    Layout,
    argument_arrays,
    flatten,
    is_number,
    join_lists,
    start_arrays,
    unsealed,
    working_dtype,
)


class UntraceableError(TypeError):
    """A user's function needs concrete values."""


_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


def trace(problem: Problem, x0: PyTree, args: PyTree, dtype: np.dtype) -> tuple[Form, Parameters]:
    """The problem's form, and the traced values that its functions close over.

    A lane's parameters are the array leaves of its `args`, then those values.
    """
    layout = Layout.of(x0)
    if layout.size == 0:
        raise ValueError("`x0` holds no variables.")
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    closed_over: Parameters = []
    x = flatten(x0, dtype)
    axes = varying_axes(x)

    def hoist(name: str, function: Callable) -> Part:
        def of_arrays(leaves: Parameters, x: Vector) -> PyTree:
            args = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
            return function(unsealed(layout.restore(x)), args)

        try:
            traced = with_plain_integrators(Traced.of(of_arrays, leaves, x), layout.size)
        except _NEEDS_VALUES as error:
            raise UntraceableError(
                f"JAX cannot trace `{name}`. Write it with `jax.numpy` in place of `numpy` "
                "and `math`, and `jnp.where` in place of `if`; or wrap it in "
                "`jaxpen.on_host`."
            ) from error
        if any(varying_axes(value) != axes for value in traced.closed_over) and axes:
            shared, traced.closed_over[:] = traced, [vary(v, axes) for v in traced.closed_over]
            traced = Traced.of(
                lambda *inputs: evaluate_varying(
                    shared.jaxpr, [*shared.filled(shared.closed_over), *inputs], axes
                ),
                *leaves,
                x,
            )._replace(shapes=shared.shapes)
        first = len(leaves) + len(closed_over)
        closed_over.extend(traced.closed_over)
        return Part(name, traced, len(leaves), slice(first, len(leaves) + len(closed_over)))

    objective = problem.objective
    parts = (
        hoist("residuals", _constraint("residuals", objective.residuals, dtype))
        if isinstance(objective, SumOfSquares)
        else hoist("objective", lambda x, a: _scalar(objective(x, a), dtype)),
        hoist("ineq", _constraint("ineq", problem.ineq, dtype)),
        hoist("eq", _constraint("eq", problem.eq, dtype)),
    )
    bounds = hoist("lower` or `upper", lambda _, a: flat_bounds(problem, x0, a, dtype))
    finite = np.stack([_known_finite(side, layout.size) for side in (problem.lower, problem.upper)])
    box = Box(bounds, finite, getattr(problem.lower, "apart", False) is True)
    return assemble(parts, box, layout, x, [*leaves, *closed_over]), closed_over


def _known_finite(bound: Any, size: int) -> np.ndarray:
    """A bound may say, in the bytes of `missing`, which of its entries are infinite."""
    missing = getattr(bound, "missing", None)
    return ~np.frombuffer(missing, bool) if isinstance(missing, bytes) else np.zeros(size, bool)


def model_at(problem: Problem, x: PyTree, args: PyTree) -> tuple[Model, Vector]:
    """The flat model for one point and one set of parameters, and the point as a vector."""
    dtype, x = working_dtype(x, args), start_arrays(x)
    args = argument_arrays(args, dtype, integers=False)
    form, closed_over = trace(problem, x, args, dtype)
    return Model(form, [*filter(eqx.is_array, jax.tree.leaves(args)), *closed_over]), flatten(
        x, dtype
    )


def form_of(problem: Problem, x0: PyTree, args: PyTree) -> Form:
    """The problem's shapes, found without computing anything."""
    forms = []
    jax.eval_shape(lambda: forms.append(model_at(problem, x0, args)[0].form))
    return forms[0]


def _scalar(value: Any, dtype: np.dtype) -> Array:
    if not (is_number(value) or (eqx.is_array(value) and value.size == 1)):
        shapes = jax.tree.map(np.shape, value)
        raise ValueError(
            f"`objective` must return one scalar, but returned shape {shapes}. "
            "Reduce it, for example with `jnp.sum`."
        )
    return _real("objective", value, dtype).reshape(())


def _real(name: str, value: Any, dtype: np.dtype) -> Array:
    value = jnp.asarray(value)
    if value.dtype == jnp.bool_ or jnp.iscomplexobj(value):
        raise TypeError(
            f"`{name}` must return real numbers, not {value.dtype}. "
            "State a constraint such as `a >= b` as the value `a - b`."
        )
    return value.astype(dtype)


def _constraint(name: str, function: Callable | None, dtype: np.dtype) -> Callable:
    def values(x: PyTree, args: PyTree) -> PyTree:
        if function is None:
            return jnp.zeros(0, dtype)
        result = function(x, args)
        if result is None:
            raise TypeError(f"`{name}` returned None. Is a `return` missing?")
        return jax.tree.map(lambda leaf: _real(name, leaf, dtype), join_lists(result))

    return values


def flat_bounds(problem: Problem, x0: PyTree, args: PyTree, dtype: np.dtype) -> Array:
    """The lower and the upper bound of each variable, as two rows."""
    sides = []
    for name, absent in (("lower", -np.inf), ("upper", np.inf)):
        bound = getattr(problem, name)
        bound = bound(args) if callable(bound) else bound
        sides.append(flatten(spread_bound(name, bound, x0, absent), dtype))
    return jnp.stack(sides)


def spread_bound(name: str, bound: PyTree, x0: PyTree, absent: float) -> list[Any]:
    """A bound for each leaf of `x0`. Concrete bounds stay on the host."""

    def over_leaf(value: Any, leaf: Any) -> Any:
        traced = any(isinstance(item, jax.core.Tracer) for item in jax.tree.leaves(value))
        xp = jnp if traced else np
        if isinstance(value, list | tuple):
            value = [absent if item is None else item for item in value]
        return xp.broadcast_to(xp.asarray(absent if value is None else value), np.shape(leaf))

    def over_tree(value: Any, tree: PyTree) -> list[Any]:
        if not jax.tree.leaves(tree):
            return []
        if value is None or is_number(value) or eqx.is_array(value) or eqx.is_array(tree):
            return [over_leaf(value, leaf) for leaf in jax.tree.leaves(tree)]
        structure: Any
        parts, structure = jax.tree.flatten(value, is_leaf=lambda node: node is not value)
        pairs = zip(parts, structure.flatten_up_to(tree), strict=True)
        return [spread for part, branch in pairs for spread in over_tree(part, branch)]

    try:
        spread = over_tree(bound, x0)
        if any(side.dtype.kind not in "biuf" for side in spread):
            raise TypeError("The bound is not numeric.")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` has shape {jax.tree.map(np.shape, join_lists(bound))}, which does not "
            f"match the shape of `x0`, {jax.tree.map(np.shape, x0)}. Give a scalar, or the "
            "structure of `x0` with None where there is no bound."
        ) from error
    return spread
