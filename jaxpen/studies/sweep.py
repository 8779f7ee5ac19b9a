"""A parameter study, run in blocks from the host."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from tqdm import tqdm

from ..engine import arguments
from ..engine.entry import solve_batch
from ..engine.limits import host_memory
from ..modelling.problem import Problem
from ..modelling.tracing import form_of
from ..modelling.trees import working_dtype
from ..results.points import blank_solution
from ..results.solution import Solution
from ..solvers import AbstractSolver
from ..solvers.presets import resolve
from .cases import Cases, make_cases
from .checkpoint import Checkpoint, describe, probe
from .study import Study
from .workers import Arrays, run_blocks

_BLOCK_BYTES = 2**25


def sweep(
    problem: Problem,
    x0: PyTree,
    args: Mapping[str, Any] | None = None,
    *,
    grid: Mapping[str, Any] | None = None,
    table: Any = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    labels: Iterable[str] = (),
    sensitivities: bool = False,
    retry: bool = False,
    block_size: int | None = None,
    solver: AbstractSolver | str | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    key: Array | None = None,
) -> Study:
    """Solve every case of a grid or table, on all cores and devices.

    Args:
        args: a dict of parameters, of which the cases override some.
        grid: a dict of axes; the cases are their full product.
        table: a dict of columns, or a DataFrame. Columns that are no parameter pass through
            as labels, unless they look like a parameter misspelt.
        checkpoint: a directory that keeps finished blocks, from which a killed sweep resumes.
        progress: whether to show a bar; by default, only on a terminal.
        labels: columns that are labels whatever their names.
        sensitivities: whether to add the derivatives of the objective and of `x` in each
            swept scalar.
        retry: whether to solve failed cases again, from their nearest solved neighbour.
        block_size: the cases in one compiled call, and in one checkpoint file.

    The other arguments are those of `solve`.
    """
    if args is not None and not isinstance(args, Mapping):
        raise TypeError(
            "`sweep` overrides entries of `args` by name, so it must be a dict, not a "
            f"{type(args).__name__}."
        )
    if block_size is not None and block_size < 1:
        raise ValueError(f"`block_size` must be at least 1, not {block_size}.")
    args = dict(args or {})
    cases = make_cases(args, grid, table, labels)
    options = {"solver": resolve(solver), "tol": tol, "max_steps": max_steps, "key": key}
    blocks = _Blocks(problem, x0, args, cases, sensitivities, options)
    size = min(block_size or blocks.suitable_size(), cases.size)

    saved = None
    if checkpoint is not None:
        settings = options | {
            "key": arguments.key_data(key),
            "sensitivities": sensitivities,
            "dtype": str(blocks.dtype),
        }
        parts = {
            "start": x0,
            "table or grid": (cases.is_grid, cases.parameters),
            "args": dict(sorted(args.items())),
            "choice of settings": settings,
        }
        saved = Checkpoint(
            checkpoint,
            {name: describe(part) for name, part in parts.items()},
            blocks.probes(),
            size,
        )
        size = saved.block_size

    results = [
        np.empty((cases.size, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(blocks.shapes)
    ]
    solution, slopes = jax.tree.unflatten(jax.tree.structure(blocks.shapes), results)

    def first_pass(number: int, chosen: np.ndarray) -> Arrays:
        arrays = saved.read(number) if saved else None
        if arrays is None:
            arrays = blocks.solve(chosen, None)
            if saved:
                saved.write(number, arrays)
        return arrays

    _fill(
        results,
        np.arange(cases.size),
        size,
        first_pass,
        progress,
        keep_failures=True,
        blocks=blocks,
    )
    failed = np.flatnonzero(~solution.success)
    if retry and 0 < failed.size < cases.size:
        nearest = _nearest_solved(cases, solution.success)
        _fill(
            results,
            failed,
            min(size, failed.size),
            lambda _, chosen: blocks.solve(chosen, solution.lane(nearest(chosen))),
            progress,
            keep_failures=False,
            blocks=blocks,
        )
    return Study(solution, cases, slopes)


class _Blocks:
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
        blank = blank_solution(form_of(problem, x0, self._args_of(0)))
        slopes = {"objective": blank.objective, "x": blank.x}
        self.shapes = blank, dict.fromkeys(self.moving, slopes)
        self.case_bytes = sum(
            leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.shapes)
        )
        if cases.size * self.case_bytes > host_memory():
            raise ValueError(
                f"The results of {cases.size:,} cases need "
                f"{cases.size * self.case_bytes / 1e9:,.0f} GB, more than "
                f"this machine's {host_memory() / 1e9:,.0f} GB. Split the sweep."
            )
        self._with_slopes = eqx.filter_jit(self._solve)

    def suitable_size(self) -> int:
        """Enough blocks to share out, each long enough to keep the lanes full."""
        most = 2**14 if jax.default_backend() == "cpu" else 2**18
        return max(min(max(self.cases.size // 16, 1024), most, _BLOCK_BYTES // self.case_bytes), 1)

    def columns(self, chosen: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: values.astype(self.dtype) if name in self.real else values
            for name, values in self.cases.take(chosen).items()
        }

    def _args_of(self, number: int) -> dict:
        columns = self.columns(np.array([number]))
        return self.args | {name: values[0, ...] for name, values in columns.items()}

    def probes(self) -> np.ndarray:
        numbers = 0, self.cases.size // 2, self.cases.size - 1
        return np.array([probe(self.problem, self.x0, self._args_of(k)) for k in numbers])

    def _solve(self, own: dict, warm_start: Solution | None) -> tuple[Solution, dict]:
        def at(moved: dict) -> tuple[dict, Solution]:
            in_axes = None, dict.fromkeys(self.args) | dict.fromkeys(own, 0)
            solution = solve_batch(
                self.problem,
                self.x0,
                self.args | own | moved,
                in_axes=in_axes,
                warm_start=warm_start,
                **self.options,
            )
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

    def solve(self, chosen: np.ndarray, warm_start: Solution | None) -> Arrays:
        results = (self._with_slopes if self.moving else self._solve)(
            self.columns(chosen), warm_start
        )
        return [np.asarray(leaf) for leaf in jax.tree.leaves(results)]


def _is_real(default: Any) -> bool:
    return np.asarray(default).dtype.kind == "f"


def _fill(
    results: Arrays,
    numbers: np.ndarray,
    size: int,
    work: Callable[[int, np.ndarray], Arrays],
    progress: bool | None,
    keep_failures: bool,
    blocks: _Blocks,
) -> None:
    """Solve the cases `numbers` in blocks of `size`, into their rows of `results`."""

    def padded(block: int) -> Arrays:
        # Every block has one shape, so that one program serves them all.
        return work(block, numbers.take(np.arange(block * size, (block + 1) * size), mode="clip"))

    show = sys.stderr.isatty() if progress is None else progress
    with tqdm(
        total=len(numbers), unit=" cases", disable=not show or jax.process_index() > 0
    ) as bar:
        for block, arrays in run_blocks(padded, -(-len(numbers) // size)):
            rows = numbers[block * size : (block + 1) * size]
            solved = jax.tree.unflatten(jax.tree.structure(blocks.shapes), arrays)[0].success
            kept = np.flatnonzero(solved[: len(rows)] | keep_failures)
            for whole, part in zip(results, arrays, strict=True):
                whole[rows[kept]] = part[kept]
            bar.update(len(rows))


def _nearest_solved(cases: Cases, success: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """For some cases, the solved case nearest to each, with every parameter scaled to its range."""
    from scipy.spatial import KDTree

    def points(chosen: np.ndarray) -> np.ndarray:
        columns = [values.reshape(len(chosen), -1) for values in cases.take(chosen).values()]
        return np.nan_to_num(np.hstack(columns).astype(float), posinf=0, neginf=0)

    solved = np.flatnonzero(success)
    span = np.ptp(points(solved), axis=0)
    span[span == 0] = 1
    tree = KDTree(points(solved) / span)
    return lambda chosen: solved[tree.query(points(chosen) / span)[1]]
