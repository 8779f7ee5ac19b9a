"""The segments of a file, and the names beside it."""

import codecs
import math
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...modelling.named import Names
from ..expressions import LINEAR, Graph
from ..statement import ImportedModel, Statement, Symbols, imported, numbered, refuse_integers
from .expressions import read_expression
from .header import Header, read_header
from .records import Binary, Records, Text, contents, in_range

_OWNERS = "variables", "constraints", "objectives", "problem"
# By the digit that begins a line of limits, how many numbers follow.
_LIMITS = {"0": "dd", "1": "d", "2": "d", "3": "", "4": "d"}


class File(NamedTuple):
    model: ImportedModel
    header: Header
    duals: np.ndarray
    """A start for them."""


def read_nl(
    path: str | os.PathLike, *, objective: int = 0, relax_integers: bool = False
) -> ImportedModel:
    """Read an `.nl` file: text or binary, and perhaps gzipped.

    Names come from the `.col` and `.row` files beside it, if there are any. The format has no
    parameters, so `args` is empty.

    Args:
        objective: which of several to optimise, counted from zero.
        relax_integers: whether to treat integer variables as continuous, and not refuse them.
    """
    return read_file(Path(path), objective, relax_integers).model


class _Segments:
    """Each is known by its letter. A constraint is its `C` plus its `J`, and likewise `O`, `G`."""

    def __init__(self, records: Records, header: Header):
        self.records, self.header, self.graph = records, header, Graph()
        self.x = self.graph.symbols(header.variables, LINEAR)
        self.counts = {"C": header.constraints, "O": header.objectives, "x": header.variables}
        self.counts |= {"J": header.constraints, "G": header.objectives, "d": header.constraints}
        self.counts |= {"r": header.constraints, "b": header.variables}
        self.nodes: dict[str, dict[int, int]] = {letter: {} for letter in "COJGV"}
        self.starts = {letter: np.zeros(self.counts[letter]) for letter in "xd"}
        self.limits: dict[str, list[list[int]]] = {}
        self.senses, self.nonzeros = dict[int, int](), {"J": 0, "G": 0}
        self.suffixes: dict[str, dict[str, np.ndarray]] = {}
        while letter := records.letter():
            self._read(letter)
        self._check_complete()

    def _variable(self, number: int) -> int:
        if 0 <= number < len(self.x):
            return self.x[number]
        if number not in self.nodes["V"]:
            raise self.records.error(f"there is no variable {number}, or it is not yet defined")
        return self.nodes["V"][number]

    def _pairs(self, count: int, size: int, kind: str = "d") -> list[tuple[int, float]]:
        in_range(self.records, "count", count, len(self.records.data))
        rows = (self.records.row("i" + kind) for _ in range(count))
        return [(in_range(self.records, "index", k, size), value) for k, value in rows]

    def _linear(self, count: int, size: int) -> int:
        return self.graph.sum([(w, self._variable(k)) for k, w in self._pairs(count, size)])

    def _keep(self, letter: str, number: int, node: int) -> None:
        if number in self.nodes[letter]:
            raise self.records.error(f"the segment {letter}{number}, which ends here, is repeated")
        self.nodes[letter][number] = node

    def _read(self, letter: str) -> None:
        records, header = self.records, self.header
        if letter in "COJG":
            number, *rest = records.fields("i" if letter == "C" else "ii")
            in_range(records, "index", number, self.counts[letter])
            if letter in "JG":
                self.nonzeros[letter] += rest[0]
                return self._keep(letter, number, self._linear(rest[0], header.variables))
            if letter == "O":
                self.senses[number] = 1 - 2 * in_range(records, "sense", rest[0], 2)
            self._keep(letter, number, read_expression(records, self.graph, self._variable))
        elif letter == "V":
            number, count, _ = records.fields("iii")
            in_range(records, "defined variable", number - header.variables, header.defined)
            linear = self._linear(count, header.variables + header.defined)
            rest_of_it = read_expression(records, self.graph, self._variable)
            self._keep(letter, number, self.graph.add(linear, rest_of_it))
        elif letter in "xd":
            for k, value in self._pairs(records.fields("i")[0], self.counts[letter]):
                self.starts[letter][k] = value
        elif letter in "rb":
            self.limits[letter] = [self._limits() for _ in range(self.counts[letter])]
        elif letter == "k":
            for _ in range(
                in_range(records, "count", records.fields("i")[0], header.variables + 1)
            ):
                records.row("i")
        elif letter == "S":
            self._suffix(*records.fields("iis"))
        else:
            raise records.error(f"no segment begins with {letter!r}")

    def _limits(self) -> list[int]:
        code = self.records.letter()
        if code not in _LIMITS:
            found = f"limits begin with a digit from 0 to 4, not {code!r}"
            raise self.records.error(found if code else "the file is cut short")
        values = self.records.fields(_LIMITS[code])
        low = values[0] if code in "024" else -math.inf
        return self.graph.constants([low, values[-1] if code in "014" else math.inf])

    def _suffix(self, kind: int, count: int, name: str) -> None:
        if name in ("sos", "sosno") and count:
            raise self.records.error("it has special ordered sets, which need an integer solver")
        header, owner = self.header, kind & 3
        values = np.zeros((header.variables, header.constraints, header.objectives, 1)[owner])
        if sum(map(len, self.suffixes.values())) == 100:
            raise self.records.error("it has more than 100 suffixes, the most that are read")
        for k, value in self._pairs(count, len(values), "d" if kind & 4 else "i"):
            values[k] = value
        self.suffixes.setdefault(_OWNERS[owner], {})[name] = values

    def _check_complete(self) -> None:
        wanted = {"J": self.header.jacobian, "G": self.header.gradients}
        missing = [
            *(letter for letter in "CO" if len(self.nodes[letter]) < self.counts[letter]),
            *(letter for letter in "rb" if self.counts[letter] and letter not in self.limits),
            *(letter for letter in "JG" if self.nonzeros[letter] < wanted[letter]),
        ]
        if missing:
            raise self.records.error(
                f"the file is cut short: the header promises more `{missing[0]}` segments"
            )

    def whole(self, letters: str, number: int) -> int:
        return self.graph.add(
            *(self.nodes[letter].get(number, self.graph.zero) for letter in letters)
        )


def _names(path: Path, ending: str, count: int, further: int) -> Names | None:
    """The first `count` of the file beside `path`. It may name `further` things after them."""
    beside = Path(str(path).removesuffix(".gz").removesuffix(".nl") + ending)
    if not beside.is_file():
        return None
    lines = contents(beside).decode("utf-8-sig", "replace").splitlines()
    labels = [line.strip() for line in lines if line.strip()]
    if count <= len(labels) <= count + further:
        return Names.of(labels[:count])
    warnings.warn(f"{beside} has {len(labels)} names for {count}, so it is not used.", stacklevel=4)
    return None


def read_file(path: Path, objective: int, relax_integers: bool) -> File:
    text = Text(path, contents(path).removeprefix(codecs.BOM_UTF8))
    header = read_header(text)
    if header.integers and not relax_integers:
        raise refuse_integers(f"{header.integers}, in {path}")
    if not 0 <= objective < max(header.objectives, 1):
        raise ValueError(
            f"{path} has {header.objectives} objective(s), so none numbered {objective}."
        )
    found = _Segments(Binary(text, header.big_endian) if header.binary else text, header)
    (low, high), (lower, upper) = (
        np.reshape(found.limits.get(letter, []), (-1, 2)).astype(int).T.tolist() for letter in "rb"
    )
    count = header.constraints
    statement = Statement(
        found.graph,
        Symbols(found.x, found.starts["x"], _names(path, ".col", header.variables, header.defined)),
        Symbols([], np.zeros(0), None),
        found.whole("OG", objective),
        found.senses.get(objective, 1),
        [found.whole("CJ", number) for number in range(count)],
        _names(path, ".row", count, header.objectives) or numbered("c", count),
        low,
        high,
        lower,
        upper,
    )
    return File(imported(statement, found.suffixes), header, found.starts["d"])
