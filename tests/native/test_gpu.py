"""A GPU's kernels, without a GPU: their IR runs on the CPU, and their PTX is assembled."""

import ctypes
import re
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from jaxpen.jaxprs import bind, evaluate, opened
from jaxpen.jit.library import Library, object_code
from jaxpen.jit.system import c_address
from jaxpen.lanes import Policy, Tuning, cuda, lanes_p, over_lanes
from jaxpen.lanes.routes import run_arrays
from jaxpen.native.codegen.ptx import ptx_of, toolkit_file
from jaxpen.native.codegen.threads import THREAD
from jaxpen.native.gpu import build_thread

PTXAS = toolkit_file("bin", "ptxas")
needs_toolkit = pytest.mark.skipif(PTXAS is None, reason="NVIDIA's wheel is only for Linux")
CASE = jp.problems.get("hs71")


def by_threads(call, operands):
    """The results of a call, and its thread. The C library stands in for libdevice."""
    thread = build_thread(call.task, call.lane_avals(list(map(jax.typeof, operands))), call.mapped)
    text = re.sub(r"declare double @__nv_.*", "", thread.text)
    text = re.sub(r"@__nv_(\w+)", lambda name: f"inttoptr (i64 {c_address(name[1])} to ptr)", text)
    library, batch = Library(object_code(text)), () if call.size is None else (call.size,)
    results = [np.full((*batch, *aval.shape), 77).astype(aval.dtype) for aval in call.task.avals]
    arrays = [*(np.array(operand, order="C") for operand in operands), *results]
    run = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * (1 + len(arrays)))(library.address(THREAD))
    for problem in range(call.count):
        run(problem, *(array.ctypes.data for array in arrays))
    return results, thread


def threads_of(function, *arguments):
    """Each call in the function must give the bits that it gives natively on the CPU."""
    threads = []

    def apply(eqn, operands):
        if eqn.primitive.name in ("jit", "custom_jvp_call"):
            jaxpr, constants = opened(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"])
            return evaluate(jaxpr, [*constants, *operands], apply)
        results = bind(eqn, *operands)
        if eqn.primitive is lanes_p:
            found, thread = by_threads(eqn.params["call"], operands)
            jax.tree.map(np.testing.assert_array_equal, found, results)
            threads.append(thread)
        return results

    jaxpr, constants = opened(jax.make_jaxpr(function)(*arguments))
    evaluate(jaxpr, [*constants, *arguments], apply)
    return threads


def assemble(ptx, folder):
    (folder / "kernel.ptx").write_text(ptx)
    subprocess.run([PTXAS, "-arch=sm_90", "kernel.ptx"], cwd=folder, check=True)
    assert (folder / "elf.o").stat().st_size > 1000


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_a_solve_its_history_and_its_gradient_have_the_cpus_bits(dtype):
    def total(products):
        args = {"product": products, "sum_squares": 40.0}
        options = {"in_axes": (None, {"product": 0, "sum_squares": None}), "backend": Tuning(1)}
        start = np.array(CASE.x0, dtype)
        found = jp.solve_batch(CASE.problem, start, args, **options, history=True, max_steps=30)
        return jnp.sum(found.x**3)

    # The last is infeasible.
    assert len(threads_of(jax.grad(total), np.array([20, 25, 30, 900], dtype))) >= 3


def every_kind(lane):
    x, index, flag, single = lane
    table = jnp.cumsum(jnp.tile(x, 7))
    values = [jnp.sin(1e7 * x), jnp.cos(x), jnp.exp(x), jnp.log1p(x), jnp.tanh(x), x ** x[0]]
    values += [jnp.arctan2(x, x[1]), jax.scipy.special.erf(x), jnp.round(x), table[index // 2]]
    return values, ~flag, 3 * index, single * x.astype(np.float32)


def test_every_kind_of_value_and_function(tmp_path):
    random = np.random.default_rng(0)
    lanes = random.random((5, 3)), np.int32([0, 9, 17, 30, 41]), np.arange(5) > 2, np.float32(1.5)
    policy, mapped = Policy(tuning=Tuning(1)), [True, True, True, False]
    (thread,) = threads_of(
        lambda *lane: over_lanes("all", every_kind, lane, mapped, 5, policy), *lanes
    )
    if PTXAS:
        assemble(ptx_of(thread.text, thread.parameters, 5), tmp_path)


def test_the_probe_passes_where_the_kernel_is_right():
    call, values = cuda.probe_call()
    found, _ = by_threads(call, [values])
    jax.tree.map(np.testing.assert_allclose, found, run_arrays(call, values))
    assert len(set(found[1])) > 5


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


@needs_toolkit
@pytest.mark.slow
def test_native_on_cuda_is_one_kernel_that_assembles(tmp_path):
    def solved(product, backend="native"):
        return jp.solve(CASE.problem, CASE.x0, CASE.args | {"product": product}, backend=backend).x

    text = for_cuda(jax.vmap(solved), np.ones(1000))
    assert text.count("xla.gpu.ptx") == 1 and "stablehlo.while" not in text
    assert "grid_x = 16 " in text
    ptx = re.search(r'kernel_data = "(.*?)", kernel_type', text)[1]
    assemble(re.sub(r"\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), ptx), tmp_path)
    assert "xla.gpu.ptx" not in for_cuda(lambda product: solved(product, "auto"), 25.0)


def test_what_has_no_kernel_says_so_and_runs_on_arrays(monkeypatch):
    def on_lanes(work):
        return lambda x: over_lanes("task", work, x, [True], len(x), Policy(insist=True))

    with pytest.warns(UserWarning, match="runs on arrays: it has .* bytes of working memory"):
        assert "xla.gpu.ptx" not in for_cuda(on_lanes(jnp.cumsum), np.ones((2, 7000)))
    # Here the probe finds a device, but one that cannot launch its kernel.
    monkeypatch.setattr(jax, "local_devices", lambda backend: jax.devices("cpu"))
    monkeypatch.setattr(cuda, "_fault", cuda._fault.__wrapped__)
    with pytest.warns(UserWarning, match="a trial of the kernels failed"):
        assert "xla.gpu.ptx" not in for_cuda(on_lanes(jnp.exp), np.ones(2))
