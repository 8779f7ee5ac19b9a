"""Match a column's title to a name, as people type it."""

import difflib
from collections.abc import Iterable
from typing import Any


def plain(name: Any) -> str:
    """A name without its letter case and stray spaces."""
    return "_".join(str(name).casefold().split())


def parameter_named(column: Any, names: Iterable[str]) -> str | None:
    """The one parameter that `column` names, allowing for case and spaces."""
    names = list(names)
    for same in (lambda a: str(a).strip(), plain):
        matches = [name for name in names if same(name) == same(column)]
        if len(matches) == 1:
            return matches[0]
    return None


def resembled(column: Any, names: Iterable[str]) -> str | None:
    """The parameter that `column` may be a misspelling of."""
    word = plain(column)
    for name in names:
        other = plain(name)
        decorated = word.startswith(other) and not word[len(other) : len(other) + 1].isalpha()
        if (
            decorated
            or sorted(word) == sorted(other)
            or difflib.SequenceMatcher(None, word, other).ratio() >= 0.65
        ):
            return name
    return None
