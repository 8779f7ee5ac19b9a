"""Notice that a call changed something, such as a log or a counter.

Tracing such a function would leave tracers in the log. So whatever it can reach is described
before and after a real call, and anything that cannot be described counts as a change.
"""

import enum
import functools
import numbers
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# Code from these packages keeps no state that a user reads.
_LIBRARIES = frozenset(("numpy", "scipy", "jax", "jaxlib", "equinox", "optax", "jaxpen"))
_CONSTANT = (numbers.Number, str, bytes, type(None), range, slice, enum.Enum, np.generic, np.dtype)
_OUTPUT = frozenset(("print", "open", "write", "logging", "warnings", "random"))
_MOST_OBJECTS, _MOST_BYTES = 5000, 2**20


class _Opaque(Exception):
    pass


def snapshot(*roots: Any) -> list | None:
    """A description of all that `roots` can reach; None if there is no telling."""
    found: list = []
    waiting, seen, names = list(roots), {}, set[str]()
    try:
        while waiting:
            item = waiting.pop()
            if isinstance(item, _CONSTANT):
                found.append(repr(item))
            elif id(item) not in seen:
                seen[id(item)] = item
                found.append(_describe(item))
                waiting.extend(_parts(item, names))
            if len(found) + len(waiting) > _MOST_OBJECTS or names & _OUTPUT:
                return None
    except _Opaque:
        return None
    return found


def _describe(item: Any) -> Any:
    if isinstance(item, np.ndarray) and item.nbytes <= _MOST_BYTES:
        return id(item), hash(item.tobytes())
    return id(item) if isinstance(item, jax.Array) else type(item)


def _is_library(module: Any) -> bool:
    root = str(module).partition(".")[0]
    return root in _LIBRARIES or (root in sys.stdlib_module_names and root != "__main__")


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _parts(item: Any, names: set[str]) -> list:
    """What `item` holds. `names` gathers the globals and attributes that the code mentions."""
    if isinstance(item, list | tuple | set | frozenset):
        return list(item)
    if isinstance(item, dict):
        return [*item, *item.values()]
    if isinstance(item, np.ndarray | np.ufunc | jax.Array):
        return []
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, types.BuiltinFunctionType):
        return [item.__self__]
    if isinstance(item, types.ModuleType):
        own = {} if _is_library(item.__name__) else vars(item)
        return [own[name] for name in sorted(names & own.keys())]
    if isinstance(item, types.FunctionType):
        return _parts_of_function(item, names)
    if isinstance(item, type):
        if _is_library(item.__module__):
            return []
        own = {name: part for name, part in vars(item).items() if not name.startswith("_")}
        return [*item.__bases__, *own.values(), vars(item).get("__call__")]
    if isinstance(item, staticmethod | classmethod | property):
        return [item.fget if isinstance(item, property) else item.__func__]
    if not hasattr(item, "__dict__") or type(item).__module__.startswith(("_io", "logging")):
        raise _Opaque
    if type(item).__module__.startswith("jax"):  # A compiled function, and its caches.
        return [getattr(item, "__wrapped__", None)]
    return [vars(item), type(item)]


def _parts_of_function(function: types.FunctionType, names: set[str]) -> list:
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise _Opaque from None
    if _is_library(function.__globals__.get("__name__")):
        # A library's wrapper may hold the user's function.
        return [cell for cell in cells if isinstance(cell, types.FunctionType | types.MethodType)]
    used = set(_names_in(function.__code__))
    names |= used
    shared = [function.__globals__[name] for name in sorted(used & function.__globals__.keys())]
    return [*cells, *shared, function.__defaults__, function.__kwdefaults__, vars(function)]
