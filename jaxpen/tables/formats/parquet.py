"""Parquet, through pyarrow."""

import re
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from ..cells import as_numbers
from ..extras import require
from ..names import parameter_named, resembled

MAX_CELLS = 2**28


def read(data: bytes, names: list[str]) -> dict[str, np.ndarray]:
    arrow = require("pyarrow")
    try:
        file = require("pyarrow.parquet").ParquetFile(arrow.BufferReader(data))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
            raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells")
        table = file.read()
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"this Parquet file cannot be read ({str(error).rstrip('.')})") from None
    if not any(resembled(title, names) for title in table.column_names):
        raise ValueError(f"no column names a parameter. The parameters are: {', '.join(names)}")
    if not table.num_rows:
        raise ValueError("there are no rows")
    columns, texts = {}, {}
    for title, column in zip(table.column_names, table.columns, strict=True):
        name = parameter_named(title, names) or title.strip()
        if name in columns:
            raise ValueError(f"the column {title!r} appears twice")
        if re.fullmatch(r"__index_level_\d+__", name):  # The row numbers of pandas.
            continue
        columns[name] = _numbers(name, column) if name in names else _labels(column)
        if name in names and columns[name].dtype.kind == "U":
            texts[name] = columns[name].tolist()
    return columns | as_numbers(texts, lambda case: case + 1, "\t")


def _is_numeric(column: Any) -> bool:
    types = require("pyarrow").types
    return any(
        test(column.type) for test in (types.is_integer, types.is_floating, types.is_boolean)
    )


def _numbers(name: str, column: Any) -> np.ndarray:
    """Or text, for any other type."""
    missing = np.flatnonzero(column.is_null(nan_is_null=True).to_numpy())
    if missing.size:
        raise ValueError(f"row {missing[0] + 1}, column {name!r}: the cell is empty")
    if _is_numeric(column) or require("pyarrow").types.is_decimal(column.type):
        return column.to_numpy().astype(float)
    return np.array(list(map(str, column.to_pylist())))


def _labels(column: Any) -> np.ndarray:
    floating = require("pyarrow").types.is_floating(column.type)
    if floating or (_is_numeric(column) and not column.null_count):
        return np.array(column.to_numpy())
    texts = [None if value is None else str(value) for value in column.to_pylist()]
    return np.array(texts, object if column.null_count else str)


def write(file: IO[bytes], parts: Iterable[dict[str, np.ndarray]]) -> None:
    arrow, writer = require("pyarrow"), None
    for columns in parts:
        table = arrow.table(
            {
                name: arrow.array(values, arrow.string() if values.dtype.kind in "OU" else None)
                for name, values in columns.items()
            }
        )
        writer = writer or require("pyarrow.parquet").ParquetWriter(file, table.schema)
        writer.write_table(table)
    if writer is not None:
        writer.close()
