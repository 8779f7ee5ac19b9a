"""From rows of cells to columns: the header, the rows to skip, and the numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .decimals import proven_marks, readings, value_of
from .names import parameter_named, resembled
from .units import are_units

Cell = str | float
"""Text, or a number that the file stores as one."""
Row = tuple[int, list[Any]]
"""The row's number in the file, and its cells."""

HEADER_LINES = 100
_TOTALS = ("total", "totals", "sum")


def header_score(cells: Sequence[str], names: list[str]) -> tuple[int, int, int]:
    """The header names the most parameters. A title may name some too."""
    exact = sum(parameter_named(cell, names) is not None for cell in cells)
    near = sum(resembled(cell, names) is not None for cell in cells if cells[1:] or len(cell) < 30)
    return exact, sum(bool(cell.strip()) for cell in cells) * bool(exact or near), near


def no_header(names: list[str]) -> ValueError:
    return ValueError(f"no header row names a parameter. The parameters are: {', '.join(names)}")


def text_of(cell: Cell) -> str:
    return cell.strip() if isinstance(cell, str) else str(cell)


def columns_of(rows: list[Row], names: list[str], delimiter: str) -> dict[str, np.ndarray]:
    """`rows` are not blank, and begin with the header. Parameters become numbers."""
    header = list(map(text_of, rows[0][1]))
    while not header[-1]:
        header.pop()
    body = _body(rows[1:], header, names)
    found: dict[str, list[Cell]] = {}
    for i, title in enumerate(header):
        name = parameter_named(title, names) or title or f"column {i + 1}"
        if name in found:
            raise ValueError(f"row {rows[0][0]}, column {i + 1}: {title!r} appears twice")
        if title or any(text_of(cells[i]) for _, cells in body):
            found[name] = [cells[i] for _, cells in body]
    numbers = as_numbers(
        {name: found[name] for name in names if name in found}, lambda k: body[k][0], delimiter
    )
    return {
        name: numbers[name] if name in numbers else np.array(list(map(text_of, cells)))
        for name, cells in found.items()
    }


def _body(rows: list[Row], header: list[str], names: list[str]) -> list[Row]:
    """The cases, each with a cell for every title."""
    width, own = len(header), [i for i, title in enumerate(header) if parameter_named(title, names)]
    for line, cells in rows:
        if any(map(text_of, cells[width:])):
            raise ValueError(
                f"row {line}, column {width + 1}: there are more cells than the header has. "
                "Decimal commas need semicolons or quotes around them"
            )
        cells += [""] * (width - len(cells))
    skipped = [header]
    if len(rows) > 1:
        under = list(map(text_of, rows[0][1][:width]))
        labels = [cell for i, cell in enumerate(under) if i not in own]
        if are_units([under[i] for i in own], labels):
            skipped.append(under)
    body = [row for row in rows if list(map(text_of, row[1][:width])) not in skipped]
    if not body:
        raise ValueError("there are no rows below the header")
    first = next(filter(None, map(text_of, body[-1][1])))
    if len(body) > 1 and first.casefold().rstrip(":") in _TOTALS:
        raise ValueError(
            f"row {body[-1][0]}, column 1: this looks like a row of totals. Remove or rename it"
        )
    return body


def as_numbers(
    columns: dict[str, list[Cell]], line: Callable[[int], int], delimiter: str
) -> dict[str, np.ndarray]:
    """The columns' values, under one decimal mark. `line` gives a case's row in the file."""
    texts = {cell for cells in columns.values() for cell in cells if isinstance(cell, str)}
    options = {cell: readings(cell) for cell in texts}
    proven = proven_marks(options.values())

    def number(name: str, case: int, cell: Cell) -> float:
        if not isinstance(cell, str):
            return float(cell)
        try:
            return value_of(cell, options[cell], proven, delimiter)
        except ValueError as error:
            raise ValueError(f"row {line(case)}, column {name!r}: {error}") from None

    return {
        name: np.array([number(name, *pair) for pair in enumerate(cells)])
        for name, cells in columns.items()
    }
