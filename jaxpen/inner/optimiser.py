"""Any Optax optimiser as the inner minimiser."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..control_flow import select, while_loop
from ..linalg.vectors import Scalar, Vector
from ..modelling.model import Model
from .base import AbstractMinimiser, Position, Progress, Sample, StageFunction

_HALVINGS = 30


class _Memory(NamedTuple):
    state: Any
    steps: Int[Array, ""]


class Optax(AbstractMinimiser):
    """An Optax optimiser, begun afresh at each stage, on the scaled stage function.

    Args:
        optimiser: a gradient transformation. Those that need `value_fn` get it.
        stage_steps: the most iterations in one stage.
    """

    optimiser: Any
    stage_steps: int = eqx.field(default=500, static=True)

    def __check_init__(self) -> None:
        if not (hasattr(self.optimiser, "init") and hasattr(self.optimiser, "update")):
            name = getattr(self.optimiser, "__name__", None)
            hint = f"Call it first, as in `Optax(optax.{name}(1e-2))`." if name else ""
            raise TypeError(
                f"`Optax` takes an optimiser with `init` and `update`, not a "
                f"{type(self.optimiser).__name__}. {hint}".strip()
            )

    def default_max_steps(self) -> int:
        return 40 * self.stage_steps

    def init(self, model: Model, key: Array) -> _Memory:
        return _Memory(
            self.optimiser.init(jnp.zeros(model.n, model.dtype)), jnp.zeros((), jnp.int32)
        )

    def step(self, function: StageFunction, at: Position, memory: _Memory) -> Progress:
        import optax  # Slow to import, and only needed here.

        model, point = function.model, at.point
        state, count = select(
            at.fresh, _Memory(self.optimiser.init(point.x), 0 * memory.steps), memory
        )
        gradient = function.free_gradient(point)

        def scaled(x: Vector) -> Scalar:
            return function.value(function.sample(model.clip(x))) / function.scale

        slope = gradient / function.scale
        update, new_state = optax.with_extra_args_support(self.optimiser).update(
            slope,
            state,
            point.x,
            value=function.value(point) / function.scale,
            grad=slope,
            value_fn=scaled,
        )
        new_state = jax.tree.map(
            lambda new, old: jnp.asarray(new, old.dtype), new_state, memory.state
        )

        # Optax knows nothing of barriers, so a step that crosses one is shortened.
        def shorten(carry: tuple) -> tuple[Sample, Array, Array]:
            tries = carry[2]
            sample = function.sample(
                model.clip(point.x + 0.5 ** tries.astype(model.dtype) * update)
            )
            return sample, jnp.isfinite(function.value(sample)), tries + 1

        here = Sample(point.x, point.objective, point.constraints)
        start = here, jnp.array(False), jnp.zeros((), jnp.int32)
        sample, usable, tries = while_loop(lambda c: ~c[1] & (c[2] < _HALVINGS), shorten, start)
        flat = function.is_flat(point, gradient)
        ended = ~usable | flat | (count + 1 >= self.stage_steps)
        return Progress(select(usable, sample, here), _Memory(new_state, count + 1), ended, tries)
