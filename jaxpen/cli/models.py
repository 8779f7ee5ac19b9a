"""The model that a command names: a built-in problem, an `.nl` file, or a Python file."""

import importlib.util
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .. import problems
from ..importing import ImportedModel, from_casadi, from_pyomo, read_nl
from ..modelling.problem import Problem


class Model(NamedTuple):
    problem: Problem
    x0: Any
    args: Any
    sense: int = 1
    names: Mapping[str, Any] = {}
    """All that a Python file defines."""

    def function(self, flag: str, name: str) -> Callable:
        if not callable(found := self.names.get(name)):
            raise ValueError(f"{flag} {name}: the model's file defines no function of that name.")
        return found


def load_model(name: str, relax_integers: bool) -> Model:
    names: dict[str, Any] = {}
    if name.lower().endswith((".nl", ".nl.gz")):
        found: Any = read_nl(name, relax_integers=relax_integers)
    elif not name.endswith(".py"):
        found = problems.get(name)
    elif "problem" not in (names := _run(name)):
        found = _imported(name, names, relax_integers)
    elif "x0" not in names:
        raise ValueError(f"{name} must define `problem`, `x0` and usually `args`, but has no `x0`.")
    else:
        found = Model(names["problem"], names["x0"], names.get("args"))
    sense = getattr(found, "sense", 1)
    return Model(found.problem, found.x0, found.args, sense, names)


def _run(path: str) -> dict[str, Any]:
    spec = importlib.util.spec_from_file_location("jaxpen_model", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(Path(path).resolve().parent))  # As for a script, its neighbours import.
    spec.loader.exec_module(module)
    return vars(module)


def _is(value: Any, package: str, kind: str) -> bool:
    """Whether it is of that class, which is so only if the file has imported the package."""
    return package in sys.modules and isinstance(value, getattr(sys.modules[package], kind))


def _imported(path: str, names: dict[str, Any], relax_integers: bool) -> ImportedModel:
    ready = {name: value for name, value in names.items() if isinstance(value, ImportedModel)}
    found = ready or {
        name: value
        for name, value in names.items()
        if _is(value, "casadi", "Opti")
        or (_is(value, "pyomo.core", "Model") and value.is_constructed())
        or (name in ("nlp", "model") and isinstance(value, dict))
    }
    if "model" not in found and len(set(map(id, found.values()))) != 1:
        raise ValueError(
            f"{path} must define `problem`, `x0` and usually `args`; or one Pyomo model, `Opti`, "
            "`nlp` dict or imported model. "
            + (f"Of {', '.join(found)}, name one `model`." if found else "It has no `problem`.")
        )
    model: Any = found["model"] if "model" in found else next(iter(found.values()))
    if ready:
        return model
    if isinstance(model, dict):
        call = {"x0": "x0", "p": "p0"} | {name: name for name in ("lbx", "ubx", "lbg", "ubg")}
        return from_casadi(model, **{k: names[name] for k, name in call.items() if name in names})
    if not _is(model, "casadi", "Opti"):
        return from_pyomo(model, relax_integers=relax_integers)
    # An `Opti` has no names of its own, so its symbols take those of the file.
    symbols = {name: value for name, value in names.items() if _is(value, "casadi", "MX")}
    variables, parameters = (
        {name: value for name, value in symbols.items() if hash(value) in own}
        for own in (set(map(hash, sys.modules["casadi"].symvar(v))) for v in (model.x, model.p))
    )
    return from_casadi(
        model, variables=variables, parameters=parameters, relax_integers=relax_integers
    )
