"""Read a table of cases, in whichever format its first bytes show."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .formats import delimited, parquet, workbook

MAX_BYTES = 2**29


def read_table(
    path: str | os.PathLike,
    parameters: Iterable[str],
    encoding: str | None = None,
    *,
    sheet: str | None = None,
) -> dict[str, np.ndarray]:
    """The columns of a CSV, tab-separated, .xlsx or Parquet file, for `sweep`.

    Columns that name one of `parameters` become numbers, and the rest are labels. The
    encoding, delimiter, decimal mark, sheet and header row are found from the file. Whatever
    is ambiguous raises a `ValueError` with its row and column.
    """
    path, names = Path(path), list(parameters)
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB. Split it, or use a grid."
        )
    data = path.read_bytes()
    try:
        if data.startswith(b"PK\x03\x04"):
            return workbook.read(data, names, sheet)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(
                "this is an .xls workbook, or one with a password. Save it as plain .xlsx or CSV"
            )
        if sheet is not None:
            raise ValueError(f"this is not a workbook, so it has no sheet {sheet!r}")
        if data.startswith(b"PAR1") and b"\x00" in data:
            return parquet.read(data, names)
        return delimited.read(data, names, encoding)
    except (ValueError, LookupError) as error:
        raise ValueError(f"{path}: {error}.") from None
