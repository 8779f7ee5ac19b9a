"""Threads and the clock, on POSIX systems and on Windows. This is compiled; see `subset`."""

import mmap
import time

from ...jit.subset import Int64s, Record, call, stack_words
from ...jit.system import WINDOWS, c_address

SYSTEM = 0
"""The address of the one `System`, which is set when this module is compiled."""
MOST_THREADS = 256
MODE_WORDS = 16
"""Room for C's `fenv_t`."""
_NAP_MICROSECONDS, _FOR_EVER = 20, 2**32 - 1


class System(Record):
    windows: int
    start: int
    join: int
    own: int
    sleep: int
    clock: int
    fegetenv: int
    fesetenv: int
    close: int
    rate: int
    """These two are only for Windows."""
    monotonic: int
    advise: int
    huge_pages: int
    """These three are not. A fault for each small page slows a large solve."""


def this_system() -> System:
    fields = "start", "join", "own", "sleep", "clock"
    if WINDOWS:
        names = "CreateThread WaitForSingleObject GetCurrentThreadId Sleep QueryPerformanceCounter"
        more = {"close": c_address("CloseHandle"), "rate": c_address("QueryPerformanceFrequency")}
    else:
        names = "pthread_create pthread_join pthread_self usleep clock_gettime"
        more = {"monotonic": time.CLOCK_MONOTONIC, "advise": c_address("madvise")}
        more["huge_pages"] = getattr(mmap, "MADV_HUGEPAGE", 0)
    addresses = dict(zip(fields, map(c_address, names.split()), strict=True))
    addresses |= {name: c_address(name) for name in ("fegetenv", "fesetenv")}
    return System(windows=WINDOWS, **addresses, **more)


def start_thread(handle: Int64s, function: int, argument: int) -> bool:
    """Whether it has started."""
    system = System(SYSTEM)
    if system.windows:
        handle[0] = call(system.start, 0, 0, function, argument, 0, 0)
        return handle[0] != 0
    return call(system.start, handle, 0, function, argument) << 32 == 0


def join_thread(handle: int) -> None:
    system = System(SYSTEM)
    call(system.join, handle, _FOR_EVER if system.windows else 0)
    if system.windows:
        call(system.close, handle)


def copy_mode(mode: Int64s) -> None:
    """Read the floating-point mode. That of XLA's threads flushes subnormal numbers to zero."""
    call(System(SYSTEM).fegetenv, mode)


def set_mode(mode: Int64s) -> None:
    """Only on Linux does a new thread inherit it."""
    call(System(SYSTEM).fesetenv, mode)


def own_thread() -> int:
    """As `threading.get_ident` gives it."""
    system = System(SYSTEM)
    return call(system.own) & (_FOR_EVER if system.windows else -1)


def nap() -> None:
    """Windows counts in milliseconds, so there the thread only yields."""
    system = System(SYSTEM)
    call(system.sleep, 0 if system.windows else _NAP_MICROSECONDS)


def prefer_huge_pages(first: int, size: int) -> None:
    system = System(SYSTEM)
    if system.huge_pages:
        call(system.advise, first, size, system.huge_pages)


def seconds_since(origin: float, after: float) -> float:
    """The monotonic clock, less `origin`. `after` only says when it may be read."""
    system, read = System(SYSTEM), stack_words(2)
    if system.windows:
        call(system.clock, read)
        call(system.rate, read + 1)
        return float(read[0]) / float(read[1]) - origin
    call(system.clock, system.monotonic, read)
    return float(read[0]) - origin + 1e-9 * float(read[1])
