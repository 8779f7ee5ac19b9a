"""A task's native programs: built once, and then kept in memory and on disk."""

import marshal
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..jaxprs.task import Task
from ..jit.library import Segments
from ..jit.resources import usable_cores
from ..jit.store import digest, program_store
from ..native.program import Program, Tuning, build, link, resized, size_class

# Lowering a task again, for another enclosing function or batch size, then builds nothing.
_programs: weakref.WeakKeyDictionary[Task, dict] = weakref.WeakKeyDictionary()
_LARGEST_KEPT = 2**23


def was_built(key: bytes) -> bool:
    """Whether some program is on disk for the task with this key."""
    store = program_store()
    return store is not None and store.read(key) is not None


def program_for(
    task: Task, avals: Sequence[Any], mapped: tuple[bool, ...], size: int, tuning: Tuning
) -> Program:
    """Ready to run in this process. It may be `Unsupported`."""
    known, choices = _programs.setdefault(task, {}), (mapped, size_class(size, tuning), tuning)
    program = known.get(choices) or _stored_or_built(task, avals, *choices)
    if program.code.size <= _LARGEST_KEPT:
        known[choices] = program
    return resized(link(program), size)


def _stored_or_built(task: Task, avals: Sequence[Any], *choices: Any) -> Program:
    if (store := program_store()) is None or task.key is None:
        return build(task, avals, *choices)
    if content := store.read(key := digest(task.key, choices, usable_cores())):
        code, *numbers, segments = marshal.loads(content)
        code = np.frombuffer(code, np.int32).copy()
        return Program(code, *numbers)._replace(segments=segments and Segments(*segments))
    code, *numbers, segments = program = build(task, avals, *choices)
    plain: Any = code.tobytes(), *numbers, segments and tuple(segments)
    if store.write(key, marshal.dumps(plain)):
        store.write(task.key, b"")
    return program
