"""Numbers as spreadsheets write them, with either decimal mark and with digit groups."""

import re
from collections.abc import Iterable

_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
# Full-width forms, and the dashes that are typed for a minus.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: "-", 0x2013: "-"}


def _pattern(mark: str) -> re.Pattern[str]:
    group = "," if mark == "." else r"\."
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d{{0,2}}(?:{_SPACES}\d{{3}})+)"
    point = re.escape(mark)
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I | re.A
    )


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def readings(cell: str) -> dict[str, float]:
    """The value of `cell` under each decimal mark that can read it."""
    text = cell.translate(_PLAIN).strip()
    if accounts := re.fullmatch(r"\(\s*([^+-].*?)\s*\)|([^+-].*?)\s*-", text):
        text = f"-{accounts[1] or accounts[2]}"
    return {
        mark: float(re.sub(f"{_SPACES}|[{'.,'.replace(mark, '')}]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def proven_marks(cells: Iterable[dict[str, float]]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {mark for cell in cells if len(cell) == 1 for mark in cell}


def value_of(cell: str, options: dict[str, float], proven: set[str], delimiter: str) -> float:
    """The one value that `cell` can have in its table. Raises if there is none, or two."""
    if not options:
        raise ValueError(
            f"{cell.strip()!r} is not a number" if cell.strip() else "the cell is empty"
        )
    if len(set(options.values())) == 1:
        return next(iter(options.values()))
    # The cell is like 1,500 or 1.500. Its mark is decimal if the table's is, by evidence or by
    # custom.
    own = "," if "," in cell else "."
    usual = {",": {"."}, ";": {","}, "\t": set()}.get(delimiter, set())
    if proven == {own} or (not proven and (own in usual or (own == "." and delimiter != ";"))):
        return options[own]
    low, high = sorted(options.values(), key=abs)
    raise ValueError(
        f"{cell.strip()!r} could be {low:g} or {high:g}; write it without digit groups, "
        "or with another decimal"
    )
