"""The cores and the memory that this process may use, within any container's quotas."""

import contextlib
import functools
import gc
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def usable_cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(own, quotas()[0]))


def usable_memory() -> float:
    """In bytes; infinite where the system does not say."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), quotas()[1])
    return math.inf


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Tracing makes many small objects that last, and Python's collector would search them again
    and again.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@functools.cache
def quotas(root: Path = Path("/")) -> tuple[float, float]:
    """The cores and the bytes that Linux's control groups allow, in either of their versions."""
    cores = memory = math.inf
    for folder in _groups(root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            match [number for name in names for number in _limits(folder / name)]:
                case [quota, period] if period < math.inf:
                    cores = min(cores, quota / period)
        for name in ("memory.max", "memory.limit_in_bytes"):
            memory = min([memory, *_limits(folder / name)])
    return cores, memory


def _groups(root: Path) -> Iterator[Path]:
    """The process's groups and all above them. A container sees only the top one of these."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        match line.split(":", 2):
            case [_, controllers, group]:
                own = PurePosixPath(group.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / up for up in (own, *own.parents))


def _limits(path: Path) -> list[float]:
    """`max` and -1 mean that there is none."""
    return [(word.isdecimal() and float(word)) or math.inf for word in _text(path).split()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except (OSError, ValueError):
        return ""
