"""Excel workbooks, through openpyxl."""

import contextlib
import datetime
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from ..cells import HEADER_LINES, Cell, Row, columns_of, header_score, no_header, text_of
from ..extras import require

MAX_ROWS, MAX_COLUMNS = 2**20 - 1, 2**14
"""Below the header. These are the format's limits."""
_MAX_UNPACKED = 2**31
_LONGEST_TEXT = 2**15 - 1
# What XML cannot hold is written as Excel does, like _x0001_.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def read(data: bytes, names: list[str], sheet: str | None) -> dict[str, np.ndarray]:
    with _opened(data, formulas=False) as book:
        title, header = _choose_sheet(book, names, sheet)
        rows, unstored = [], set()
        for line, cells in enumerate(_cells(book[title], header), header):
            values = [_value(cell.value) for cell in cells]
            # A formula whose result is empty text has that type; one with no result has none.
            unstored |= {
                cell.coordinate
                for cell in cells
                if cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
            }
            if any(map(text_of, values)):
                rows.append((line, values))
    try:
        if unstored:
            _refuse_formulas(data, title, header, unstored)
        return columns_of(_from_first_column(rows), names, "\t")
    except ValueError as error:
        raise ValueError(f"sheet {title!r}, {error}") from None


@contextlib.contextmanager
def _opened(data: bytes, formulas: bool) -> Iterator[Any]:
    damaged = ValueError("this is not an .xlsx workbook, or it is damaged. Save it as .xlsx or CSV")
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except zipfile.BadZipFile:
        raise damaged from None
    if sum(part.file_size for part in parts) > _MAX_UNPACKED:
        raise ValueError(f"it unpacks to more than the limit of {_MAX_UNPACKED >> 30} GiB")
    load = require("openpyxl").load_workbook
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, never values.
        try:
            book = load(io.BytesIO(data), read_only=True, data_only=not formulas, keep_links=False)
            with contextlib.closing(book):
                yield book
        except (ValueError, MemoryError):
            raise
        except Exception:  # The parts are read lazily, and fail in the ways of zip, zlib and XML.
            raise damaged from None


def _cells(sheet: Any, first: int) -> Iterator[tuple]:
    sheet.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    return sheet.iter_rows(min_row=first)


def _value(value: Any) -> Cell:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, bool):
        return str(value).upper()
    return value if isinstance(value, int | float) else "" if value is None else str(value)


def _choose_sheet(book: Any, names: list[str], wanted: str | None) -> tuple[str, int]:
    """The sheet's title and its header's row. Unless named, it is the one with a header."""
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if wanted is not None:
        sheets = [s for s in book.worksheets if s.title.casefold() == str(wanted).casefold()]
        if not sheets:
            listed = ", ".join(repr(sheet.title) for sheet in book.worksheets)
            raise ValueError(f"there is no sheet {wanted!r}. The sheets are: {listed}")
    headers = {sheet.title: _find_header(sheet, names) for sheet in sheets}
    best = max((score[:1] for score, _ in headers.values() if any(score)), default=None)
    found = {title: line for title, (score, line) in headers.items() if line and score[:1] == best}
    if not found:
        raise no_header(names)
    if len(found) > 1:
        raise ValueError(
            f"the sheets {', '.join(map(repr, found))} all hold cases. Name one with `sheet` "
            "(`--sheet` in the shell)"
        )
    return found.popitem()


def _find_header(sheet: Any, names: list[str]) -> tuple[tuple[int, int, int], int]:
    best, found, last = (0, 0, 0), 0, 0
    for line, cells in enumerate(itertools.islice(_cells(sheet, 1), HEADER_LINES), 1):
        if texts := [text for cell in cells if (text := text_of(_value(cell.value)))]:
            score = header_score(texts, names)
            # Of two equal rows in a row the second is the header; later ones are repeats.
            if score > best or (score == best and found and found == last):
                best, found = score, line
            last = line
    return best, found


def _refuse_formulas(data: bytes, title: str, header: int, unstored: set[str]) -> None:
    with _opened(data, formulas=True) as book:
        for cell in itertools.chain.from_iterable(_cells(book[title], header)):
            if cell.data_type == "f" and cell.coordinate in unstored:
                raise ValueError(
                    f"cell {cell.coordinate} holds a formula with no stored value. Open the "
                    "workbook in a spreadsheet and save it, so that it is calculated"
                )


def _from_first_column(rows: list[Row]) -> list[Row]:
    """A table may stand anywhere on its sheet."""
    margin = min(next(i for i, cell in enumerate(cells) if text_of(cell)) for _, cells in rows)
    return [(line, cells[margin:]) for line, cells in rows]


def check_size(rows: int, columns: int = 1) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise ValueError(
            f"A sheet holds at most {MAX_ROWS:,} cases and {MAX_COLUMNS:,} columns. Write "
            "Parquet or CSV instead."
        )


def write(file: IO[bytes], parts: Iterable[dict[str, np.ndarray]], title: str) -> None:
    book = require("openpyxl").Workbook(write_only=True)
    sheet, new_cell = book.create_sheet(title), require("openpyxl.cell").WriteOnlyCell
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if value is None or value != value or value == "":
            return None
        if isinstance(value, bool):
            return value
        text = _CONTROL.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        if len(text) > _LONGEST_TEXT:
            raise ValueError(f"A cell holds at most {_LONGEST_TEXT:,} characters of a label.")
        # Left to itself, openpyxl takes "=1" for a formula, and rounds to 16 digits.
        made = new_cell(sheet, text)
        exact = not isinstance(value, str) and math.isfinite(value) and float(value) == value
        made.data_type = "n" if exact else "s"
        return made

    for number, columns in enumerate(parts):
        if number == 0:
            sheet.append(list(map(cell, columns)))
        for row in zip(*(values.tolist() for values in columns.values()), strict=True):
            sheet.append(list(map(cell, row)))
    book.save(file)
