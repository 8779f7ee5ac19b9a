"""Solve some of a sweep's cases in one compiled call."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from ..engine.entry import solve_batch
from ..lanes import usable_memory
from ..modelling.problem import Problem
from ..modelling.tracing import form_of, model_at
from ..modelling.trees import sealed, working_dtype
from ..results.points import blank_solution
from ..results.solution import Solution
from .cases import Cases
from .checkpoint import probe
from .entries import entries_of, overridden
from .workers import Arrays, run_blocks

_BLOCK_BYTES = 2**25


class Blocks:
    """Solves blocks of cases, and knows the shapes of their results."""

    def __init__(
        self,
        problem: Problem,
        x0: PyTree,
        args: dict,
        cases: Cases,
        sensitivities: bool,
        options: dict,
    ):
        self.problem = problem
        self.x0 = x0
        self.args = args
        self.cases = cases
        self.options = options
        self._entries = entries_of(args) if set(cases.parameters) - set(args) else {}
        self.dtype = working_dtype(x0, args | cases.parameters)
        # Whole numbers in a column do not make a real parameter an integer.
        self.real = [
            name
            for name, values in cases.parameters.items()
            if values.dtype.kind == "f" or _is_real(args.get(name, 0.0))
        ]
        self.moving = [
            name for name in self.real if sensitivities and cases.parameters[name].ndim == 1
        ]
        blank = blank_solution(form_of(problem, x0, self.args_of(0)))
        slopes = {"objective": blank.objective, "x": blank.x}
        self.shapes = blank, dict.fromkeys(self.moving, slopes)
        self.case_bytes = sum(
            leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.shapes)
        )
        if cases.size * self.case_bytes > usable_memory():
            raise ValueError(
                f"The results of {cases.size:,} cases need "
                f"{cases.size * self.case_bytes / 1e9:,.0f} GB, more than "
                f"this machine's {usable_memory() / 1e9:,.0f} GB. Split the sweep."
            )
        self._with_slopes = eqx.filter_jit(self.traced)

    def suitable_size(self) -> int:
        """Enough blocks to share out, each long enough to keep the lanes full."""
        most = 2**14 if jax.default_backend() == "cpu" else 2**18
        return max(min(max(self.cases.size // 16, 1024), most, _BLOCK_BYTES // self.case_bytes), 1)

    def columns(self, chosen: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: values.astype(self.dtype) if name in self.real else values
            for name, values in self.cases.take(chosen).items()
        }

    def overridden(self, columns: dict) -> dict:
        return overridden(self.args, columns, self._entries)

    def args_of(self, number: int) -> dict:
        changed = self.overridden(self.columns(np.array([number])))
        return self.args | jax.tree.map(lambda values: values[0, ...], changed)

    def probes(self) -> np.ndarray:
        numbers = 0, self.cases.size // 2, self.cases.size - 1
        return np.array([probe(self.problem, self.x0, self.args_of(k)) for k in numbers])

    def first_objective(self) -> float:
        return float(_objective_at(self.problem, self.x0, self.args_of(0)))

    def restored(self, arrays: Arrays) -> tuple[Solution, dict[str, Any]]:
        """The solutions and their sensitivities."""
        return jax.tree.unflatten(jax.tree.structure(self.shapes), arrays)

    def empty(self, count: int) -> Arrays:
        return [np.zeros((count, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(self.shapes)]

    def traced(self, own: dict, warm_start: Solution | None, own_x0: bool) -> tuple[Solution, dict]:
        """With `own_x0`, a cold start too is from the point of `warm_start`."""

        def at(moved: dict) -> tuple[dict, Solution]:
            changed = self.overridden(own | moved)
            of_args = dict.fromkeys(self.args) | dict.fromkeys(changed, 0)
            x0, in_axes = (warm_start.x, 0) if warm_start and own_x0 else (self.x0, None)
            solution = solve_batch(
                self.problem,
                x0,
                self.args | changed,
                in_axes=(in_axes, of_args),
                warm_start=warm_start,
                **self.options,
            )
            solution = sealed(solution)
            return {"objective": solution.objective, "x": solution.x}, solution

        if not self.moving:
            return at({})[1], {}
        moved = {name: own[name] for name in self.moving}
        _, linear, solution = jax.linearize(at, moved, has_aux=True)
        units = {
            name: jnp.broadcast_to(unit[:, None], (len(unit), len(moved[name])))
            for name, unit in zip(moved, np.eye(len(moved), dtype=self.dtype), strict=True)
        }
        slopes = jax.lax.map(linear, units)
        return solution, {
            name: jax.tree.map(lambda leaf, i=i: leaf[i], slopes) for i, name in enumerate(moved)
        }

    def solve(self, chosen: np.ndarray, warm_start: Solution | None = None) -> Arrays:
        """Where `warm_start` is marked as failed, the solve starts cold from its point."""
        results = (self._with_slopes if self.moving else self.traced)(
            self.columns(chosen), warm_start, True
        )
        return [np.asarray(leaf) for leaf in jax.tree.leaves(results)]


def _is_real(default: Any) -> bool:
    return np.asarray(default).dtype.kind == "f"


@eqx.filter_jit
def _objective_at(problem: Problem, x: PyTree, args: PyTree) -> jax.Array:
    model, x = model_at(problem, x, args)
    return model.objective(model.clip(x))


def in_blocks(
    count: int, size: int, work: Callable[[int, np.ndarray], Arrays], bar: tqdm
) -> Iterator[tuple[np.ndarray, Arrays]]:
    """`work(block, jobs)` over `range(count)`. It yields the jobs of each block, and its arrays."""

    def padded(block: int) -> Arrays:
        # Every block has one shape, so that one program serves them all.
        return work(block, np.minimum(np.arange(block * size, (block + 1) * size), count - 1))

    for block, arrays in run_blocks(padded, -(-count // size)):
        jobs = np.arange(block * size, min((block + 1) * size, count))
        yield jobs, [array[: len(jobs)] for array in arrays]
        bar.update(len(jobs))


def progress_bar(wanted: bool | None, total: int | None, unit: str) -> tqdm:
    show = sys.stderr.isatty() if wanted is None else wanted
    return tqdm(total=total, unit=unit, disable=not show or jax.process_index() > 0)
