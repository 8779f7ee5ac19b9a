"""What a sweep derives from its solutions: the user's outputs, and the limits that are active."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from ..engine.faces import active_limits, at_solution
from ..modelling.trees import argument_arrays, join_lists, named_entries
from ..results.solution import Solution, with_settings
from .blocks import Blocks, in_blocks

Outputs = Callable[[Solution, dict], Mapping[str, Any]]


class Derived:
    """It is built before any solve, so that a mistake in `outputs` loses nothing."""

    def __init__(self, blocks: Blocks, outputs: Outputs | None, active: bool):
        self._blocks, self._outputs, self._active = blocks, outputs, active
        if outputs is not None and not callable(outputs):
            raise TypeError("`outputs` must be one function of (solution, args), returning a dict.")
        self._compiled = eqx.filter_jit(self._of_block)
        if outputs is not None:
            args = blocks.args_of(0)
            jax.eval_shape(lambda solution: self._of_user(solution, args), blocks.shapes[0])

    def _of_user(self, solution: Solution, args: dict) -> dict[str, Any]:
        if self._outputs is None:
            return {}
        args = argument_arrays(args, self._blocks.dtype, integers=False)
        found = self._outputs(with_settings(solution), args)
        if not isinstance(found, Mapping):
            raise TypeError(f"`outputs` must return a dict, not a {type(found).__name__}.")
        return jax.tree.map(jnp.asarray, join_lists(dict(found)))

    def _of_block(self, solutions: Solution, columns: dict) -> PyTree:
        blocks, solver = self._blocks, self._blocks.options["solver"]

        def one(solution: Solution, changed: dict) -> tuple:
            args, active = blocks.args | changed, None
            if self._active:
                find = functools.partial(active_limits, solver)
                active = at_solution(find, blocks.problem, solution, args, solver)
            return self._of_user(solution, args), active

        return jax.vmap(one)(solutions, blocks.overridden(columns))

    def of(self, solution: Solution, size: int) -> tuple[dict, dict[str, np.ndarray] | None]:
        """The outputs; and for each limit that is ever active, the cases in which it is."""
        if self._outputs is None and not self._active:
            return {}, None
        example = solution.lane(np.zeros(size, int)), self._blocks.columns(np.zeros(size, int))
        structure = jax.tree.structure(eqx.filter_eval_shape(self._compiled, *example))

        def work(_: int, chosen: np.ndarray) -> list[np.ndarray]:
            found = self._compiled(solution.lane(chosen), self._blocks.columns(chosen))
            return list(map(np.asarray, jax.tree.leaves(found)))

        parts = sorted(
            in_blocks(len(solution.status), size, work, tqdm(disable=True)), key=lambda p: p[0][0]
        )
        columns = zip(*(arrays for _, arrays in parts), strict=True)
        outputs, active = jax.tree.unflatten(structure, map(np.concatenate, columns))
        if active is None:
            return outputs, None
        flags = dict(zip(named_entries(solution.ineq, "ineq", 1), active[0].T, strict=False))
        for k, name in enumerate(named_entries(solution.x, "x", 1)):
            flags[f"{name} at lower"], flags[f"{name} at upper"] = active[1][..., k].T
        return outputs, {name: cases for name, cases in flags.items() if cases.any()}
