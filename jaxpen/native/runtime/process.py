"""The machine code that this process has loaded, and its registration with XLA."""

import collections
import ctypes
import functools
import hashlib
import threading
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from ...jaxprs.report import receive
from ...jit.library import Library, Segments, object_code
from ...jit.resources import usable_cores
from ...jit.store import digest, runtime_code
from ...jit.subset import PACK_BYTES
from ...jit.system import c_address
from ...jit.translate import Compiled
from ..instructions.opcodes import SCALAR_FUNCTIONS
from ..instructions.writer import HELPERS, Shape
from . import queue, threads
from .interpreter import interpreter_text
from .kernels import KERNELS, strips

TARGET = "jaxpen_lanes_5"
"""Its number changes with the format of a program, so that no saved executable is misread."""
INTERFACE_VERSION = 3
# Straight-line code is kept for so many programs, of so many bytes in all. An older one runs in
# the interpreter, which gives the same bits.
_MOST_PROGRAMS, _MOST_BYTES = 512, 2**29
_FROM_C = "malloc", "free"
_FROM_PYTHON = tuple(name for name in queue.Process.fields() if name.startswith("Py"))
_MESSAGES = {
    "no_memory": "jaxpen is out of memory.",
    "interrupted": "The solve was interrupted.",
    "not_linked": (
        "This executable was compiled in another process, and needs machine code from there. "
        'Save it with `jax.export` or `backend="arrays"`, or use the persistent compilation cache.'
    ),
}
_FROM_SCIPY = {"psi": "__pyx_fuse_1", "erfcx": "__pyx_fuse_1", "erfinv": "__pyx_fuse_0"}
_SYSTEM: Any = threads.this_system()
_LINKS = {"SYSTEM": _SYSTEM.address}
_RECEIVE = ctypes.CFUNCTYPE(*[ctypes.c_double] * 3)(receive)


@functools.cache
def _clock() -> Compiled:
    return Compiled(threads.seconds_since, links=_LINKS)


def _scalar_address(name: str) -> int:
    if name == "clock":
        return _clock().address(threads.seconds_since)
    if name == "report":
        return ctypes.cast(_RECEIVE, ctypes.c_void_p).value or 0
    if SCALAR_FUNCTIONS.index(name) < SCALAR_FUNCTIONS.index("psi"):
        return c_address(name)
    from scipy.special import cython_special  # Slow to import.

    capsule = cython_special.__pyx_capi__[_FROM_SCIPY.get(name, "") + name]
    api, text, pointer = ctypes.pythonapi, ctypes.c_char_p, ctypes.c_void_p
    signature = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    assert signature.startswith(b"double (double"), signature
    read = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, text)(("PyCapsule_GetPointer", api))
    return read(capsule, signature)


class _Loaded:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._scalars = np.zeros(len(SCALAR_FUNCTIONS), np.int64)
        self._interpreters: dict[Shape, Library] = {}
        self._programs = collections.OrderedDict[int, tuple[int, int, Any, np.ndarray]]()
        self._retired: list[tuple] = []
        self._kernels: list[Compiled] = []
        self._strips: dict[int, Library] = {}
        self._record: Any = queue.Process(
            calls=np.zeros(1, np.int64),
            interpreters=np.zeros(32, np.int64),
            keys=np.zeros(2 * _MOST_PROGRAMS, np.int64),
            tables=np.zeros(2 * _MOST_PROGRAMS, np.int64),
            kernels=np.zeros(2 * len(KERNELS), np.int64),
            linked=np.zeros(2, np.int64),
            places=2 * _MOST_PROGRAMS,
            in_python=1 << SCALAR_FUNCTIONS.index("report"),
            version=INTERFACE_VERSION,
            main_thread=threading.main_thread().ident,
            exception=np.zeros(3, np.int64),
            **{
                name: np.frombuffer(text.encode() + b"\0", np.uint8)
                for name, text in _MESSAGES.items()
            },
            **{name: c_address(name) for name in _FROM_C + _FROM_PYTHON},
        )
        links = _LINKS | {"PROCESS": self._record.address}
        self._handler = Compiled(queue.handle, links=links)
        self._next_place = 0
        self.link_scalars(range(SCALAR_FUNCTIONS.index("psi")))
        capsule = jax.ffi.pycapsule(ctypes.c_void_p(self._handler.address(queue.handle)))
        jax.ffi.register_ffi_target(TARGET, capsule, platform="cpu")
        # XLA may still be running a call while Python shuts down.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object((self, _SYSTEM, _RECEIVE)))

    def link_scalars(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self._scalars[number] = _scalar_address(SCALAR_FUNCTIONS[number])
            with self._lock:
                self._record.scalars |= 1 << number

    def link_kernels(self, numbers: Iterable[int], word: int) -> None:
        size = word // 8
        with self._lock:
            for number in numbers:
                if not self._record.linked[size] >> number & 1:
                    self._record.kernels[2 * number + size] = self._kernel(KERNELS[number], word)
                    self._record.linked[size] |= 1 << number

    def _kernel(self, kernel: Callable, word: int) -> int:
        if kernel in (strips.run_strips, strips.reduce):
            if word not in self._strips:
                self._strips[word] = self._from_ir(strips.strips_text, word)
            return self._strips[word].address(kernel.__name__)
        self._kernels.append(
            code := Compiled(kernel, links=_LINKS, WORD=word, LANES=PACK_BYTES // word)
        )
        return code.address(kernel)

    def _from_ir(self, text: Callable[[Any], str], shape: Shape | int) -> Library:
        code = runtime_code(digest(text.__name__, shape), lambda: object_code(text(shape)))
        return Library(code, {"scalars": self._scalars.ctypes.data})

    def interpreter(self, shape: Shape) -> int:
        """Its number, which is the same in every process."""
        number = 2 * shape.width.bit_length() + shape.word // 8
        with self._lock:
            self._record.cores = usable_cores()
            if shape not in self._interpreters:
                self._interpreters[shape] = library = self._from_ir(interpreter_text, shape)
                self._record.interpreters[number] = library.address("interpret")
        return number

    def has(self, key: int) -> bool:
        with self._lock:
            if key in self._programs:
                self._programs.move_to_end(key)
            return key in self._programs

    def add(self, key: int, segments: Segments, shape: Shape, rolled: bool) -> None:
        """Load straight-line code, in the place of the least recently built if need be."""
        bare = len(segments.starts) > 0
        self.interpreter(shape := Shape.of_register(shape.word) if rolled and bare else shape)
        helpers = self._strips[shape.word] if rolled and not bare else self._interpreters[shape]
        library, addresses = segments.load({op.name: helpers.address(op.name) for op in HELPERS})
        table = np.array(addresses, np.int64)
        keys = self._record.keys
        with self._lock:
            if key in self._programs:
                return
            total = len(segments.code) + sum(held[1] for held in self._programs.values())
            while self._programs and (len(self._programs) >= _MOST_PROGRAMS or total > _MOST_BYTES):
                self._retired.append(oldest := self._programs.popitem(last=False)[1])
                keys[oldest[0]], total = 0, total - oldest[1]
            if self._record.calls[0] == 0:
                self._retired.clear()
            # Places are used in turn, so a call that has just matched a key finds its table.
            while keys[place := self._next_place % len(keys)]:
                self._next_place += 1
            self._next_place += 1
            self._record.tables[place] = table.ctypes.data
            keys[place] = key
            self._programs[key] = place, len(segments.code), library, table


_creation = threading.Lock()
_create = functools.cache(_Loaded)


def loaded() -> _Loaded:
    with _creation:
        return _create()


def key_of(program: np.ndarray) -> int:
    """A name for a program's code that is never zero."""
    return int.from_bytes(hashlib.sha256(program.tobytes()).digest()[:7], "little") + 1
