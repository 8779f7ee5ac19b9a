"""AMPL's protocol, which JuMP and Pyomo also speak: read `stub.nl`, and write `stub.sol`."""

import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import __version__, plug_in
from ..importing.nl.reader import File, read_file
from ..results.solution import Solution
from ..results.status import Status
from ..studies.storage import replacing

# AMPL's `solve_result_num`: solved, infeasible, unbounded, a limit, and otherwise 500 for failure.
_CODES = {Status.success: 0, Status.infeasible: 200, Status.unbounded: 300}
_CODES |= {Status.max_steps: 400, Status.time_limit: 401}
# The kind of a suffix of real numbers on the variables.
_ON_VARIABLES = 4


def _options(arguments: Sequence[str]) -> dict[str, str]:
    """From the environment, then the command. Each is `name=value` or `name value`."""
    words = [*shlex.split(os.environ.get("jaxpen_options", "")), *arguments]  # noqa: SIM112
    parts = [part for word in words for part in re.split("=", word, maxsplit=1) if part]
    if len(parts) % 2:
        raise ValueError(f"Write each option as name=value, not as: {' '.join(words)}")
    return dict(zip(parts[::2], parts[1::2], strict=True))


def run_ampl(arguments: Sequence[str]) -> int:
    """A failed solve is reported in the file, so it too exits with 0."""
    if not (words := [word for word in arguments if word not in ("-AMPL", "-s")]):
        raise ValueError("Name the model: jaxpen model.nl -AMPL")
    stub, options = words[0].removesuffix(".nl"), _options(words[1:])
    options.pop("solver", None)  # Pyomo passes this command's own name.
    settings = plug_in.read_options(options)
    file = read_file(Path(f"{stub}.nl"), 0, settings.relax_integers)
    given, zeros = file.model.suffixes.get("variables", {}), np.zeros(file.header.variables)
    costs = given.get("ipopt_zL_in", zeros) + given.get("ipopt_zU_in", zeros)
    solution = plug_in.run(file.model, settings, file.duals, costs)
    status = Status(int(solution.status))
    message = (
        f"jaxpen {__version__}: {status.name}; "
        f"objective {file.model.sense * solution.objective:.12g}\n"
        f"{solution.stats.iterations} iterations. {solution.message}"
    )
    print(message)
    with replacing(f"{stub}.sol") as out:
        out.write("".join(f"{line}\n" for line in _sol_lines(file, solution, message)).encode())
    return 0


def _sol_lines(file: File, solution: Solution, message: str) -> list:
    x, duals = (np.asarray(a).tolist() for a in (solution.x, file.model.duals(solution)))
    count, *options = file.header.options or ["0"]
    whole, tolerance = options[: int(count)], options[int(count) :][:1]
    # A tolerance is announced by a count that is two higher, and follows the sizes.
    lines = [message, "", "Options", len(whole) + 2 * len(tolerance), *whole]
    lines += [len(duals), len(duals), len(x), len(x), *tolerance, *duals, *x]
    lines.append(f"objno 0 {_CODES.get(Status(int(solution.status)), 500)}")
    lower, upper = plug_in.reduced_costs(file.model, solution)
    for name, values in (("ipopt_zL_out", lower), ("ipopt_zU_out", upper)):
        lines += [f"suffix {_ON_VARIABLES} {len(x)} {len(name) + 1} 0 0", name]
        lines += [f"{k} {value}" for k, value in enumerate(values.tolist())]
    return lines
