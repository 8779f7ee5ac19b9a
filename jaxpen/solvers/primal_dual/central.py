"""Find a point of the central path, for smoothed derivatives."""

import jax.numpy as jnp

from ...linalg.vectors import Scalar, largest
from ...modelling.model import Model
from ...results.optimality import KKT
from .iterate import Local, Phase
from .solver import PrimalDual
from .state import State


class CentralPath(PrimalDual):
    """Solves the log-barrier problem with the parameter `barrier`."""

    barrier: Scalar | float = 1.0

    def _barrier(
        self, model: Model, state: State, local: Local, phase: Phase, tol: Scalar
    ) -> Scalar:
        free = super()._barrier(model, state, local, phase, tol)
        return jnp.where(
            phase.restoring, free, jnp.maximum(free * (free > 2 * self.barrier), self.barrier)
        )

    def _test(self, model: Model, local: Local, phase: Phase) -> KKT:
        _, _, y, z = local.iterate
        sizes = local.sizes
        of_rows = jnp.where(local.has_slack, (local.point.rows - self.barrier / y) / sizes.rows, 0)
        of_bounds = jnp.where(
            model.bounded,
            (local.gaps - self.barrier / z) / jnp.maximum(sizes.resolution[None], local.gaps),
            0,
        )
        off_centre = jnp.maximum(largest(jnp.abs(of_rows)), largest(jnp.abs(of_bounds)))
        kkt = local.kkt
        return KKT(
            kkt.stationarity,
            kkt.feasibility,
            jnp.where(phase.restoring, kkt.complementarity, off_centre),
        )
