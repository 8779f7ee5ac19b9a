"""Run a measurement in a process of its own, or many on all cores."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax


def cores():
    return (
        sorted(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else list(range(os.cpu_count()))
    )


def setup():
    jax.config.update("jax_enable_x64", True)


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
