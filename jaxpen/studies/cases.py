"""The cases of a sweep: a grid or a table of values for some entries of `args`."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..tables.decimals import readings
from ..tables.names import parameter_named, resembled
from .entries import entries_of
from .labels import Index, as_label


@dataclasses.dataclass(frozen=True)
class Cases:
    parameters: dict[str, np.ndarray]
    """The columns of a table, or the axes of a grid, whose last axis varies fastest."""
    labels: dict[str, np.ndarray]
    """Columns that only pass through to the results. Text with gaps is objects, with None."""
    is_grid: bool
    index: Index | None = None
    """That of a DataFrame."""
    tabled: tuple[str, ...] = ()
    """Where a grid is crossed with a table: the table's parameters, which make the first axis."""

    @property
    def axes(self) -> list[tuple[str, ...]]:
        """The parameters that vary along each. The labels go with the first."""
        table = self.tabled if self.is_grid else tuple(self.parameters)
        return [table] * bool(table) + [(name,) for name in self.parameters if name not in table]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.parameters[axis[0]]) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def take(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters of some cases."""
        pairs = zip(self.axes, np.unravel_index(numbers, self.shape), strict=True)
        return {name: self.parameters[name][places] for axis, places in pairs for name in axis}

    def table_rows(self, numbers: np.ndarray) -> np.ndarray:
        return numbers // (self.size // self.shape[0])


def _as_numbers(values: np.ndarray) -> np.ndarray | None:
    if values.dtype.kind in "biuf":
        return values
    try:
        return values.astype(float) if values.dtype.kind == "O" else None
    except (TypeError, ValueError):
        return None


def _columns(source: Any, argument: str) -> dict[Any, np.ndarray]:
    if not hasattr(source, "items"):
        raise TypeError(
            f"`{argument}` must be a dict of columns or a DataFrame, not a {type(source).__name__}."
        )
    pairs = [(name, np.asarray(values)) for name, values in source.items()]
    columns = dict(pairs)
    if len(columns) < len(pairs):
        raise ValueError(f"`{argument}` has two columns of the same name.")
    for name, values in pairs:
        if values.ndim == 0 or len(values) == 0:
            raise ValueError(f"`{argument}[{name!r}]` must be a sequence with at least one value.")
    return columns


def make_cases(args: Mapping[str, Any], grid: Any, table: Any, labels: Iterable[str] = ()) -> Cases:
    """Sort columns into parameters and labels. With empty `args`, numbers are parameters."""
    if grid is None and table is None:
        raise ValueError("Give `grid`, `table` or both.")
    if grid is None or table is None:
        return _of_one(args, grid, table, labels, ())
    axes = _of_one(args, grid, None, (), ()).parameters
    rows = _of_one(args, None, table, labels, axes)
    if twice := set(axes) & set(rows.parameters):
        raise ValueError(f"`grid` and `table` both set the parameter {min(twice)!r}.")
    return Cases(rows.parameters | axes, rows.labels, True, rows.index, tuple(rows.parameters))


def _of_one(
    args: Mapping[str, Any], grid: Any, table: Any, labels: Iterable[str], elsewhere: Iterable[str]
) -> Cases:
    """Those of a grid or of a table. Some parameters may be set `elsewhere`."""
    argument = "grid" if table is None else "table"
    columns, labels = _columns(grid if table is None else table, argument), set(labels)
    if table is not None and len({len(values) for values in columns.values()}) > 1:
        listed = ", ".join(f"{name!r} has {len(values)}" for name, values in columns.items())
        raise ValueError(f"The columns of `table` differ in length: {listed}.")
    known = ", ".join(args)
    parameters, others = {}, {}
    entries = entries_of(args) if any(str(c) not in args for c in columns) else {}
    for column, values in columns.items():
        numbers = _as_numbers(values)
        name = parameter_named(column, args) if args else (column if numbers is not None else None)
        name = name or parameter_named(column, entries)
        if name is None or column in labels:
            others[str(column)] = values
        elif name in parameters:
            raise ValueError(f"Two columns of `{argument}` name the parameter {name!r}.")
        elif numbers is None:
            raise ValueError(
                f"`{argument}[{column!r}]` must hold numbers, but holds text such as "
                f"{str(values[0])!r}."
            )
        else:
            parameters[name] = numbers
    touched = {entries[name][0] if name in entries else name for name in parameters}
    unset = [name for name in args if name not in touched and name not in elsewhere]
    for column in [column for column in others if column not in labels]:
        if table is not None and not _looks_numeric(others[column]):
            continue
        meant = resembled(column, unset) or next(
            (n for n in touched if str(column).startswith(f"{n}[")), None
        )
        if meant is not None or table is None:
            hint = f"Did you mean {meant!r}? " if meant else ""
            escape = " If it is only a label, say so with `labels` (`--label` in the shell)." * (
                table is not None
            )
            raise ValueError(
                f"{column!r} in `{argument}` is not a parameter. {hint}The parameters "
                f"are: {known}.{escape}"
            )
        if unset:
            warnings.warn(
                f"The column {column!r} is not a parameter, so it passes through as a label. "
                f"These parameters keep their defaults: {', '.join(unset)}.",
                stacklevel=3,
            )
    if not parameters:
        raise ValueError(f"`{argument}` sets no parameter. The parameters are: {known}.")
    passed = {name: as_label(values) for name, values in others.items()}
    return Cases(parameters, passed, table is None, Index.of(table))


def _looks_numeric(values: np.ndarray) -> bool:
    return any(readings(str(value)) for value in values[:100])
