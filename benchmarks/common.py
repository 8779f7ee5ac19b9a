"""What the benchmark commands share."""

import argparse
import itertools
import multiprocessing
import os
import platform
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

PICTURES = Path(__file__).parent.parent / "docs" / "pictures"


def cores():
    return (
        sorted(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else list(range(os.cpu_count()))
    )


def setup():
    jax.config.update("jax_enable_x64", True)


def options(text, models, *flags):
    """The command line: some `models`, by default all, and switches."""
    parser = argparse.ArgumentParser(
        description=text, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="*", default=list(models))
    for flag in flags:
        parser.add_argument(flag, action="store_true")
    return parser.parse_args()


def machine():
    return (
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind}, {platform.machine()}"
    )


def compile_quickly():
    """For programs that run once and are not timed. Call it before JAX first computes."""
    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version__.startswith("0.10."):
        # Its older code generator is three times quicker, but less tried in loops that it merges.
        flags += [
            "--xla_cpu_use_fusion_emitters=false",
            "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0",
        ]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))


def _start_worker(chosen):
    if chosen and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, chosen)
    setup()


def _pool(workers, chosen=None):
    return ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), _start_worker, (chosen,)
    )


def isolated(function, *args, core_count=1):
    """Call `function` in a new process on so many cores, so that nothing is compiled or
    held yet.
    """
    # BLAS starts its threads on import, before the worker can keep to its cores.
    os.environ["OPENBLAS_NUM_THREADS"] = str(core_count)
    with _pool(1, cores()[:core_count]) as pool:
        return pool.submit(function, *args).result()


def in_parallel(function, jobs):
    """For work that is counted, not timed."""
    compile_quickly()
    # Host callbacks that run JAX code deadlock unless XLA has threads to spare.
    os.environ["PJRT_NPROC"] = os.environ["NPROC"] = "32"
    with _pool(len(cores())) as pool:
        return list(pool.map(function, jobs))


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


def draws(case, count):
    random = np.random.default_rng(0)
    return {name: random.uniform(*limits, count) for name, limits in case.ranges.items()}


def figure(value):
    """About three digits, with no exponent."""
    return f"{value:,.0f}" if value >= 30 else f"{value:.1f}" if value >= 3 else f"{value:.2f}"


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_records(title, records):
    """A table with a column for each key."""
    first = next(records := iter(records))
    print_table(title, list(first), (row.values() for row in itertools.chain([first], records)))
