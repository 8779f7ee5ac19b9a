"""For a sum of squares: Levenberg and Marquardt's steps at first, and Newton's near the solution.

Gauss and Newton's matrix is positive, so its damped steps stay near the path of steepest descent.
But it converges slowly on large residuals, and shows no saddle. So the exact Hessian takes over
where the objective hardly falls, as in the hybrid of Madsen, Nielsen and Tingleff (2004).
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg import precision_of
from ...linalg.vectors import Flag, Scalar
from .iterate import Evaluation
from .settings import Settings
from .state import State


def marquardt_damping(settings: Settings, state: State) -> Scalar:
    """That of the step from an accepted trial. It rises if the search had to shorten the last."""
    (growth, fall), damping = settings.fit_factors, state.damping
    raised = jnp.maximum(growth * damping, precision_of(damping.dtype).least_shift)
    lowered = jnp.where(state.near, 0, damping / fall)  # type: ignore[arg-type]
    damping = jnp.select([state.fraction == 1, state.fraction > 0], [lowered, raised], damping)
    starting = state.mode.first & state.mode.cold & (state.report.stages == 0)
    return jnp.where(starting, settings.fit_damping, damping)


def is_near(settings: Settings, state: State, at: Evaluation, idle: Int[Array, ""]) -> Flag:
    """Whether the next trial takes the exact Hessian. A residual that vanishes is never slow."""
    change = jnp.abs(at.point.objective - state.report.objective)
    slow = (change <= settings.fit_slow * at.point.objective) & (state.fraction == 1)
    return slow | ((idle > 0) & (at.kkt.error <= settings.tol)) | state.mode.restoring
