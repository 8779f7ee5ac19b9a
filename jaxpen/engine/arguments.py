"""Check and normalise what the user passes to `solve`, before anything is compiled."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..modelling.model import Form
from ..modelling.problem import Problem
from ..modelling.tracing import spread_bound
from ..modelling.trees import Layout, flatten, is_number, named_entries
from ..results.solution import Solution


class Statement(NamedTuple):
    """A `Problem` that has been checked, and so is far quicker to build."""

    objective: Any
    ineq: Any
    eq: Any
    lower: PyTree
    upper: PyTree


def with_array_bounds(problem: Problem, x0: PyTree, dtype: np.dtype) -> Statement:
    """The problem with each constant bound as arrays shaped like one lane's `x0`."""
    bounds = []
    for name, absent in (("lower", -np.inf), ("upper", np.inf)):
        bound = getattr(problem, name)
        if isinstance(bound, float) and bound == absent:
            bound = None
        if bound is not None and not callable(bound):
            sides = [side.astype(dtype) for side in spread_bound(name, bound, x0, absent)]
            bound = jax.tree.unflatten(jax.tree.structure(x0), sides)
        bounds.append(bound)
    return Statement(problem.objective, problem.ineq, problem.eq, *bounds)


class _PartlyAbsent(NamedTuple):
    """A bound whose values may change, while the compiler knows which entries have none."""

    sides: PyTree
    missing: bytes
    absent: float
    apart: bool
    """Whether it is known to equal the other bound nowhere."""

    def __call__(self, args: PyTree) -> PyTree:
        layout = Layout.of(self.sides)
        values = flatten(self.sides, jax.tree.leaves(self.sides)[0].dtype)
        return layout.restore(jnp.where(np.frombuffer(self.missing, bool), self.absent, values))


def with_known_infinities(problem: Statement) -> Statement:
    """The problem, for which no work is compiled where a known bound is infinite, nor for fixed
    variables if it is known to have none.
    """

    def known(bound: PyTree) -> np.ndarray | None:
        sides = jax.tree.leaves(bound)
        if callable(bound) or not sides or not all(isinstance(side, np.ndarray) for side in sides):
            return None
        return np.concatenate([side.ravel() for side in sides])

    def marked(bound: PyTree, values: np.ndarray | None, absent: float) -> PyTree:
        if values is None:
            return bound
        return _PartlyAbsent(bound, (values == absent).tobytes(), absent, apart)

    lower, upper = known(problem.lower), known(problem.upper)
    apart = lower is not None and upper is not None and not np.any(lower == upper)
    return problem._replace(
        lower=marked(problem.lower, lower, -np.inf), upper=marked(problem.upper, upper, np.inf)
    )


def refuse_crossed_bounds(problem: Statement, x0: PyTree, args: PyTree, shared_args: bool) -> None:
    """Raise if `lower > upper` is already known. Traced bounds give a status instead."""
    sides = []
    for name, absent in (("lower", -np.inf), ("upper", np.inf)):
        bound = getattr(problem, name)
        if bound is None:
            return
        if callable(bound):
            if not shared_args:
                return
            bound = bound(args)
        spread = spread_bound(name, bound, x0, absent)
        if any(isinstance(side, jax.core.Tracer) for side in spread):
            return
        sides.append(spread)
    if any(np.any(lower > upper) for lower, upper in zip(*sides, strict=True)):
        structure = jax.tree.structure(x0)
        lower, upper = (named_entries(jax.tree.unflatten(structure, side), "x") for side in sides)
        name = next(name for name in lower if lower[name] > upper[name])
        raise ValueError(
            f"`lower` exceeds `upper` for {name}: {lower[name]} > {upper[name]}. "
            "Swap or correct the bounds."
        )


def lane_shapes(x0: PyTree, axes: list[int | None] | None) -> PyTree:
    """Stand-in arrays with the shapes of one lane's `x0`."""
    leaves, structure = jax.tree.flatten(x0)
    shapes = [
        leaf.shape if axis is None else np.delete(leaf.shape, axis)
        for leaf, axis in zip(leaves, axes or [None] * len(leaves), strict=False)
    ]
    return jax.tree.unflatten(structure, [np.broadcast_to(0.0, shape) for shape in shapes])


def check_limits(tol: Any, max_steps: Any, smoothing: Any, time_limit: Any) -> None:
    for name, value in (("tol", tol), ("smoothing", smoothing)):
        if isinstance(value, int | float) and not 0 < value < math.inf:
            raise ValueError(f"`{name}` must be a positive number, not {value}.")
    if time_limit is not None and not (
        is_number(time_limit) and (isinstance(time_limit, jax.core.Tracer) or time_limit >= 0)
    ):
        raise ValueError(f"`time_limit` must be a number of seconds, not {time_limit!r}.")
    if not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"`max_steps` must be a whole number, at least 0, not {max_steps!r}.")


def key_data(key: Array | None) -> Any:
    """A random key as plain integers, which every array operation accepts."""
    if key is None:
        return np.zeros(2, np.uint32)
    if not eqx.is_array(key):
        raise TypeError(f"`key` must come from `jax.random.key(seed)`, not be {key!r}.")
    return jax.random.bits(key, (2,), jnp.uint32)


def check_warm_start(warm_start: Solution | None, form: Form) -> None:
    if warm_start is None:
        return
    multipliers = warm_start.multipliers
    found = [Layout.of(tree).shapes for tree in (warm_start.x, multipliers.ineq, multipliers.eq)]
    wanted = [layout.shapes for layout in (form.x, form.ineq, form.eq)]
    if found != wanted:
        raise ValueError(
            f"`warm_start` has variables, inequalities and equalities of shapes {found}, "
            f"but this problem has {wanted}. Pass a solution of the same problem."
        )


def batch_axes(x0: PyTree, args: PyTree, in_axes: Any) -> tuple[list[int | None], int]:
    """The mapped axis of each leaf of `(x0, args)`, and the size of the batch."""
    inputs = (x0, args)
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    axes: list[int | None] = []
    try:
        jax.tree.map(
            lambda axis, branch: axes.extend([axis] * len(jax.tree.leaves(branch))),
            in_axes,
            inputs,
            is_leaf=lambda axis: axis is None,
        )
    except ValueError as error:
        raise ValueError(
            f"`in_axes` must be a pair that matches `(x0, args)`, as in `vmap`, not {in_axes}."
        ) from error
    sizes = {}
    for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(inputs)):
        name = ("x0", "args")[path[0].idx] + jax.tree_util.keystr(path[1:])
        axis = axes[i] = axes[i] if eqx.is_array(leaf) else None
        if axis is None:
            continue
        if not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(
                f"`{name}` has shape {leaf.shape}, with no batch axis {axis}. Give it one "
                "value per problem, or mark it None in `in_axes`."
            )
        sizes[name] = leaf.shape[axis]
    if not sizes:
        raise ValueError(
            "`in_axes` maps no array. Batch `args`, or pass `in_axes=(0, None)` to batch `x0`."
        )
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"`{name}` has {size}" for name, size in sizes.items())
        raise ValueError(
            f"The batch axes differ in length: {listed}. Make them equal, or correct `in_axes`."
        )
    return axes, next(iter(sizes.values()))
