"""What the command line names: a model, parameter values, and files to write."""

import importlib.util
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import problems
from ..modelling.problem import Problem
from ..tables.names import parameter_named, resembled

_LONGEST_AXIS = 10**8


class Model(NamedTuple):
    problem: Problem
    x0: Any
    args: Any


def load_model(name: str) -> Model:
    """A built-in problem, or what a Python file defines."""
    if not name.endswith(".py"):
        case = problems.get(name)
        return Model(case.problem, case.x0, case.args)
    spec = importlib.util.spec_from_file_location("jaxpen_model", name)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(Path(name).resolve().parent))  # As for a script, its neighbours import.
    spec.loader.exec_module(module)
    missing = [needed for needed in ("problem", "x0") if not hasattr(module, needed)]
    if missing:
        raise ValueError(
            f"{name} must define `problem`, `x0` and usually `args`, but has no `{missing[0]}`."
        )
    return Model(module.problem, module.x0, getattr(module, "args", None))


def parameter_names(model: Model) -> list[str]:
    if not isinstance(model.args, dict) or not model.args:
        raise ValueError("This problem has no parameters to set: its `args` is not a dict of them.")
    return list(model.args)


def assignments(flag: str, texts: Iterable[str], model: Model) -> dict[str, np.ndarray]:
    """The values of arguments like `load=80:120:5` and `stress=20,25`, by parameter."""
    found = {}
    for text in texts:
        names = parameter_names(model)
        given, _, values = text.partition("=")
        name = parameter_named(given, names)
        if name is None:
            hint = f" Did you mean {meant!r}?" if (meant := resembled(given, names)) else ""
            raise ValueError(
                f"{flag} {text}: {given!r} is not a parameter.{hint} The parameters are: "
                f"{', '.join(names)}."
            )
        if name in found:
            raise ValueError(f"{flag} gives {name!r} twice.")
        try:
            found[name] = _values(values)
        except ValueError:
            raise ValueError(
                f"{flag} {text}: write {name}=VALUE, {name}=A,B,C or {name}=FIRST:LAST:COUNT, "
                f"with a whole COUNT from 1 to {_LONGEST_AXIS:,}."
            ) from None
    return found


def _values(text: str) -> np.ndarray:
    if ":" not in text:
        return np.array([float(value) for value in text.split(",")])
    first, last, count = text.split(":")
    if not 1 <= int(count) <= _LONGEST_AXIS:
        raise ValueError(count)
    return np.linspace(float(first), float(last), int(count))


def with_settings(model: Model, texts: list[str]) -> Model:
    """The model after its `--set` arguments."""
    args = model.args
    for name, values in assignments("--set", texts, model).items():
        default = args[name]
        if values.size != np.size(default):
            raise ValueError(
                f"--set gives {name!r} {values.size} value(s), but it has {np.size(default)}."
            )
        value = values.reshape(np.shape(default)).tolist()
        args = args | {name: int(value) if type(default) is int and value.is_integer() else value}
    return model._replace(args=args)


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, a file that cannot be written or would replace another."""
    taken = [Path(name).resolve() for name in inputs if name]
    for name in filter(None, outputs):
        path = Path(name).resolve()
        if any(
            path == other or (path.exists() and other.exists() and path.samefile(other))
            for other in taken
        ):
            raise ValueError(
                f"{name} is already an input or output of this command. Choose another name."
            )
        if path.is_dir():
            raise ValueError(f"{name} is a directory. Name a file.")
        if not Path(name).exists() and not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"Cannot write {name}: its directory does not exist or is not writable."
            )
        taken.append(path)
