"""The functions of the operating system that machine code calls."""

import ctypes
import functools
import sys
from typing import Any

WINDOWS = sys.platform == "win32"


@functools.cache
def _libraries() -> list[Any]:
    names = ("ucrtbase", "kernel32", "ntdll", "vcruntime140") if WINDOWS else (None,)
    return [ctypes.pythonapi, *map(ctypes.CDLL, names)]


def c_address(name: str) -> int:
    """Where a function of the C library, of the system or of Python is."""
    found = next(getattr(library, name) for library in _libraries() if hasattr(library, name))
    return ctypes.cast(found, ctypes.c_void_p).value or 0


def loadable_triple(triple: str) -> str:
    """LLVM's JIT cannot load Windows's own object format, but loads ELF there."""
    return f"{triple}-elf" if "windows" in triple and not triple.endswith("-elf") else triple
