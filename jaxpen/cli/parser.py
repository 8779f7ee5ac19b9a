"""The command line's arguments and help."""

import argparse
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

from ..solvers import PRESETS

_EXAMPLES = """\
examples:
  jaxpen solve hs71 --set product=27
  jaxpen sweep ten_bar_truss --grid load=80:120:100 --grid stress=20,25,30
  jaxpen sweep model.py --table cases.csv --out results.csv --checkpoint progress/
  jaxpen pareto model.py --objectives cost --points 200 --plot front.png
  jaxpen model.nl -AMPL tol=1e-6    (as AMPL and JuMP call a solver)

exit codes:
  0 every case was solved; 1 some were not; 2 a mistake in the command or its files
"""


def build_parser() -> argparse.ArgumentParser:
    shared: dict[str, Any] = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser(
        "jaxpen", description="Constrained nonlinear optimisation.", **shared
    )
    parser.add_argument("-v", "--version", action="version", version=f"jaxpen {version('jaxpen')}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("problems", help="list the built-in problems")
    solve = commands.add_parser("solve", help="solve one problem", **shared)
    sweep = commands.add_parser("sweep", help="solve a grid or table of cases", **shared)

    pareto = commands.add_parser("pareto", help="trace a trade-off between objectives", **shared)

    for command in (solve, sweep, pareto):
        add = command.add_argument
        add("model", help="a built-in problem, an .nl file, or a Python file that defines a model")
        add(
            "--set",
            action="extend",
            nargs="+",
            default=[],
            metavar="NAME=VALUE",
            help="change a parameter",
        )
        add("--solver", metavar="PRESET", help=f"one of {', '.join(PRESETS)}; the first by default")
        add("--tol", type=float, help="the relative tolerance")
        add("--max-steps", type=int, metavar="N", help="the limit on iterations")
        add("--time-limit", type=float, metavar="S", help="the seconds for each problem")
        add("--plot", metavar="FILE", help="write a picture, such as study.png")
        add("--relax-integers", action="store_true", help="treat integer variables as continuous")
        add("--float32", action="store_true", help="solve in single precision")
        add("--no-cache", action="store_true", help="do not keep compiled programs on disk")
        add("--debug", action="store_true", help="show the traceback of an error")
    solve.add_argument("--verbose", action="store_true", help="print the iterations")

    add = pareto.add_argument
    add(
        "--objectives",
        nargs="+",
        required=True,
        metavar="FUNCTION",
        help="one or two more functions of the model's file, to minimise as well",
    )
    add("--points", type=int, default=50, metavar="N", help="how many limits each of them takes")

    add = sweep.add_argument
    add(
        "--grid",
        action="extend",
        nargs="+",
        metavar="NAME=VALUES",
        help="an axis, as FIRST:LAST:COUNT or A,B,C; repeat it for more axes",
    )
    add("--table", metavar="FILE", help="a CSV, .xlsx or Parquet file with a case in each row")
    add(
        "--label",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a table column that is no parameter, whatever its name",
    )
    add("--sheet", metavar="NAME", help="the workbook's sheet, if several hold cases")
    add("--encoding", help="the table's encoding, if it is not Unicode or Western European")
    for command in (sweep, pareto):
        _add_study_options(command.add_argument)
    return parser


def _add_study_options(add: Callable) -> None:
    add(
        "--out",
        metavar="FILE",
        help="write the results: .xlsx, .parquet, a saved study as .npz, and otherwise CSV",
    )
    add("--checkpoint", metavar="DIRECTORY", help="keep finished blocks here, and resume from them")
    add("--block-size", type=int, metavar="N", help="the cases in each block")
    add("--sensitivities", action="store_true", help="add derivatives in the swept parameters")
    add("--outputs", metavar="FUNCTION", help="the file's function that gives more columns")
    add("--active", action="store_true", help="add a column of the active constraints and bounds")
    add("--continuation", metavar="NAME", help="along this axis, start each case from the last")
    add("--polish", action="store_true", help="solve cases again from their neighbours' solutions")
    add("--retry", action="store_true", help="the same, for failed cases only")
