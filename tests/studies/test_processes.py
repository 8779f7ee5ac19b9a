"""Sweeps that are killed, spread over devices, or spread over processes."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import close, flat

import jaxpen as jp

SCRIPT = Path(__file__).parents[1] / "data" / "sweep_process.py"


@pytest.fixture
def launch():
    processes = []

    def start(*arguments, devices=1):
        # A proxy setting would send the coordinator's loopback traffic elsewhere.
        environment = {
            name: value for name, value in os.environ.items() if "proxy" not in name.lower()
        }
        environment["JAX_NUM_CPU_DEVICES"] = str(devices)
        processes.append(
            subprocess.Popen([sys.executable, SCRIPT, *map(str, arguments)], env=environment)
        )
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def expected():
    from data import model

    study = jp.sweep(
        model.problem, model.x0, model.args, grid={"length": np.linspace(-1, 20, 53)}, block_size=8
    )
    close(study.solution.x["w"][3:], np.linspace(-1, 20, 53)[3:] / 4)
    return flat(study.solution)


@pytest.mark.slow
def test_a_killed_sweep_resumes(tmp_path, launch, expected):
    out, saved = tmp_path / "study.npz", tmp_path / "saved"
    process = launch(out, "dawdling", saved)
    while len(list(saved.glob("block-*"))) < 3:
        assert process.poll() is None
        time.sleep(0.05)
    process.kill()
    process.wait()
    finished = {path: path.stat().st_mtime_ns for path in saved.glob("block-*")}
    assert (len(finished), out.exists()) == (3, False)
    assert launch(out, "checkpoint", saved).wait(300) == 0
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    np.testing.assert_array_equal(flat(jp.load(out).solution), expected)


@pytest.mark.slow
def test_three_devices_and_shard_map(tmp_path, launch, expected):
    assert launch(tmp_path / "study.npz", "sharded", devices=3).wait(300) == 0
    np.testing.assert_array_equal(flat(jp.load(tmp_path / "study.npz").solution), expected)


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path, launch, expected):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    processes = [launch(tmp_path / f"{rank}.npz", "distributed", port, rank) for rank in range(2)]
    assert [process.wait(300) for process in processes] == [0, 0]
    for rank in range(2):
        np.testing.assert_array_equal(flat(jp.load(tmp_path / f"{rank}.npz").solution), expected)
