"""What each command does. Each returns the exit code."""

import math
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import problems
from ..engine.entry import solve
from ..studies.storage import replacing
from ..studies.study import Study
from ..studies.sweep import sweep
from ..tables.extras import require
from ..tables.formats import workbook
from ..tables.reading import read_table
from . import inputs
from .models import Model, load_model

_SHOWN_CASES, _SHOWN_COLUMNS = 5, 14


def run_problems(options: Namespace) -> int:
    rows = [["name", "variables", "minimum", "parameters"]]
    for case in map(problems.get, problems.names()):
        minimum = "-" if case.objective is None else f"{case.objective:.8g}"
        parameters = " ".join(f"{name}={value:g}" for name, value in (case.args or {}).items())
        rows.append([case.name, str(len(jax.tree.leaves(case.x0))), minimum, parameters])
    _print_table(rows, str.ljust)
    return 0


def run_solve(options: Namespace) -> int:
    inputs.check_outputs([options.plot], [options.model])
    draw = _picture(options.plot)
    model = _model(options)
    solution = solve(
        *model[:3], **_solver_options(options), verbose=options.verbose, history=draw is not None
    )
    print(solution)
    if model.sense < 0:
        print(f"The model maximises, so its own objective is {-solution.objective:.10g}.")
    if draw:
        draw(lambda plot, axes: plot.convergence(solution, ax=axes))
    return int(not solution.success)


def run_sweep(options: Namespace) -> int:
    inputs.check_outputs(
        [options.out, options.plot], [options.model, options.table, options.checkpoint]
    )
    draw = _picture(options.plot)
    model = _model(options)
    names = inputs.parameter_names(model)
    grid = options.grid and inputs.assignments("--grid", options.grid, model)
    table = options.table and read_table(
        options.table, names, options.encoding, sheet=options.sheet
    )
    write = _writer(options.out, grid, table)

    began = time.perf_counter()
    study = sweep(
        *model[:3],
        grid=grid,
        table=table,
        labels=options.label,
        checkpoint=options.checkpoint,
        sensitivities=options.sensitivities,
        polish=options.polish,
        retry=options.retry,
        block_size=options.block_size,
        **_solver_options(options),
    )
    seconds = time.perf_counter() - began
    # Results are written first, so that nothing after can lose them.
    if options.out:
        write(study, options.out)
    if draw:
        draw(lambda plot, axes: plot.overview(study, ax=axes))
    print(study.summary())
    print(f"{len(study) / seconds:,.0f} cases per second: {seconds:.1f} s, with compilation\n")
    _print_some_cases(study)
    if model.sense < 0:
        print("The model maximises, so `objective` is the negative of its own.")
    for path in filter(None, (options.out, options.plot)):
        print(f"Wrote {path}")
    return int(not np.all(study.solution.success))


def _model(options: Namespace) -> Model:
    return inputs.with_settings(load_model(options.model, options.relax_integers), options.set)


def _solver_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("solver", "tol", "max_steps", "time_limit")}


def _writer(path: str | None, grid: Any, table: Any) -> Callable[[Study, str], None]:
    """The method that writes the file. A missing extra or a full sheet fails before any work."""
    suffix = Path(path or "").suffix.lower()
    if suffix == ".xlsx":
        require("openpyxl")
        lengths = [len(values) for values in (grid or table).values()]
        workbook.check_size(math.prod(lengths) if grid else lengths[0])
        return Study.to_excel
    if suffix in (".parquet", ".pq"):
        require("pyarrow")
        return Study.to_parquet
    return Study.save if suffix == ".npz" else Study.to_csv


def _picture(path: str | None) -> Callable[[Callable], None] | None:
    """A function that draws into the file. A missing extra or format fails here, before
    any work.
    """
    if path is None:
        return None
    figure = require("matplotlib.figure").Figure(figsize=(7, 5), dpi=120, layout="constrained")
    kind = Path(path).suffix[1:].lower()
    if kind not in figure.canvas.get_supported_filetypes():
        raise ValueError(
            f"--plot {path}: the name must end in a picture format, such as .png, .svg or .pdf."
        )

    def draw(onto: Callable) -> None:
        from .. import plot

        onto(plot, figure.subplots())
        with replacing(path) as file:
            figure.savefig(file, format=kind)

    return draw


def _print_some_cases(study: Study) -> None:
    numbers = np.unique(np.linspace(0, len(study) - 1, _SHOWN_CASES).astype(int))
    cases = [study.columns(slice(number, number + 1)) for number in numbers]
    names = list(cases[0])
    names = [*names[: min(names.index("objective"), _SHOWN_COLUMNS)], "objective", "status"]

    def cell(value: Any, name: str) -> str:
        return (
            format(value, ".7g" if name == "objective" else ".4g")
            if isinstance(value, float)
            else ("" if value is None else str(value))
        )

    _print_table(
        [names, *([cell(case[name].item(), name) for name in names] for case in cases)], str.rjust
    )


def _print_table(rows: list[list[str]], justify: Callable[[str, int], str]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(justify, row, widths)).rstrip())
