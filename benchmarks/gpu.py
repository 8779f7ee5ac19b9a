"""Compile each batch and its gradient for an H100, and count the kernels that it would launch.

    python benchmarks/gpu.py [--native | --run] [MODEL[=SIZE] ...]

No GPU is needed, only `pip install ".[gpu-compile]"`. The command fails on a host callback, on a
warning of slow constant folding, and on more launches than `MOST_LAUNCHES` allows.

With `--native`, the same for the kernels that `backend="native"` makes, which it also assembles.

With `--run` it needs a GPU. It then times both paths there, and fails unless their answers and
gradients agree with the CPU's.
"""

import collections
import contextlib
import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")

import jax
import jax.numpy as jnp
import models
import numpy as np
from harness.processes import isolated
from harness.report import figure, machine, options, print_records
from harness.timing import best_time
from jax.experimental import topologies

import jaxpen as jp
from jaxpen.lanes import cuda
from jaxpen.native.codegen.ptx import toolkit_file

SIZES = dict.fromkeys(("hs71", "arm", "gibbs", "ten_bar_truss", "curve_fit", "surrogate"), 65_536)
SIZES |= dict.fromkeys(("pendulum", "rollout", "portfolio", "cartpole=40", "power_flow=30"), 4096)
SIZES |= {"power_flow=118": 1024}
NATIVE = "hs71", "arm", "gibbs", "ten_bar_truss", "curve_fit"
# For a solve, and with its gradient.
MOST_LAUNCHES = {"arm": (200, 700), "cartpole=40": (500, 1200), "power_flow=30": (500, 1200)}
MOST_NATIVE_LAUNCHES, WARP = (10, 25), 32
# From NVIDIA's data sheet for the SXM5 board.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
_SOFTWARE = 'platform_name: "CUDA" dnn_version_info { major: 9 minor: 7 } '
_SOFTWARE += "runtime_version { major: 12 minor: 8 }"
_KERNEL = re.compile(r"[)\]}] (fusion|custom-call|copy|sort|cholesky|triangular-solve)\(")
_CONTROL = re.compile(r"[)\]}] (while|conditional|call)\(")
_CALLEES = re.compile(r"(?:body|condition|to_apply|_computations?)=(\{[^}]*\}|%[\w.-]+)")


def launches(module):
    """Kernels, library calls and copies in one pass through every loop, which is about one
    iteration. A loop of known length counts that many times.
    """
    lines, name = collections.defaultdict(list), None
    for line in module.splitlines():
        if header := re.match(r"(ENTRY )?(%[\w.-]+) .*\{$", line):
            name = "main" if header[1] else header[2]
        lines[name].append(line)

    def of(line):
        if not _CONTROL.search(line):
            return int(bool(_KERNEL.search(line)))
        turns = re.search(r"known_trip_count\W+n\W+(\d+)", line)
        callees = re.findall(r"%[\w.-]+", " ".join(_CALLEES.findall(line)))
        return int(turns[1] if turns else 1) * sum(sum(map(of, lines[name])) for name in callees)

    return sum(map(of, lines["main"]))


def _functions(name, backend):
    model = models.build(name)

    def value(rows):
        sol = jp.solve_batch(model.problem, model.x0, rows, backend=backend)
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(sol.x)), sol

    rows = model.draw(np.random.default_rng(0), SIZES.get(name, 4096))
    return rows, {"solve": value, "with gradient": jax.grad(value, has_aux=True)}


@contextlib.contextmanager
def _warnings_of_xla():
    """XLA writes them to the process's standard error."""
    saved, found = os.dup(2), []
    with tempfile.TemporaryFile("w+") as log:
        os.dup2(log.fileno(), 2)
        try:
            yield found
        finally:
            os.dup2(saved, 2)
            log.seek(0)
            found += log.readlines()


def _assembled(kernels):
    """The seconds that NVIDIA's assembler takes, as the driver would at the first launch."""
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        for text in kernels:
            Path(folder, "kernel.ptx").write_text(text)
            command = [toolkit_file("bin", "ptxas"), "-arch=sm_90", "kernel.ptx"]
            subprocess.run(command, cwd=folder, check=True)
    return time.perf_counter() - began


def _idle_share(name, rows):
    """Of a warp's steps, in which threads wait for its slowest."""
    steps = _functions(name, "auto")[1]["solve"](rows[:4096])[1].stats.evaluations.reshape(-1, WARP)
    return 1 - steps.mean() / steps.max(1).mean()


def compiled(name, backend):
    """A row of the table, and what is wrong."""
    facts = " ".join(f"{key}: {value}" for key, value in _H100.items())
    target = f"gpu_device_info {{ {facts} }} {_SOFTWARE}"
    board = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(board.devices[0])
    (rows, functions), faults, native = _functions(name, backend), [], backend == "native"
    record = {"model": name, "problems": f"{len(rows):,}"}
    limits = MOST_NATIVE_LAUNCHES if native else MOST_LAUNCHES.get(name, (np.inf, np.inf))
    warnings.filterwarnings("error", "On the GPU")
    for (label, function), most in zip(functions.items(), limits, strict=True):
        began, shape = (
            time.process_time(),
            jax.ShapeDtypeStruct(rows.shape, rows.dtype, sharding=there),
        )
        kernels, write = [], cuda.ptx_of
        with (
            mock.patch("jax.default_backend", lambda: "gpu"),
            mock.patch.object(
                cuda, "ptx_of", lambda *a, k=kernels, w=write: k.append(w(*a)) or k[-1]
            ),
            _warnings_of_xla() as printed,
        ):
            program = jax.jit(lambda rows, f=function: f(rows)[0]).lower(shape).compile()
        text, workspace = program.as_text(), program.memory_analysis().temp_size_in_bytes
        seconds, count = time.process_time() - began + _assembled(kernels), launches(text)
        record[f"{label}: launches, MB, s"] = f"{count}, {workspace / 1e6:.0f}, {seconds:.0f}"
        faults += ["a host callback"] * bool(re.search(r'target="[^"]*callback', text))
        if any("onstant folding" in line for line in printed):
            folded = [line.strip()[:200] for line in printed if line.lstrip().startswith("%")]
            faults.append(f"slow constant folding of {folded}")
        faults += ["too many launches"] * (count > most)
    return record | ({"idle in a warp": f"{_idle_share(name, rows):.0%}"} if native else {}), faults


def run(name, backend):
    """The same, on the default device."""
    (rows, functions), faults = _functions(name, backend), []
    record = {"model": name, "backend": backend, "problems": f"{len(rows):,}"}
    for label, function in functions.items():
        found, sol = jax.jit(function)(rows)
        seconds = best_time(jax.jit(function), rows, repeats=3)
        record[f"{label}, µs each"] = figure(1e6 * seconds / len(rows))
    with jax.default_device(jax.devices("cpu")[0]):
        expected = jax.jit(function)(rows[:256])[0]
    # A problem with several minima may round its way to another one.
    same = np.isclose(found[:256], expected, 1e-5, 1e-6 * np.abs(expected).max()).all(1)
    record |= {"solved": f"{np.mean(sol.success):.1%}", "as on the CPU": f"{same.mean():.1%}"}
    return record, faults + ["wrong answers"] * bool(
        np.mean(sol.success) < 0.999 or same.mean() < 0.95
    )


def main():
    chosen = options(__doc__, SIZES, "--native", "--run")
    print(machine())
    faults = []

    def records():
        backends = ["arrays"] * (not chosen.native) + ["native"] * (chosen.native or chosen.run)
        for name, backend in itertools.product(chosen.models, backends):
            if backend == "native" and name not in NATIVE:
                continue
            record, found = isolated(run if chosen.run else compiled, name, backend)
            faults.extend(f"{name}: {fault}" for fault in found)
            yield record

    print_records("On this device" if chosen.run else "Compiled for an H100", records())
    return "; ".join(faults) or 0


if __name__ == "__main__":
    sys.exit(main())
