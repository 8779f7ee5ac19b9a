"""Spread blocks of work over every core, device and process."""

import collections
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..lanes import usable_cores

Arrays = list[np.ndarray]


def _thread_count() -> int:
    """A block for each core or accelerator. Native calls that overlap share out the cores."""
    if jax.default_backend() != "cpu":
        return jax.local_device_count()
    return usable_cores()


def _run_here(work: Callable[[int], Arrays], numbers: list[int]) -> Iterator[Arrays]:
    threads, x64 = _thread_count(), jax.dtypes.canonicalize_dtype(float) == np.float64

    def on_device(number: int, device: jax.Device) -> Arrays:
        # JAX's settings belong to a thread, so the caller's are repeated here.
        with jax.enable_x64(x64), jax.default_device(device):
            return work(number)

    jobs = zip(numbers, itertools.cycle(jax.local_devices()), strict=False)
    # The first block goes alone, so that the program is compiled once.
    yield on_device(*next(jobs))
    pool = ThreadPoolExecutor(threads)
    try:
        running: collections.deque[Future] = collections.deque()
        for job in jobs:
            running.append(pool.submit(on_device, *job))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def run_blocks(work: Callable[[int], Arrays], count: int) -> Iterator[tuple[int, Arrays]]:
    """`work(number)` for each block, in order. Every process receives every block."""
    processes = jax.process_count()
    # In the last round a process with no block of its own repeats one, to join the exchange.
    numbers = [min(first + jax.process_index(), count - 1) for first in range(0, count, processes)]
    for first, arrays in zip(range(0, count, processes), _run_here(work, numbers), strict=True):
        if processes == 1:
            yield first, arrays
            continue
        shared = [
            multihost_utils.process_allgather(a) if a.size else np.stack([a] * processes)
            for a in arrays
        ]
        for process in range(min(processes, count - first)):
            yield first + process, [array[process] for array in shared]
