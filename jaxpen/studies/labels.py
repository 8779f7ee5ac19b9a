"""What names a case: its labels, and a DataFrame's index."""

from typing import Any, NamedTuple

import numpy as np

from ..tables.extras import require


def _is_missing(value: Any) -> bool:
    unequal = value != value  # For the NA of pandas, this is NA again.
    return value is None or (unequal is not False and unequal is not np.False_)


def as_label(values: np.ndarray) -> np.ndarray:
    """Numbers stay numbers, and the rest become text, with None for what is missing."""
    if values.dtype.kind in "biufU":
        return values
    if values.dtype.kind in "Mm":  # NumPy would turn nanoseconds into integers.
        values = values.astype(values.dtype.name.replace("[ns]", "[us]"))
    texts = [None if _is_missing(value) else str(value) for value in values.tolist()]
    return np.array(texts, object if None in texts else str)


def to_storage(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Arrays that need no pickle: the labels, and where they are missing."""
    if values.dtype.kind != "O":
        return values, None
    missing = np.array([value is None for value in values])
    return np.where(missing, "", values).astype(str), missing


def from_storage(values: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    return values if missing is None else np.where(missing, None, values.astype(object))  # type: ignore[call-overload]


class Index(NamedTuple):
    """A pandas index, or after loading its levels as `to_storage` gives them."""

    original: Any
    stored: list | None = None

    @classmethod
    def of(cls, table: Any) -> "Index | None":
        return cls(table.index) if hasattr(getattr(table, "index", None), "nlevels") else None

    def to_storage(self) -> list:
        if self.stored is not None:
            return self.stored
        levels = []
        for number, name in enumerate(self.original.names):
            level = self.original.get_level_values(number)
            zone = getattr(level, "tz", None)
            values = np.asarray(level if zone is None else level.tz_convert(None))
            values = values if values.dtype.kind in "Mm" else as_label(values)
            name = name if name is None or type(name) is int else str(name)
            levels.append([name, zone and str(zone), *to_storage(values)])
        return levels

    def to_pandas(self) -> Any:
        if self.stored is None:
            return self.original
        pandas, levels = require("pandas"), []
        for name, zone, *arrays in self.stored:
            level = pandas.Index(from_storage(*arrays), name=name)
            levels.append(level if zone is None else level.tz_localize("UTC").tz_convert(zone))
        return levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
