"""An `nlp` dict or an `Opti`, as a statement."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...modelling.named import Names
from ...tables.extras import require
from ..expressions import LINEAR, PARAMETER, Graph
from ..statement import ImportedModel, Statement, Symbols, imported, numbered, refuse_integers
from .functions import Translator
from .labels import entry_labels, names_of

# What CasADi's solvers take where nothing is given.
DEFAULTS = {
    "x0": 0.0,
    "p": 0.0,
    "lbx": -math.inf,
    "ubx": math.inf,
    "lbg": -math.inf,
    "ubg": math.inf,
}


def from_casadi(
    model: Any,
    *,
    x0: Any = None,
    p: Any = None,
    lbx: Any = None,
    ubx: Any = None,
    lbg: Any = None,
    ubg: Any = None,
    variables: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Any] | None = None,
    relax_integers: bool = False,
) -> ImportedModel:
    """Translate an `Opti`, or what `nlpsol` takes: a dict of `x`, `p`, `f` and `g`, or a function.

    `x0`, `p` and the four limits are those of a call of `nlpsol`, and an `Opti` has its own.
    A limit may be an expression in `p`.

    Args:
        variables: symbols, or parts of them, by the names that they should have. The others
            keep their own.
        parameters: the same, for the keys of `args`.
        constraints: for an `Opti`, by name, what was passed to `subject_to`.
        relax_integers: whether to treat integer variables as continuous, and not refuse them.
    """
    ca = require("casadi")
    given = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    given = {name: value for name, value in given.items() if value is not None}
    if is_opti := isinstance(model, ca.Opti):
        nlp, own, row_names = _of_opti(model, constraints or {}, relax_integers)
        given = own | given
    elif constraints:
        raise ValueError("`constraints` names those of an `Opti`. The rows of `g` go by number.")
    else:
        nlp = expressions_of(model)
        row_names = numbered("g", nlp["g"].numel())
    if nlp["g"].numel() and not {"lbg", "ubg"} & set(given):
        raise ValueError("The model has constraints `g`, but no limits. Pass `lbg`, `ubg` or both.")
    sizes = {name: nlp["x" if "x" in name else name[-1]].numel() for name in DEFAULTS}
    parts = {name: _column(name, given.get(name, DEFAULTS[name]), sizes[name]) for name in DEFAULTS}

    graph = Graph()
    x, q = graph.symbols(sizes["x0"], LINEAR), graph.symbols(sizes["p"], PARAMETER)
    symbolic = [name for name in list(DEFAULTS)[2:] if not isinstance(parts[name], np.ndarray)]
    results = [nlp["f"], nlp["g"], *(parts[name] for name in symbolic)]
    function = ca.Function("nlp", [nlp["x"], nlp["p"]], results, {"allow_free": True})
    if function.has_free():
        free = ", ".join(function.get_free()[:10])
        raise ValueError(f"The model reads symbols that are in neither `x` nor `p`: {free}.")
    (objective,), rows, *found = Translator().step(function)(graph, x, q)
    limits = dict(zip(symbolic, found, strict=True))
    low, high, lower, upper = (
        limits[name] if name in limits else graph.constants(parts[name])
        for name in ("lbg", "ubg", "lbx", "ubx")
    )
    names = names_of(nlp["x"], variables, "variables")
    unnamed = not variables and (is_opti or len(names.arrays) == 1)
    start, values = (
        np.array(ca.evalf(ca.MX(parts[name])).nonzeros())
        if not isinstance(parts[name], np.ndarray)
        else parts[name]
        for name in ("x0", "p")
    )
    symbols = (
        Symbols(x, start, None if unnamed else names),
        Symbols(q, values, names_of(nlp["p"], parameters, "parameters")),
    )
    return imported(
        Statement(graph, *symbols, objective, 1, rows, row_names, low, high, lower, upper)
    )


def expressions_of(nlp: Any) -> dict[str, Any]:
    """`x`, `p`, `f` and `g`, as dense columns of one type."""
    ca = require("casadi")
    if isinstance(nlp, ca.Function) and nlp.n_in() == nlp.n_out() == 2:
        nlp = dict(zip("xpfg", [*(symbols := nlp.mx_in()), *nlp.call(symbols)], strict=True))
    if not isinstance(nlp, Mapping) or "x" not in nlp or not set(nlp) <= set("xpfg"):
        found = f"the keys {list(nlp)}" if isinstance(nlp, Mapping) else f"a {type(nlp).__name__}"
        raise TypeError(
            "A CasADi model is an `Opti`, a dict of `x` with any of `p`, `f` and `g`, or a "
            f"function from `(x, p)` to `(f, g)`. This is {found}."
        )
    kind = type(ca.vertcat(nlp["x"]))  # A structure of `casadi.tools` becomes its symbols.
    absent = {"p": kind(0, 1), "f": 0, "g": kind(0, 1)}
    columns = {
        name: ca.densify(ca.vec(kind(ca.vertcat(value))))
        for name, value in (absent | dict(nlp)).items()
    }
    if columns["f"].numel() != 1:
        raise ValueError(f"`f` must be a scalar, but has {columns['f'].numel()} entries.")
    for name in "xp":
        if kind is ca.DM or not columns[name].is_valid_input():
            raise ValueError(f"`{name}` must be symbols, or a `vertcat` of them.")
    return columns


def _column(name: str, value: Any, size: int) -> Any:
    """Numbers become NumPy's, and expressions stay CasADi's."""
    ca = require("casadi")
    value = value if isinstance(value, ca.SX | ca.MX) else ca.DM(value)
    if value.numel() not in (1, size):
        raise ValueError(f"`{name}` has {value.numel()} entries, but the model needs {size}.")
    column = ca.densify(ca.vec(value) if value.numel() == size else ca.repmat(value, size, 1))
    return column.full().ravel() if isinstance(column, ca.DM) else column


def _of_opti(
    opti: Any, constraints: Mapping[str, Any], relax_integers: bool
) -> tuple[dict, dict, Names]:
    ca, baked = require("casadi"), opti.advanced.baked_copy()
    whole = [s for s in ca.symvar(opti.x) if baked.get_meta(s).domain != ca.OPTI_DOMAIN_REAL]
    if whole and not relax_integers:
        raise refuse_integers(", ".join(symbol.name() for symbol in whole[:5]))
    # Each of these is an equation between a symbol and its value.
    values = {}
    for equation in (*opti.initial(), *opti.value_parameters()):
        symbol, value = sorted(
            (equation.dep(0), equation.dep(1)), key=lambda side: side.is_constant()
        )
        values[hash(symbol)] = ca.evalf(value).nonzeros()
    x0, p = ([v for s in ca.symvar(vector) for v in values[hash(s)]] for vector in (opti.x, opti.p))
    labels = list(numbered("g", opti.ng).labels)
    for name, constraint in constraints.items():
        try:
            rows = baked.get_meta_con(constraint)
        except (RuntimeError, NotImplementedError):
            raise ValueError(f"`constraints[{name!r}]` was not passed to `subject_to`.") from None
        shaped = constraint.numel() == rows.stop - rows.start
        shape = constraint.shape if shaped else (rows.stop - rows.start, 1)
        labels[rows.start : rows.stop] = entry_labels(name, ca.DM.zeros(*shape))
    nlp = expressions_of({"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g})
    return nlp, {"x0": x0, "p": p, "lbg": opti.lbg, "ubg": opti.ubg}, Names.of(labels)
