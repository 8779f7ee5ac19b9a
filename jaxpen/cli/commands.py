"""What each command does. Each returns the exit code."""

import functools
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
from ..studies.pareto import pareto
from ..studies.storage import replacing
from ..studies.study import Study
from ..studies.sweep import sweep
from ..tables.extras import require
from ..tables.formats import workbook
from ..tables.reading import read_table
from . import inputs
from .models import Model, load_model

_SHOWN_CASES, _SHOWN_COLUMNS = 5, 14
_STUDY_OPTIONS = "active block_size checkpoint continuation polish retry sensitivities".split()  # noqa: SIM905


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
    if not options.grid and not options.table:
        raise ValueError("Name the cases with --grid, --table or both.")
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
    count = math.prod(map(len, [*(grid or {}).values(), *list((table or {}).values())[:1]]))
    run = functools.partial(sweep, grid=grid, table=table, labels=options.label)
    return _run_study(options, model, run, count, draw, "overview")


def run_pareto(options: Namespace) -> int:
    inputs.check_outputs([options.out, options.plot], [options.model, options.checkpoint])
    draw = _picture(options.plot)
    model = _model(options)
    objectives = {name: model.function("--objectives", name) for name in options.objectives}
    run = functools.partial(pareto, objectives=objectives, points=options.points)
    return _run_study(options, model, run, options.points ** len(objectives), draw, "front")


def _run_study(
    options: Namespace, model: Model, run: Callable, count: int, draw: Callable | None, kind: str
) -> int:
    """`run` solves `count` cases, and the function of `plot` named `kind` draws them."""
    write, began = _writer(options.out, count), time.perf_counter()
    study = run(
        *model[:3],
        outputs=options.outputs and model.function("--outputs", options.outputs),
        **{name: getattr(options, name) for name in _STUDY_OPTIONS},
        **_solver_options(options),
    )
    seconds = time.perf_counter() - began
    # Results are written first, so that nothing after can lose them.
    if options.out:
        write(study, options.out)
    if draw:
        draw(lambda plot, axes: getattr(plot, kind)(study, ax=axes))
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


def _writer(path: str | None, count: int) -> Callable[[Study, str], None]:
    """The method that writes the file. A missing extra or a full sheet fails before any work."""
    suffix = Path(path or "").suffix.lower()
    if suffix == ".xlsx":
        require("openpyxl")
        workbook.check_size(count)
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
