"""The ten lines of counts with which a file begins."""

from typing import NamedTuple

from .records import Text

MOST_VARIABLES, MOST_CONSTRAINTS = 1_000_000, 5_000_000


class Header(NamedTuple):
    binary: bool
    big_endian: bool
    options: list[str]
    """Their count, themselves and perhaps a tolerance. A `.sol` file repeats them."""
    variables: int
    constraints: int
    objectives: int
    integers: int
    jacobian: int
    gradients: int
    """Both count nonzeros."""
    defined: int


def read_header(text: Text) -> Header:
    kind = text.letter()
    if kind not in ("g", "b"):
        text.line = max(text.line, 1)
        raise text.error("this is no .nl file, which begins with `g` for text or `b` for binary")
    options = [word.decode("latin-1") for word in text.words()]
    if options:
        count = min(text.fields("i")[0], len(options))
        text.fields("i" * (1 + count) + "d" * (len(options) - 1 - count))

    def counts(fewest: int) -> list[int]:
        """Those of a line. Older writers leave out the last ones, which are then zero."""
        text.row("i" * fewest)
        found = text.fields("i" * min(len(text.words()), 6))
        if min(found) < 0:
            raise text.error("a count is negative")
        return found + [0] * (6 - len(found))

    variables, constraints, objectives, _, _, logical = counts(3)
    for count, most, name in (
        (variables, MOST_VARIABLES, "variables"),
        (constraints + objectives, MOST_CONSTRAINTS, "constraints"),
    ):
        if count > most:
            raise text.error(f"it has {count:,} {name}, and at most {most:,} are read")
        if count > len(text.data):
            raise text.error(f"the file is too short for {count:,} {name}")
    if logical:
        raise text.error("it has logical constraints. State them with continuous variables")
    if counts(2)[2]:
        raise text.error(
            "it has complementarity constraints. State each as `a >= 0`, `b >= 0` and `a * b <= 0`"
        )
    counts(2), counts(2)
    _, functions, arithmetic, *_ = counts(2)
    if functions:
        raise text.error(
            "it calls imported functions, which JAX cannot run. Write them as expressions"
        )
    if kind == "b" and arithmetic > 2:
        raise text.error("its binary numbers are not IEEE's. Write it as text")
    integers, (jacobian, gradients, *_) = sum(counts(2)), counts(2)
    counts(2)
    sizes = variables, constraints, objectives, integers, jacobian, gradients, sum(counts(5))
    return Header(kind == "b", arithmetic == 2, options, *sizes)
