"""Run a call as one kernel on a CUDA device, where the caller asks for native code."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import mlir

from ..jaxprs.task import Machine, Task
from ..native.codegen.ptx import KERNEL, THREADS, ptx_of
from ..native.gpu import build_thread
from ..native.ir.graph import Unsupported
from .routes import Call, Policy, run_arrays, run_on_accelerator

# XLA loads and launches PTX under this name. It promises no such interface, hence the probe.
_TARGET = "__gpu$xla.gpu.ptx"


def _launch(call: Call, avals: Sequence[Any]) -> dict[str, Any]:
    """The attributes of the custom call."""
    thread = build_thread(call.task, call.lane_avals(avals), call.mapped)
    sizes = {"grid_x": -(-call.count // THREADS), "block_x": THREADS, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
    text = ptx_of(thread.text, thread.parameters, call.count)
    attributes = {"name": KERNEL, "kernel_type": "ptx", "kernel_data": text}
    return attributes | {name: np.int32(size) for name, size in sizes.items()}


def probe_call() -> tuple[Call, np.ndarray]:
    """Lanes that end at different times, in more than one block; and their operand."""
    machine = Machine(
        lambda x: (x, jnp.int32(0)),
        lambda x, state: state[0][0] > 1,
        lambda x, state: (jnp.sin(state[0]) + state[0] / 2 - 1, state[1] + 1),
        lambda x, state: (*state, state[1] > 3),
    )
    values = np.linspace(0, 500, 6 * THREADS + 2, dtype=jnp.result_type(float)).reshape(-1, 2)
    task, _ = Task.of("probe", machine, jax.ShapeDtypeStruct((2,), values.dtype))
    return Call(task, (True,), len(values), Policy()), values


@functools.cache
def _fault() -> str:
    """Why kernels cannot be trusted on this machine's GPU. With none, nothing will run here."""
    try:
        device = jax.local_devices(backend="cuda")[0]
    except RuntimeError:
        return ""
    try:
        with jax.core.eval_context(), jax.default_device(device):
            call, values = probe_call()
            wanted = jax.jit(functools.partial(run_arrays, call))(values)
            kernel = jax.ffi.ffi_call(_TARGET, [jax.typeof(array) for array in wanted])
            found = jax.jit(functools.partial(kernel, **_launch(call, [jax.typeof(values)])))(
                values
            )
            same = all(np.allclose(*pair, 1e-4, 1e-4) for pair in zip(found, wanted, strict=True))
    except Exception as error:
        return f"a trial of the kernels failed with {type(error).__name__}: {error}"
    return "" if same else "a trial of the kernels gave a wrong result"


def lower(ctx: Any, *operands: Any, call: Call) -> Any:
    exported = ctx.module_context.lowering_parameters.for_export
    if call.policy.insist and call.count and not exported:
        try:
            if fault := _fault():
                raise Unsupported(fault)
            return jax.ffi.ffi_lowering(_TARGET)(ctx, *operands, **_launch(call, ctx.avals_in))
        except Unsupported as error:
            warnings.warn(
                f"On the GPU this {call.task.name} runs on arrays: {error}.", stacklevel=2
            )
    return mlir.lower_fun(run_on_accelerator)(ctx, *operands, call=call)
