"""Measure time and memory."""

import platform
import time
from pathlib import Path

import jax
import numpy as np


def timed(function, *args):
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - began, result


def best_time(function, *args, repeats=5):
    """The least of several times, since noise only adds."""
    return min(timed(function, *args)[0] for _ in range(repeats))


def take_turns(runs, rounds=3):
    """The best time of each function. A slow spell of the machine falls on them all alike."""
    times = {label: [] for label in runs}
    for _ in range(rounds):
        for label, run in runs.items():
            times[label].append(timed(run)[0])
            # A quick run is repeated, as the first after another's finds the caches cold.
            times[label] += [timed(run)[0] for _ in range(min(int(0.2 / times[label][-1]), 20))]
    return {label: min(values) for label, values in times.items()}


def peak_megabytes():
    lines = (
        Path("/proc/self/status").read_text().splitlines() if platform.system() == "Linux" else []
    )
    return next((int(line.split()[1]) / 1e3 for line in lines if line.startswith("VmHWM")), np.nan)
