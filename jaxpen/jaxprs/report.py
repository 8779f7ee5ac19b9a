"""Rows of numbers that a lane sends to Python as it runs, on either path."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float

from ..control_flow import varying_like

Receiver = Callable[[int, list[float]], None]
"""Of a sender's number and a row."""
SILENT = -1
# A sender's number must be exact in float32.
_MOST_SENDERS = 2**24 - 1

report_p = core.Primitive("report")
_channels: list[tuple[Receiver, int]] = []
_rows: dict[int, list[float]] = {}
_senders = itertools.count()


def report(receiver: Receiver, sender: Float[Array, ""], row: list[Any]) -> Float[Array, ""]:
    """Returns the sender's number, which must reach a result or the row is never sent.

    A sender that is zero gets a new number, and one that is `SILENT` sends nothing.
    """
    if (channel := (receiver, len(row))) not in _channels:
        _channels.append(channel)
    values = jnp.stack([jnp.asarray(a, sender.dtype) for a in (_channels.index(channel), *row)])
    return report_p.bind(*varying_like((sender, values), (sender, values)))


def receive(value: float, sender: float) -> float:
    """One number of a row, which begins with its channel. Machine code calls this."""
    if sender != SILENT:
        number = int(sender) or 1 + next(_senders) % _MOST_SENDERS
        (row := _rows.setdefault(number, [])).append(value)
        receiver, length = _channels[int(row[0])]
        if len(row) > length:
            receiver(number, _rows.pop(number)[1:])
        return number
    return sender


def _receive_row(sender: Any, values: Any) -> np.ndarray:
    number = float(sender)
    for value in np.asarray(values).tolist():
        number = receive(value, number)
    return np.asarray(number, sender.dtype)


def _on_host(sender: Array, values: Array) -> Array:
    result = jax.ShapeDtypeStruct((), sender.dtype)
    return jax.pure_callback(_receive_row, result, sender, values, vmap_method="sequential")


report_p.def_impl(_on_host)
report_p.def_abstract_eval(lambda sender, values: sender)
batching.primitive_batchers[report_p] = lambda given, axes: (jax.vmap(_on_host, axes)(*given), 0)
mlir.register_lowering(report_p, mlir.lower_fun(_on_host, multiple_results=False))
