"""Names for the entries of CasADi's vectors."""

import collections
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...modelling.named import Names
from ...tables.extras import require


def entry_labels(name: str, matrix: Any) -> list[str]:
    """Those of its nonzeros."""
    if matrix.is_scalar():
        return [name] * matrix.nnz()
    places = zip(*matrix.sparsity().get_triplet(), strict=True)
    return [f"{name}[{i + j if matrix.is_vector() else f'{i},{j}'}]" for i, j in places]


def _own_labels(vector: Any) -> list[str]:
    if isinstance(vector, require("casadi").MX):
        symbols = (symbol for symbol in vector.primitives() if symbol.nnz())
        return [
            label for s in symbols for label in entry_labels(re.sub(r"^opti\d+_", "", s.name()), s)
        ]
    # `SX.sym("x", 3)` names its entries x_0, x_1 and x_2.
    labels, indices = [entry.name() for entry in vector.nonzeros()], collections.defaultdict(set)
    for stem, _, index in (label.rpartition("_") for label in labels):
        indices[stem].add(index)
    vectors = {
        s
        for s, own in indices.items()
        if s and len(own) > 1 and own == set(map(str, range(len(own))))
    }
    parts = (label.rpartition("_") for label in labels)
    return [f"{stem}[{k}]" if stem in vectors else stem + bar + k for stem, bar, k in parts]


def names_of(vector: Any, chosen: Mapping[str, Any] | None, argument: str) -> Names:
    """The symbols' own names, but for the parts of the vector that are `chosen` by name."""
    ca, labels = require("casadi"), _own_labels(vector)
    for name, part in (chosen or {}).items():
        try:
            if not ca.symvar(part):
                raise RuntimeError
            known = ca.vertcat(*map(ca.vec, ca.symvar(vector)))
            unused = [ca.vec(s) for s in ca.symvar(part) if not ca.depends_on(known, s)]
            reader = ca.Function("part", [vector, ca.vertcat(type(vector)(0, 1), *unused)], [part])
            found = [
                np.array(reader(k * np.arange(len(labels)), np.nan).nonzeros()) for k in (1, 2)
            ]
        except (RuntimeError, NotImplementedError):
            found = [np.array([0.5])] * 2
        if len(unused := np.isnan(found[0])) and unused.all():
            continue  # The model does not read it.
        if (
            not np.array_equal(2 * found[0], found[1])
            or not np.isin(found[0], range(len(labels))).all()
        ):
            raise ValueError(
                f"`{argument}[{name!r}]` must be some of the model's {argument}, not {part}."
            )
        for place, label in zip(found[0].astype(int), entry_labels(name, part), strict=True):
            labels[place] = label
    return Names.of(labels)
