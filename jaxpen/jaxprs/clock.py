"""A clock that a lane can read. Native code reads it directly, and arrays call the host."""

from time import monotonic
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float

from ..control_flow import varying_like

Seconds = Float[Array, ""]

clock_p = core.Primitive("clock")


def seconds_since(origin: Seconds, after: Seconds) -> Seconds:
    """The time less `origin`, read once `after` is known.

    The subtraction is in double precision. So with an earlier reading as the origin, even a
    float32 result resolves microseconds.
    """
    return clock_p.bind(*varying_like((origin, after), (origin, after)))


def _read(origin: Any, after: Any) -> np.ndarray:
    origin = np.asarray(origin)
    return np.asarray(monotonic() - origin.astype(float), origin.dtype)


def _on_host(origin: Array, after: Array) -> Array:
    origin, after = jnp.broadcast_arrays(origin, after)
    result = jax.ShapeDtypeStruct(origin.shape, origin.dtype)
    return jax.pure_callback(_read, result, origin, after, vmap_method="broadcast_all")


def _lower(ctx: Any, *operands: Any) -> Any:
    if ctx.module_context.lowering_parameters.for_export:
        raise ValueError(
            "An exported program cannot read a clock. Use `max_steps` in place of `time_limit`."
        )
    return mlir.lower_fun(_on_host, multiple_results=False)(ctx, *operands)


clock_p.def_impl(_on_host)
clock_p.def_abstract_eval(lambda *operands: max(operands, key=lambda aval: aval.ndim))
batching.defbroadcasting(clock_p)
mlir.register_lowering(clock_p, _lower)
