"""What the command line names: parameter values, and files to write."""

import os
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np

from ..modelling.named import values_of
from ..studies.entries import entries_of, overridden
from ..tables.names import parameter_named, resembled
from .models import Model

_LONGEST_AXIS = 10**8


def parameter_names(model: Model) -> list[str]:
    if not isinstance(model.args, dict) or not model.args:
        raise ValueError("This problem has no parameters to set: its `args` is not a dict of them.")
    return [*model.args, *entries_of(model.args)]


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
                f"{', '.join(names)[:1000]}."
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
        if name not in args and values.size == 1:
            changed = overridden(args, {name: values}, entries_of(args))
            args = args | jax.tree.map(lambda rows: rows[0], changed)
            continue
        default = values_of(args.get(name, 0.0))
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
