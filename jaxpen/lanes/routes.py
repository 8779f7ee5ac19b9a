"""Choose between native code and arrays, when a call is compiled for the CPU."""

import dataclasses
import functools
import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array

from ..control_flow import varying_axes
from ..jaxprs.task import Task
from ..native.ir.graph import Unsupported
from ..native.program import Program, Tuning, build, link
from ..native.runtime.process import TARGET
from . import arrays
from .fusible import fusible
from .programs import program_for

_LOG = logging.getLogger("jaxpen")
# From so many problems on, a batch that falls back to arrays says so.
_LARGE = 256


@dataclasses.dataclass(frozen=True)
class Policy:
    block: int | None = None
    """How many lanes the array path runs together; None for all."""
    avoid: str = ""
    """If not empty, why to keep to arrays."""
    insist: bool = False
    """Whether a task that cannot run natively is an error."""
    tuning: Tuning = Tuning()
    method: str = ""
    """What the caller calls its way of doing the task."""
    warned: set[str] = dataclasses.field(default_factory=set, compare=False)
    """The reasons for a slow path that have been given, for a solve or for its derivatives."""


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    task: Task
    mapped: tuple[bool, ...]
    size: int | None
    policy: Policy

    @property
    def count(self) -> int:
        return 1 if self.size is None else self.size

    def lane_avals(self, avals: Sequence[Any]) -> list:
        """From the types of the operands to those of one lane's."""
        pairs = zip(avals, self.mapped, strict=True)
        return [core.mapped_aval(self.count, 0, aval) if own else aval for aval, own in pairs]

    def in_blocks_of(self, block: int | None) -> "Call":
        return dataclasses.replace(self, policy=dataclasses.replace(self.policy, block=block))

    def __repr__(self) -> str:
        return f"{self.task.name}[{self.size or 1}]"


class _Path(NamedTuple):
    task: str
    """"solve" or "derivative"."""
    problems: int
    path: str
    """"compiled" or "interpreted", which are native, or "arrays"."""
    lanes: int
    """How many problems run together."""
    operations: int
    """The scalar operations of a native program."""
    reason: str
    """Why it runs on arrays."""


class Route(_Path):
    """How one part of a computation runs on the CPU."""

    method: str = ""
    """For a solve: "linear programme", "quadratic programme" or "general". It is no part of the
    tuple, whose length is released."""
    rolled: bool = False
    """Whether a native program works on whole vectors of one problem at a time."""

    def __str__(self) -> str:
        where = "in vectors" if self.rolled else f"on {self.lanes} lane(s)"
        detail = self.reason or f"{self.operations:,} operations {where}"
        method = f", {self.method}" * bool(self.method)
        return f"{self.task} of {self.problems:,} problem(s){method}: {self.path} ({detail})"

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, method={self.method!r}, rolled={self.rolled})"


def run_arrays(call: Call, *operands: Array, rewrite: Callable = lambda function: function) -> list:
    if call.size is None:
        return rewrite(functools.partial(arrays.run_one, call.task))(*operands)
    return arrays.run_many(call.task, call.mapped, call.size, call.policy.block, rewrite, *operands)


def run_on_accelerator(*operands: Array, call: Call) -> list:
    # The rewritten loops would not type-check inside `shard_map`.
    return run_arrays(call, *operands, **{} if varying_axes(operands) else {"rewrite": fusible})


@functools.cache
def _fault() -> str:
    """Why native code cannot run in this process, if it cannot."""
    if sys.byteorder != "little":
        return "the native back end needs a little-endian processor"
    try:
        # The handler reads XLA's structures by their offsets, so a trial must come out right.
        # Before XLA has started, a refusal of the handler would be put off, and then break it.
        cpu = jax.local_devices(backend="cpu")[0]
        value = np.arange(3, dtype=jax.dtypes.canonicalize_dtype(float))
        task, _ = Task.of("probe", lambda x: 2 * x + 1, jax.ShapeDtypeStruct((3,), value.dtype))
        code = link(build(task, task.avals, [False], 1, Tuning())).code
        result = jax.ShapeDtypeStruct((3,), value.dtype)
        with jax.core.eval_context(), jax.default_device(cpu):
            found = (
                jax.jit(jax.ffi.ffi_call(TARGET, result)).lower(code, value).compile()(code, value)
            )
        if np.array_equal(found, 2 * value + 1):
            return ""
        fault = "its trial gave a wrong result"
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
    warnings.warn(f"jaxpen's native back end is off, so solves are slower: {fault}", stacklevel=2)
    return f"the native back end is off: {fault}"


def choose(call: Call, avals: Sequence[Any]) -> tuple[Route, Program | None]:
    route, program = _choose(call, avals)
    route.method, route.rolled = call.policy.method, program is not None and program.rolled
    return route, program


def _choose(call: Call, avals: Sequence[Any]) -> tuple[Route, Program | None]:
    size = call.count
    try:
        if reason := call.policy.avoid or ("" if size else "it is empty") or _fault():
            raise Unsupported(reason)
        program = program_for(
            call.task, call.lane_avals(avals), call.mapped, size, call.policy.tuning
        )
    except Unsupported as error:
        if call.policy.insist and size:
            raise ValueError(f"This {call.task.name} cannot run natively: {error}.") from None
        return Route(
            call.task.name, size, "arrays", min(call.policy.block or size, size), 0, str(error)
        ), None
    path = "compiled" if program.straight else "interpreted"
    return Route(call.task.name, size, path, program.width, program.operations, ""), program


def _warn_if_slow(call: Call, route: Route) -> None:
    policy = call.policy
    if (
        route.reason
        and not policy.avoid
        and call.count >= _LARGE
        and route.reason not in policy.warned
    ):
        policy.warned.add(route.reason)
        warnings.warn(
            f"A batch of {call.count:,} runs on arrays, often ten times more slowly than machine "
            f'code, because {route.reason}. Pass `backend="arrays"` to accept that.',
            stacklevel=2,
        )


def lower(ctx: Any, *operands: Any, call: Call) -> Any:
    program = None
    # An exported program must run in a process without jaxpen.
    if not ctx.module_context.lowering_parameters.for_export:
        route, program = choose(call, ctx.avals_in)
        _LOG.info("%s", route)
        _warn_if_slow(call, route)
    if program is None:
        return mlir.lower_fun(functools.partial(run_arrays, call))(ctx, *operands)
    code = jax.core.ShapedArray(program.code.shape, np.int32)
    return jax.ffi.ffi_lowering(TARGET)(
        ctx.replace(avals_in=[code, *ctx.avals_in]), mlir.ir_constant(program.code), *operands
    )
