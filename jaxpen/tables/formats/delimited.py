"""Read a table of cases as people really save one."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .decimals import proven_marks, readings, value_of
from .names import parameter_named, resembled

MAX_BYTES = 2**29
_HEADER_LINES = 100
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
Row = tuple[int, list[str]]


def read_table(
    path: str | os.PathLike, parameters: Iterable[str], encoding: str | None = None
) -> dict[str, np.ndarray]:
    """The columns of a CSV or tab-separated file, for `sweep`.

    Columns that name one of `parameters` become numbers, and the rest stay text. The
    encoding, delimiter, decimal mark and header row are found from the file. Whatever is
    ambiguous raises a `ValueError` with its row and column.
    """
    path, names = Path(path), list(parameters)
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB. Split it, or use a grid."
        )
    try:
        text = _decode(path.read_bytes(), encoding)
        delimiter, header_line = _find_header(text, names)
        return _columns(
            [row for row in _rows(text, delimiter, header_line) if row[0] >= header_line],
            names,
            delimiter,
        )
    except (ValueError, LookupError) as error:
        raise ValueError(f"{path}: {error}.") from None


def _decode(data: bytes, encoding: str | None) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook, not text. Save the sheet as CSV")
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise ValueError(f"row {line} is not valid {encoding} text") from None
        text = data.decode("cp1252", "replace")
        # Other scripts and damaged UTF-8 show as runs of accents and signs, unlike Western text.
        if re.search("\ufffd|[\xc2\xc3][\xa0-\xbf]|[^\x00-\x7f]{4}", text):
            raise ValueError(
                f"row {line} is neither UTF-8 nor Western European text. Save the file as "
                "UTF-8, or name its encoding, such as `--encoding cp1251`"
            ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError("this is not a text file")
    return text


def _rows(text: str, delimiter: str, first_line: int = 1) -> Iterable[Row]:
    """Each row that is not blank, with the line on which it starts."""
    lines = io.StringIO(text, newline="")
    for _ in range(first_line - 1):
        lines.readline()
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), first_line
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"row {line}: {error}") from None


def _find_header(text: str, names: list[str]) -> tuple[str, int]:
    """The delimiter and line that name the most parameters. A title may name some too."""
    best, found = (0, 0, 0), None
    lines = re.split(r"\r\n|\r|\n", text[:200_000])[:_HEADER_LINES]
    for delimiter in ",;\t|":
        for number, line in enumerate(lines, 1):
            cells = next(
                csv.reader([line[:50_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            exact = sum(parameter_named(cell, names) is not None for cell in cells)
            near = sum(
                resembled(cell, names) is not None
                for cell in cells
                if delimiter in line or len(cell) < 30
            )
            score = exact, sum(bool(cell.strip()) for cell in cells) * bool(exact or near), near
            # Of two equal lines in a row the second is the header; later ones are repeats.
            follows = (
                found is not None
                and found[0] == delimiter
                and not any(map(str.strip, lines[found[1] : number - 1]))
            )
            if score > best or (score == best and follows):
                best, found = score, (delimiter, number)
    if found is None:
        raise ValueError(f"no header row names a parameter. The parameters are: {', '.join(names)}")
    # One column has no delimiter, so a comma in it is part of a number.
    alone = found[0] not in lines[found[1] - 1]
    return ("\t" if alone else found[0]), found[1]


def _columns(rows: list[Row], names: list[str], delimiter: str) -> dict[str, np.ndarray]:
    (_, header), *body = rows
    header = [cell.strip() for cell in header]
    while not header[-1]:
        header.pop()
    body = [
        (line, cells)
        for line, cells in body
        if [cell.strip() for cell in cells[: len(header)]] != header
    ]
    if not body:
        raise ValueError("there are no rows below the header")
    if len(body) > 1 and body[-1][1][0].strip().casefold().rstrip(":") in (
        "total",
        "totals",
        "sum",
    ):
        raise ValueError(
            f"row {body[-1][0]}, column 1: this looks like a row of totals. Remove or rename it"
        )
    for line, cells in body:
        if any(cell.strip() for cell in cells[len(header) :]):
            raise ValueError(
                f"row {line}, column {len(header) + 1}: there are more cells than the header has. "
                "Decimal commas need semicolons or quotes around them"
            )
        if any("\n" in cell and cell.count(delimiter) >= max(len(header) - 1, 1) for cell in cells):
            raise ValueError(
                f"row {line}: a quotation mark is left open, and swallows the rows below"
            )
        cells += [""] * (len(header) - len(cells))

    texts: dict[str, list[str]] = {}
    for i, title in enumerate(header):
        name = parameter_named(title, names) or title or f"column {i + 1}"
        if name in texts:
            raise ValueError(f"row {rows[0][0]}, column {i + 1}: {title!r} appears twice")
        if title or any(cells[i].strip() for _, cells in body):
            texts[name] = [cells[i] for _, cells in body]
    options = {cell: readings(cell) for name in names for cell in set(texts.get(name, ()))}
    proven = proven_marks(options.values())

    def number(name: str, line: int, cell: str) -> float:
        try:
            return value_of(cell, options[cell], proven, delimiter)
        except ValueError as error:
            raise ValueError(f"row {line}, column {name!r}: {error}") from None

    return {
        name: np.array(
            [number(name, line, cell) for (line, _), cell in zip(body, cells, strict=True)]
            if name in names
            else [cell.strip() for cell in cells]
        )
        for name, cells in texts.items()
    }
