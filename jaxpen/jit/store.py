"""Keep what has been compiled on disk, between processes.

An entry is a file that begins with a digest of its key, its content, jaxpen's source, the
libraries' versions and the processor. So one that is damaged or foreign reads as absent.
"""

import contextlib
import contextvars
import functools
import hashlib
import importlib.util
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox
import jax
import jaxlib
import llvmlite
import numpy as np
import scipy

from .processor import description

MOST_BYTES = 2**30
"""In one directory. Beyond that, the entries that were used longest ago are removed."""
_SUFFIX, _DIGEST = ".jaxpen", 32
_PACKAGE = Path(__file__).parents[1]
# Read at import, since the files may change while the process runs.
_SOURCE = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_PACKAGE.rglob("*.py"))]
_by_default = contextvars.ContextVar("by_default", default=False)


def digest(*parts: object) -> bytes:
    return hashlib.sha256(repr(parts).encode()).digest()


@functools.cache
def _platform() -> bytes:
    versions = [module.__version__ for module in (equinox, jax, jaxlib, llvmlite, np, scipy)]
    return digest(sys.version, sys.platform, platform.machine(), versions, description())


class Store:
    """A directory of entries. No failure to read or write is an error, as it only saves time."""

    def __init__(self, directory: Path):
        self.directory = directory

    def _path(self, key: bytes) -> Path:
        return self.directory / (digest(_platform(), key).hex()[:32] + _SUFFIX)

    def _seal(self, key: bytes, content: bytes) -> bytes:
        return digest(_platform(), _SOURCE, key, hashlib.sha256(content).digest())

    def read(self, key: bytes) -> bytes | None:
        path = self._path(key)
        try:
            # It is machine code, so another user's file must not run.
            if hasattr(os, "getuid") and path.stat().st_uid not in (0, os.getuid()):
                return None
            whole = path.read_bytes()
        except OSError:
            return None
        if whole[:_DIGEST] != self._seal(key, content := whole[_DIGEST:]):
            return None
        with contextlib.suppress(OSError):
            path.touch()
        return content

    def write(self, key: bytes, content: bytes) -> bool:
        """Whether it is kept."""
        try:
            self.directory.mkdir(0o700, parents=True, exist_ok=True)
            handle, name = tempfile.mkstemp(_SUFFIX, dir=self.directory)
            with open(handle, "wb") as file:
                file.write(self._seal(key, content) + content)
            os.replace(name, self._path(key))
            self._prune()
        except OSError:
            return False
        return True

    def _prune(self) -> None:
        found, total = [(path.stat(), path) for path in self.directory.glob(f"*{_SUFFIX}")], 0
        for status, path in sorted(found, key=lambda pair: -pair[0].st_mtime):
            if (total := total + status.st_size) > MOST_BYTES:
                path.unlink()


def default_directory() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpen"


@contextlib.contextmanager
def kept_by_default() -> Iterator[None]:
    """Within it, programs go to `default_directory` unless JAX's settings say otherwise."""
    token = _by_default.set(True)
    try:
        yield
    finally:
        _by_default.reset(token)


def program_store() -> Store | None:
    """It follows JAX's persistent cache, in a folder of that."""
    settings = jax.config.values
    named = settings["jax_compilation_cache_dir"]
    if not settings["jax_enable_compilation_cache"] or not _SOURCE or "://" in str(named):
        return None
    with contextlib.suppress(RuntimeError):  # There may be no home directory.
        if named or _by_default.get():
            return Store((Path(named).expanduser() if named else default_directory()) / "programs")
    return None


def runtime_code(key: bytes, make: Callable[[], bytes]) -> bytes:
    """Machine code that depends on no model. It is kept beside Python's bytecode, as Numba's is,
    or if that is read-only with the programs.
    """
    if not _SOURCE or not jax.config.values["jax_enable_compilation_cache"]:
        return make()
    beside = Store(Path(importlib.util.cache_from_source(__file__)).parent)
    stores = [store for store in (beside, program_store()) if store]
    for store in stores:
        if (found := store.read(key)) is not None:
            return found
    code = make()
    for store in stores:
        if store.write(key, code):
            break
    return code
