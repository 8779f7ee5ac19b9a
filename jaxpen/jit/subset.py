"""The types of a subset of Python that `translate` compiles.

Passes over a million nodes need loops at machine speed, and Numba would add seconds to a
first call. The subset has 64-bit `int`, `float` and `bool`; the arrays and records below,
which are addresses; assignments, `if`, `while`, `for` over `range`, and calls. A variable
keeps its first type, `//` and `%` truncate as in C, and nothing is checked.
"""

import ctypes
import functools
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

Item = TypeVar("Item")


class Memory(Generic[Item]):
    """Items at an address. `Int32s(address)` makes one, and adding to one moves it by items."""

    item: ClassVar[str]
    """The items' type in IR."""

    def __init__(self, address: Any): ...
    def __getitem__(self, index: int) -> Item: ...  # type: ignore[empty-body]
    def __setitem__(self, index: int, value: Item) -> None: ...
    def __add__(self, count: int) -> Any: ...


class Int8s(Memory[int]):
    item = "i8"


class Int32s(Memory[int]):
    item = "i32"


class Int64s(Memory[int]):
    item = "i64"


class Float32s(Memory[float]):
    item = "float"


class Float64s(Memory[float]):
    item = "double"


class Reals(Memory[float]):
    """Floats of `WORD` bytes, which is a constant given to `translate.Compiled`."""


class Words(Memory[int]):
    """Integers of that size."""


PACK_BYTES = 64


class Pack:
    """A cache line of `Reals` in SIMD registers. `+` and `*` act on each lane."""

    def __init__(self, value: float):
        """Every lane has this value."""

    def __add__(self, other: "Pack") -> "Pack": ...  # type: ignore[empty-body]
    def __mul__(self, other: "Pack") -> "Pack": ...  # type: ignore[empty-body]


class Record:
    """Annotated integers and addresses, eight bytes each, that Python and machine code share."""

    def __init__(self, *address: Any, **fields: Any):
        """Compiled code passes an address, and Python the fields."""
        words = (ctypes.c_int64 * len(self.fields()))()
        vars(self).update(_words=words, _arrays={}, address=ctypes.addressof(words))
        for name, value in fields.items():
            setattr(self, name, value)

    @classmethod
    @functools.cache
    def fields(cls) -> dict[str, tuple[int, Any]]:
        """The place and the type of each."""
        return {name: (i, kind) for i, (name, kind) in enumerate(cls.__annotations__.items())}

    def __setattr__(self, name: str, value: Any) -> None:
        self._words[self.fields()[name][0]] = word(value)
        if isinstance(value, np.ndarray | Record):
            self._arrays[name] = value

    def __getattr__(self, name: str) -> Any:
        return self._arrays.get(name, self._words[self.fields()[name][0]])


def word(value: Any) -> int:
    """An argument as compiled code takes it."""
    if type(value) is int:
        return value
    if isinstance(value, np.ndarray):
        try:  # Far quicker, but only for an array that can be written.
            return ctypes.addressof(ctypes.c_char.from_buffer(value))  # type: ignore[arg-type]
        except (TypeError, ValueError, BufferError):
            return value.__array_interface__["data"][0]
    return value.address if isinstance(value, Record) else int(value)


# Operations of compiled code that Python has no syntax for.
def address_of(memory_or_function: Any) -> int: ...  # type: ignore[empty-body]
def call(address: int, *arguments: Any) -> int: ...  # type: ignore[empty-body]
def fetch_add(counter: Int64s, amount: int) -> int: ...  # type: ignore[empty-body]
def stack_words(count: int) -> Int64s: ...  # type: ignore[empty-body]
def load(memory: Memory) -> Pack: ...  # type: ignore[empty-body]
def store(memory: Memory, pack: Pack) -> None: ...
def fused(a: Pack, b: Pack, addend: Pack) -> Pack: ...  # type: ignore[empty-body]
def total(pack: Pack) -> float: ...  # type: ignore[empty-body]
def root(value: float) -> float: ...  # type: ignore[empty-body]
def leading(pack: Pack, count: int) -> Pack:  # type: ignore[empty-body]
    """Zero in all but the first `count` lanes."""
