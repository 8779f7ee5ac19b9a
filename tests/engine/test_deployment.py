"""What only a process of its own can show. XLA's optimiser is on here, as it is for users."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpen as jp

linux = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's process interfaces")
START = """
import os, sys, jax, numpy as np, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
"""
BATCH = """
import hashlib, jaxpen as jp
case = jp.problems.get("hs71")
args = {"product": np.linspace(25, 30, 20000), "sum_squares": np.full(20000, 40.0)}
sol = jp.solve_batch(case.problem, case.x0, args)
print(sol.success.all(), f"{sol.objective[0]:.6f}", hashlib.sha256(np.array(sol.x)).hexdigest())
"""


def output(program, **settings):
    environment = os.environ | {"XLA_FLAGS": ""} | settings
    result = subprocess.run(
        [sys.executable, "-c", START + program], capture_output=True, text=True, env=environment
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


@linux
@pytest.mark.slow
def test_any_cores_and_the_persistent_cache_give_the_same_answers(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    listen = "jax.monitoring.register_event_listener(lambda event, **_: print(event[-10:]))\n"
    one_core = "os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"
    first = output(BATCH, **cache)
    assert first[:2] == ["True", "17.014017"]
    again = output(listen + BATCH, **cache)
    assert "cache_hits" in again
    assert "che_misses" not in again
    assert again[-3:] == output(one_core + BATCH) == first


@pytest.mark.slow
def test_an_exported_batch_runs_without_jaxpen(tmp_path):
    problem = jp.Problem(lambda x, p: (x - p) ** 2, upper=1.0)
    exported = jax.export.export(jax.jit(lambda p: jp.solve_batch(problem, 0.0, p).x))(np.zeros(3))
    (path := tmp_path / "batch").write_bytes(exported.serialize())
    program = f"""
sys.modules["jaxpen"] = None
import jax.scipy.linalg; jax.scipy.linalg.cholesky(np.eye(2))  # Loads LAPACK.
loaded = jax.export.deserialize(bytearray(open({str(path)!r}, "rb").read()))
print(*loaded.call(np.array([-1, 0.5, 2])).round(6))
"""
    assert output(program) == ["-1.0", "0.5", "1.0"]


@linux
@pytest.mark.slow
def test_old_machine_code_is_unloaded_and_its_programs_still_run():
    program = """
import jaxpen as jp
from jaxpen.lanes import Policy, Tuning, over_lanes
from jaxpen.native.runtime import process
process._MOST_PROGRAMS = 8
def scaled(k):
    policy = Policy(tuning=Tuning(straight=True))
    return jax.jit(lambda x: over_lanes("scale", lambda x: k * x, x, [True], 4, policy))
first, mappings = scaled(0.5), []
first(np.ones(4))
for k in range(60):
    assert scaled(k + 1.0)(np.ones(4))[0] == k + 1
    mappings.append(len(open("/proc/self/maps").readlines()))
print(first(np.ones(4))[0], mappings[-1] - mappings[20])
"""
    value, growth = output(program)
    assert (value, int(growth) < 20) == ("0.5", True)


@pytest.mark.slow
def test_sharded_batches_and_a_failed_lane():
    """A lane of NaN must not reach the gradient of a closed-over value that the devices share."""
    program = """
import jaxpen as jp
def loss(p, shared):
    problem = jp.Problem(lambda x, p: (x - jnp.sin(shared) * p) ** 2, lambda x, p: 4 - shared * x)
    sol = jp.solve_batch(problem, 0.0, p)
    return jnp.where(sol.success, sol.x, 0) + jax.vmap(
        lambda p: jnp.where((one := jp.solve(problem, 0.0, p)).success, one.x, 0)
    )(p)
p = np.array([1.0, np.nan, 2.0, 9.0])
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("cases",))
cases = jax.P("cases")
mapped = jax.shard_map(loss, mesh=mesh, in_specs=(cases, jax.P()), out_specs=cases)
print(jax.jit(jax.grad(lambda shared: mapped(p, shared).sum()))(1.0))
print(*{route.path for route in jp.explain(mapped, p, jnp.ones(()))})
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((2,), ("cases",), (kind,))):
        spread = jax.device_put(p, jax.P("cases"))
        print(jax.jit(jax.grad(lambda shared, p: loss(p, shared).sum()))(1.0, spread))
"""
    by_map, path, *by_sharding = output(program, JAX_NUM_CPU_DEVICES="2")
    assert path in ("compiled", "interpreted")
    np.testing.assert_allclose(np.array([by_map, *by_sharding], float), 6 * np.cos(1) - 8, 1e-6)
