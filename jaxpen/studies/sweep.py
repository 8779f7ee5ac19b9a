"""A parameter study, run in blocks from the host."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, PyTree

from ..engine import arguments
from ..modelling.problem import Problem
from ..results.solution import with_settings
from ..solvers import AbstractSolver
from ..solvers.presets import resolve
from .blocks import Blocks, in_blocks, progress_bar
from .cases import make_cases
from .checkpoint import Checkpoint, as_released, describe
from .continuation import Follower, lines_along
from .outputs import Derived, Outputs
from .polish import Polisher
from .study import Study
from .workers import Arrays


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
    outputs: Outputs | None = None,
    active: bool = False,
    continuation: str | None = None,
    polish: bool = False,
    retry: bool = False,
    block_size: int | None = None,
    solver: AbstractSolver | str | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    time_limit: float | None = None,
    key: Array | None = None,
) -> Study:
    """Solve every case of a grid or table, on all cores and devices.

    Args:
        args: a dict of parameters, of which the cases override some.
        grid: a dict of axes; the cases are their full product.
        table: a dict of columns, or a DataFrame. Columns that are no parameter pass through
            as labels, unless they look like a parameter misspelt. With a grid as well, each row
            is solved on the whole grid.
        checkpoint: a directory that keeps finished blocks, from which a killed sweep resumes.
        progress: whether to show a bar; by default, only on a terminal.
        labels: columns that are labels whatever their names.
        sensitivities: whether to add the derivatives of the objective and of `x` in each
            swept scalar.
        outputs: a JAX function of one case's `(solution, args)` that returns a dict. Its entries
            become columns.
        active: whether to add a column that lists the active inequalities and bounds.
        continuation: a swept parameter. Along its axis, in the order given, each case starts from
            the last one solved.
        polish: whether to solve each case again from its neighbours' solutions, keep the
            better, and repeat until none improves.
        retry: the same, for failed cases only.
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
    solver = resolve(solver)
    options = {"solver": solver, "tol": tol, "max_steps": max_steps, "key": key}
    if time_limit is not None:  # Left out otherwise, as it is from released checkpoints.
        options["time_limit"] = time_limit
    blocks = Blocks(problem, x0, args, cases, sensitivities, options)
    derived = Derived(blocks, outputs, active)
    size = min(block_size or blocks.suitable_size(), cases.size)
    jobs, solve = np.arange(cases.size), blocks.solve
    if continuation is not None:  # A job is then a whole line of cases.
        jobs, solve = lines_along(cases, continuation), Follower(blocks).solve  # type: ignore[assignment]

    saved = None
    if checkpoint is not None:
        settings = options | {
            "solver": as_released(solver),
            "key": arguments.key_data(key),
            "sensitivities": sensitivities,
            "dtype": str(blocks.dtype),
        }
        if continuation is not None:
            settings["continuation"] = continuation
        parts = {
            "start": x0,
            "table or grid": (cases.tabled or cases.is_grid, cases.parameters),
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

    results = blocks.empty(cases.size)

    def first_pass(number: int, chosen: np.ndarray) -> Arrays:
        arrays = saved.read(number) if saved else None
        if arrays is None:
            arrays = solve(jobs[chosen])
            if saved:
                saved.write(number, arrays)
        return arrays

    with progress_bar(progress, len(jobs), " lines" if continuation else " cases") as bar:
        for rows, arrays in in_blocks(len(jobs), max(size // jobs[0].size, 1), first_pass, bar):
            for whole, part in zip(results, arrays, strict=True):
                whole[jobs[rows]] = part
    improved = rescued = None
    if polish or retry:
        with progress_bar(progress, None, " starts from neighbours") as bar:
            improved, rescued = Polisher(blocks, results, size, saved, not polish).run(bar)
    solution, slopes = blocks.restored(results)
    return Study(
        with_settings(solution), cases, slopes, improved, rescued, *derived.of(solution, size)
    )
