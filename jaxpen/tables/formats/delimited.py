"""CSV and tab-separated text, as people really save it."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from ..cells import HEADER_LINES, Row, columns_of, header_score, no_header

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read(data: bytes, names: list[str], encoding: str | None) -> dict[str, np.ndarray]:
    text = _decode(data, encoding)
    delimiter, header_line = _find_header(text, names)
    rows = list(_rows(text, delimiter, header_line))
    least = max(len(rows[0][1]) - 1, 1)
    for line, cells in rows[1:]:
        if any("\n" in cell and cell.count(delimiter) >= least for cell in cells):
            raise ValueError(
                f"row {line}: a quotation mark is left open, and swallows the rows below"
            )
    return columns_of(rows, names, delimiter)


def _decode(data: bytes, encoding: str | None) -> str:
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
    """The delimiter and line that name the most parameters."""
    best, found = (0, 0, 0), None
    lines = re.split(r"\r\n|\r|\n", text[:200_000])[:HEADER_LINES]
    for delimiter in ",;\t|":
        for number, line in enumerate(lines, 1):
            cells = next(
                csv.reader([line[:50_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            score = header_score(cells, names)
            # Of two equal lines in a row the second is the header; later ones are repeats.
            follows = (
                found is not None
                and found[0] == delimiter
                and not any(map(str.strip, lines[found[1] : number - 1]))
            )
            if score > best or (score == best and follows):
                best, found = score, (delimiter, number)
    if found is None:
        raise no_header(names)
    # One column has no delimiter, so a comma in it is part of a number.
    alone = found[0] not in lines[found[1] - 1]
    return ("\t" if alone else found[0]), found[1]


def write(file: IO[bytes], parts: Iterable[dict[str, np.ndarray]], labels: dict) -> None:
    """UTF-8. `labels` are the first columns, whole: they are quoted, and may be missing."""
    texts = [text for values in labels.values() for text in set(values.tolist())]
    for number, columns in enumerate(parts):
        if number == 0:
            # Without a byte-order mark, Excel misreads anything beyond ASCII.
            mark = "" if all(str(text).isascii() for text in [*columns, *texts]) else "\ufeff"
            header = ",".join(_quoted(name, always=False) for name in columns)
            file.write(f"{mark}{header}\n".encode())
        cells = [
            map(_label if i < len(labels) else str, values.tolist())
            for i, values in enumerate(columns.values())
        ]
        file.write("".join(",".join(row) + "\n" for row in zip(*cells, strict=True)).encode())


def _label(value: Any) -> str:
    if value is None or value != value:
        return ""
    return _quoted(value) if isinstance(value, str) else str(value)


def _quoted(text: str, always: bool = True) -> str:
    """Text that a spreadsheet would run gets a leading apostrophe."""
    if re.match(r"\s*[=+\-@]|[\t\r]", text) and not re.fullmatch(r"[+-]?\d+([.,]\d+)?", text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if always or re.search(r'[",;\r\n]', text) else text
