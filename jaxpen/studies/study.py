"""The result of a sweep, and its ways out."""

import dataclasses
import os
import re
from typing import Any

import numpy as np

from ..modelling.trees import named_entries
from ..results.optimality import KKT
from ..results.solution import Multipliers, Solution, Stats
from ..results.status import Status
from ..tables.extras import require
from . import storage
from .cases import Cases

_CSV_ROWS = 20_000
_PARTS = {"multipliers": Multipliers, "kkt": KKT, "stats": Stats}


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """A solution for each case of a sweep, in NumPy arrays with the case first."""

    solution: Solution
    cases: Cases
    sensitivities: dict[str, dict[str, Any]]
    """By parameter, the derivatives of `"objective"` and of `"x"`."""

    def __len__(self) -> int:
        return self.cases.size

    def columns(
        self, rows: slice = slice(None), *, constraints: bool = False
    ) -> dict[str, np.ndarray]:
        """Labels, parameters, variables and results, a column each.

        With `constraints`, the constraints' values and multipliers too.
        """
        solution, names = self.solution.lane(rows), np.array([status.name for status in Status])
        results = {
            "objective": solution.objective,
            "success": solution.success,
            "status": names[solution.status],
            "iterations": solution.stats.iterations,
            "kkt_error": np.max([*vars(solution.kkt).values()], axis=0),
        }
        columns: dict[str, np.ndarray] = {}

        def add(entries: dict[str, np.ndarray], prefix: str) -> None:
            for name, values in entries.items():
                while name in columns or name in results:
                    name = f"{prefix}.{name}"
                columns[name] = values

        add({name: values[rows] for name, values in self.cases.labels.items()}, "label")
        for name, values in self.cases.take(np.arange(*rows.indices(len(self)))).items():
            add(named_entries(values, name, 1), "args")
        add(named_entries(solution.x, "x", 1), "x")
        columns |= results
        if constraints:
            multipliers = {"ineq": solution.multipliers.ineq, "eq": solution.multipliers.eq}
            add(
                named_entries(
                    {"ineq": solution.ineq, "eq": solution.eq, "multiplier": multipliers}, "", 1
                ),
                "result",
            )
        for name, slopes in self.sensitivities.items():
            entries = {"objective": slopes["objective"]} | named_entries(slopes["x"], "x", 1)
            add({f"d({of})/d({name})": values[rows] for of, values in entries.items()}, "result")
        return columns

    def to_dataframe(self, *, constraints: bool = False) -> Any:
        """`columns` as a pandas DataFrame."""
        return require("pandas").DataFrame(self.columns(constraints=constraints))

    def to_xarray(self, *, constraints: bool = False) -> Any:
        """A grid's results as an xarray Dataset, with a dimension per axis."""
        axes = self.cases.parameters
        if not self.cases.is_grid:
            raise ValueError("Only a sweep over a `grid` has axes. Use `to_dataframe` for a table.")
        swept = sum(values[0].size for values in axes.values())
        columns = list(self.columns(constraints=constraints).items())[swept:]
        data = {name: (list(axes), values.reshape(self.cases.shape)) for name, values in columns}
        return require("xarray").Dataset(
            data, {name: values for name, values in axes.items() if values.ndim == 1}
        )

    def to_csv(self, path: str | os.PathLike, *, constraints: bool = False) -> None:
        """Write `columns` as UTF-8. A label that a spreadsheet would run gets a leading `'`."""
        header = self.columns(slice(0), constraints=constraints)
        texts = [
            *header,
            *(text for values in self.cases.labels.values() for text in np.unique(values).tolist()),
        ]
        # Without a byte-order mark, Excel misreads anything beyond ASCII.
        mark = "" if all(str(text).isascii() for text in texts) else "\ufeff"
        with storage.replacing(path) as file:
            file.write(
                (mark + ",".join(_cell(name, always=False) for name in header) + "\n").encode()
            )
            for start in range(0, len(self), _CSV_ROWS):
                columns = self.columns(
                    slice(start, start + _CSV_ROWS), constraints=constraints
                ).values()
                cells = [
                    map(
                        _cell if i < len(self.cases.labels) and values.dtype.kind == "U" else str,
                        values.tolist(),
                    )
                    for i, values in enumerate(columns)
                ]
                file.write(
                    "".join(",".join(row) + "\n" for row in zip(*cells, strict=True)).encode()
                )

    def summary(self) -> str:
        """The share solved and, for each kind of failure, its count, first cases and remedy."""
        solved = int(np.sum(self.solution.success))
        share = np.floor(1e4 * solved / len(self)) / 100  # Never 100% with a failure.
        lines = [f"{solved:,} of {len(self):,} cases solved ({share:.2f}%)"]
        for status in list(Status)[1:]:
            failed = np.flatnonzero(self.solution.status == status)
            if failed.size:
                first = ", ".join(
                    f"{name}={values[0]}" for name, values in self.cases.take(failed[:1]).items()
                )
                lines.append(
                    f"{failed.size:,} {status.name}, first at case {failed[0]} ({first}). "
                    f"{status.message}"
                )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Study: {self.summary()}"

    def save(self, path: str | os.PathLike) -> None:
        """Write an .npz file that `jaxpen.load` reads, in this and any later release."""
        solution = {k: dict(vars(v)) if k in _PARTS else v for k, v in vars(self.solution).items()}
        del solution["diagnosis"]  # A sweep makes none.
        storage.write(
            path,
            "study",
            {"solution": solution, "cases": vars(self.cases), "sensitivities": self.sensitivities},
        )


def load(path: str | os.PathLike) -> Study:
    """Read a study that `Study.save` wrote."""
    stored = storage.read(path, "study")
    solution = {k: _PARTS[k](**v) if k in _PARTS else v for k, v in stored["solution"].items()}
    return Study(Solution(**solution), Cases(**stored["cases"]), stored["sensitivities"])


def _cell(text: str, always: bool = True) -> str:
    if re.match(r"\s*[=+\-@]|[\t\r]", text) and not re.fullmatch(r"[+-]?\d+([.,]\d+)?", text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if always or re.search(r'[",;\r\n]', text) else text
