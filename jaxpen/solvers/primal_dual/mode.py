"""What the solver is doing. `transitions` has the table by which that changes."""

import enum

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ...control_flow import select
from ...linalg.vectors import Flag


class Phase(enum.IntEnum):
    optimality = 0
    """Barrier steps on the user's problem, with a filter line search."""
    restoration = 1
    """The same steps, on the squared violation."""
    mehrotra = 2
    """His steps on a convex programme, with no line search."""


class Trial(enum.IntEnum):
    """How the next trial point is treated."""

    searched = 0
    """The line search judges it."""
    forced = 1
    """It is accepted without a test."""
    first = 2
    """It begins a phase, and so takes new scales, slacks and multipliers."""


class Mode(eqx.Module):
    phase: Int[Array, ""]
    trial: Int[Array, ""]
    adaptive: Flag
    """Whether the adaptive rule chose the barrier, and not the monotone one."""
    cautious: Flag
    """Whether this is the second attempt, which keeps to the monotone rule."""
    warm: Flag | None
    """Whether the phase keeps the multipliers of a warm start. None if the solve has none."""
    programme: bool = eqx.field(static=True)
    """Whether the problem is linear or quadratic. Otherwise `mehrotra` is not compiled."""

    @classmethod
    def initial(cls, convex: Flag | None, warm: Flag | None) -> "Mode":
        """`convex` is None unless the problem is a programme."""
        phase = chosen(convex is not None and convex, Phase.mehrotra, Phase.optimality)
        return cls(
            phase,
            jnp.int32(Trial.first),
            jnp.array(False),
            jnp.array(False),
            warm,
            convex is not None,
        )

    @property
    def restoring(self) -> Flag:
        return self.phase == int(Phase.restoration)

    @property
    def mehrotra(self) -> Flag | bool:
        return self.programme and self.phase == int(Phase.mehrotra)

    @property
    def cold(self) -> Flag | bool:
        return self.warm is None or ~self.warm

    @property
    def first(self) -> Flag:
        return self.trial == int(Trial.first)

    @property
    def searched(self) -> Flag:
        return self.trial == int(Trial.searched)


def chosen(condition: Flag | bool, value: int, otherwise: Int[Array, ""] | int) -> Int[Array, ""]:
    """`where` for the members of an enumeration."""
    return select(
        condition, np.int32(value), otherwise if eqx.is_array(otherwise) else np.int32(otherwise)
    )
