"""Find a point of the central path, for smoothed derivatives."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...linalg.vectors import Scalar, largest
from ...modelling.model import Form, Model
from ...results.optimality import KKT
from .iterate import Evaluation
from .settings import Settings
from .solver import PrimalDual


class CentralPath(PrimalDual):
    """Solves the log-barrier problem with the parameter `barrier`."""

    barrier: Scalar | float = 1.0

    def settings(self, dtype: np.dtype, tol: Scalar) -> Settings:
        return super().settings(dtype, tol)._replace(target_barrier=self.barrier)

    def _polishes(self, form: Form) -> bool:
        return False

    def _test(self, model: Model, at: Evaluation, restoring: Array) -> KKT:
        (_, _, y, z), sizes, kkt = at.iterate, at.sizes, at.kkt
        of_constraints = (at.point.constraints - self.barrier / y) / sizes.constraints
        of_bounds = at.bound_slacks - self.barrier / z
        of_bounds /= jnp.maximum(sizes.resolution[None], at.bound_slacks)
        off_centre = jnp.maximum(
            largest(jnp.where(at.paired.constraints, jnp.abs(of_constraints), 0)),
            largest(jnp.where(model.bounded, jnp.abs(of_bounds), 0)),
        )
        return KKT(
            kkt.stationarity, kkt.feasibility, jnp.where(restoring, kkt.complementarity, off_centre)
        )
