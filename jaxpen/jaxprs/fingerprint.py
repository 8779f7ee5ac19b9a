"""A digest of jaxprs and settings, which is the same in every process."""

import dataclasses
import enum
import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jax.tree_util import PyTreeDef

from .reading import CUSTOM, Equation, called, name_of, opened

_PLAIN = type(None), bool, int, float, complex, str, bytes, slice, np.dtype, enum.Enum
_LAYOUTS = jax.sharding.Mesh, jax.sharding.AbstractMesh, jax.sharding.Sharding, PyTreeDef


class _Unknown(Exception):
    """A value holds code, or other state that cannot be read."""


def fingerprint(value: Any) -> bytes | None:
    """None unless all of `value` can be read. It does not cover custom rules of derivatives."""
    writer = _Writer()
    try:
        writer.add(value)
    except _Unknown:
        return None
    return hashlib.sha256(repr(writer.words).encode()).digest()


def _package(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


class _Writer:
    def __init__(self) -> None:
        self.words: list = []
        # What is held twice is read once. Keeping it here keeps its identity its own.
        self._seen: dict[int, tuple[Any, str]] = {}

    def add(self, value: Any) -> None:
        if isinstance(value, _PLAIN) and not isinstance(value, np.generic):
            self.words.append(repr(value))
        elif isinstance(value, tuple | list):
            self.words += type(value).__name__, len(value)
            for item in value:
                self.add(item)
        elif isinstance(value, dict):
            self.add(sorted(value.items()))
        else:
            if id(value) not in self._seen:
                outer, self.words = self.words, [type(value).__module__, type(value).__qualname__]
                self._object(value)
                own, self.words = hashlib.sha256(repr(self.words).encode()).hexdigest(), outer
                self._seen[id(value)] = value, own
            self.words.append(self._seen[id(value)][1])

    def _object(self, value: Any) -> None:
        package = _package(value)
        if isinstance(value, jax.core.Tracer):
            raise _Unknown
        if package == "jax" and hasattr(value, "eqns"):
            self._jaxpr(*opened(value))
        elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.extended
        ):
            self.add([str(value.dtype), jax.random.key_data(value)])
        elif package in ("numpy", "jax", "jaxlib") and hasattr(value, "__array__"):
            array = np.asarray(value)
            self.words += str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).digest()
        elif package in ("jaxpen", "jax") and dataclasses.is_dataclass(value):
            self.add([getattr(value, f.name) for f in dataclasses.fields(value) if f.compare])
        elif isinstance(value, frozenset):
            self.add(sorted(map(str, value)))
        elif isinstance(value, _LAYOUTS):
            self.words.append(repr(value))
        elif type(value).__name__ in ("ShapedArray", "UnspecifiedValue") and package == "jax":
            self.words += str(value), getattr(value, "weak_type", None)
        elif type(value).__module__.endswith(".flattree") and package == "jax":
            self.add(vars(value))  # The newest JAX describes a scan's operands with these.
        else:
            raise _Unknown

    def _jaxpr(self, jaxpr: Any, constants: list) -> None:
        numbers: dict[Any, int] = {}

        def define(variables: list) -> None:
            for var in variables:
                numbers[var] = len(self.words)
                self.add(var.aval)

        def read(atoms: list) -> None:
            for atom in atoms:
                self.add((atom.val, atom.aval) if isinstance(atom, Literal) else numbers[atom])

        # A traced value that the jaxpr closes over is one of its task's operands.
        constants = [None if isinstance(value, jax.core.Tracer) else value for value in constants]
        self.add([constants, len(jaxpr.constvars), len(jaxpr.invars), len(jaxpr.eqns)])
        define([*jaxpr.constvars, *jaxpr.invars])
        for eqn in jaxpr.eqns:
            self.words += name_of(eqn), len(eqn.invars), len(eqn.outvars)
            self.add(_parameters(eqn))
            read(eqn.invars)
            define(eqn.outvars)
        read(jaxpr.outvars)


def _parameters(eqn: Equation) -> Any:
    return called(eqn) if name_of(eqn) in CUSTOM else eqn.params
