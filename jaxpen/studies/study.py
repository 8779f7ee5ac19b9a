"""The result of a sweep, and its ways out."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..modelling.trees import named_entries
from ..results.optimality import KKT
from ..results.solution import Multipliers, Solution, Stats
from ..results.status import Status, is_solved
from ..tables.extras import require
from ..tables.formats import delimited, parquet, workbook
from . import labels, storage
from .cases import Cases

_ROWS_AT_ONCE = 20_000
_PARTS = {"multipliers": Multipliers, "kkt": KKT, "stats": Stats}


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """A solution for each case of a sweep, in NumPy arrays with the case first."""

    solution: Solution
    cases: Cases
    sensitivities: dict[str, dict[str, Any]]
    """By parameter, the derivatives of `"objective"` and of `"x"`."""
    improved: int | None = None
    """How many cases reached a lower minimum from a neighbour; None if none was tried."""
    rescued: int | None = None
    """How many were solved only from a neighbour."""
    outputs: dict[str, Any] = dataclasses.field(default_factory=dict)
    """What the sweep's `outputs` gave."""
    active: dict[str, np.ndarray] | None = None
    """If asked for: by name, each limit that is ever active, and the cases in which it is."""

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
        columns, numbers = dict[str, np.ndarray](), np.arange(*rows.indices(len(self)))
        if self.active is not None:
            results["active"] = _listed(self.active, numbers)

        def add(entries: dict[str, np.ndarray], prefix: str) -> None:
            for name, values in entries.items():
                while name in columns or name in results:
                    name = f"{prefix}.{name}"
                columns[name] = values

        of_table = self.cases.table_rows(numbers)
        add({name: values[of_table] for name, values in self.cases.labels.items()}, "label")
        for name, values in self.cases.take(numbers).items():
            add(named_entries(values, name, 1), "args")
        add(named_entries(solution.x, "x", 1), "x")
        outputs = named_entries(self.outputs, "output", 1)
        add({name: values[rows] for name, values in outputs.items()}, "output")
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

    def to_dataframe(self, *, constraints: bool = False, index: bool = False) -> Any:
        """`columns` as a pandas DataFrame. With `index`, it has that of the table swept."""
        own = self.cases.index.to_pandas() if index and self.cases.index else None
        if own is not None and self.cases.tabled:
            own = own[self.cases.table_rows(np.arange(len(self)))]
        return require("pandas").DataFrame(self.columns(constraints=constraints), own)

    def to_xarray(self, *, constraints: bool = False) -> Any:
        """A grid's results as an xarray Dataset, with a dimension per axis. A table that is
        crossed with the grid has the dimension `case`.
        """
        cases = self.cases
        if not cases.is_grid:
            raise ValueError("Only a sweep over a `grid` has axes. Use `to_dataframe` for a table.")
        given = cases.labels | cases.parameters
        swept = len(cases.labels) + sum(values[0].size for values in cases.parameters.values())
        axis = {name: name for name in cases.parameters if name not in cases.tabled}
        dimensions = ["case"] * bool(cases.tabled) + list(axis)
        columns = list(self.columns(constraints=constraints).items())[swept:]
        return require("xarray").Dataset(
            {name: (dimensions, values.reshape(cases.shape)) for name, values in columns},
            {name: (axis.get(name, "case"), v) for name, v in given.items() if v.ndim == 1},
        )

    def _parts(self, constraints: bool) -> Iterator[dict[str, np.ndarray]]:
        for start in range(0, len(self), _ROWS_AT_ONCE):
            yield self.columns(slice(start, start + _ROWS_AT_ONCE), constraints=constraints)

    def to_csv(self, path: str | os.PathLike, *, constraints: bool = False) -> None:
        """Write `columns` as UTF-8. A label that a spreadsheet would run gets a leading `'`."""
        with storage.replacing(path) as file:
            delimited.write(file, self._parts(constraints), self.cases.labels)

    def to_excel(
        self, path: str | os.PathLike, *, constraints: bool = False, sheet: str = "results"
    ) -> None:
        """Write `columns` as a new .xlsx workbook. Text stays text, whatever it looks like."""
        workbook.check_size(len(self), len(self.columns(slice(0), constraints=constraints)))
        with storage.replacing(path) as file:
            workbook.write(file, self._parts(constraints), sheet)

    def to_parquet(self, path: str | os.PathLike, *, constraints: bool = False) -> None:
        """Write `columns` as Parquet."""
        with storage.replacing(path) as file:
            parquet.write(file, self._parts(constraints))

    def summary(self) -> str:
        """The share solved and, for each kind of failure, its count, first cases and remedy."""
        solved = int(np.sum(is_solved(self.solution.status)))
        share = np.floor(1e4 * solved / len(self)) / 100  # Never 100% with a failure.
        lines = [f"{solved:,} of {len(self):,} cases solved ({share:.2f}%)"]
        if self.improved is not None:
            lines.append(
                f"From their neighbours' solutions, {self.improved:,} cases improved and "
                f"{self.rescued:,} were rescued"
            )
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
        cases = self.cases
        pairs = {name: labels.to_storage(values) for name, values in cases.labels.items()}
        texts = {name: values for name, (values, _) in pairs.items()}
        content = {
            "solution": solution,
            "cases": {"parameters": cases.parameters, "labels": texts, "is_grid": cases.is_grid},
            "sensitivities": self.sensitivities,
            # A file may lack the entries from here on.
            "missing": {name: missing for name, (_, missing) in pairs.items()},
            "index": cases.index and cases.index.to_storage(),
            "improved": self.improved,
            "rescued": self.rescued,
            "tabled": cases.tabled,
            "outputs": self.outputs,
            "active": self.active,
        }
        storage.write(path, "study", content)


def _listed(flags: dict[str, np.ndarray], numbers: np.ndarray) -> np.ndarray:
    """For each of these cases, the names whose flag is set."""
    if not flags or not len(numbers):
        return np.full(len(numbers), "")
    table = np.column_stack([own[numbers] for own in flags.values()])
    (sets, which), names = np.unique(table, axis=0, return_inverse=True), np.array(list(flags))
    return np.array(["; ".join(names[own]) for own in sets])[which.ravel()]


def load(path: str | os.PathLike) -> Study:
    """Read a study that `Study.save` wrote."""
    stored = storage.read(path, "study")
    solution = {k: _PARTS[k](**v) if k in _PARTS else v for k, v in stored["solution"].items()}
    cases, missing, index = stored["cases"], stored.get("missing", {}), stored.get("index")
    cases["labels"] = {
        name: labels.from_storage(values, missing.get(name))
        for name, values in cases["labels"].items()
    }
    return Study(
        Solution(**solution),
        Cases(**cases, index=index and labels.Index(None, index), tabled=stored.get("tabled", ())),
        stored["sensitivities"],
        stored.get("improved"),
        stored.get("rescued"),
        stored.get("outputs", {}),
        stored.get("active"),
    )
