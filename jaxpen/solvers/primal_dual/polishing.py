"""Polishing: finish on the active face (Stellato and others 2020, section 4).

Near a weakly active constraint the barrier leaves `x` off by the root of the tolerance. So the
solver guesses the active set, and takes Newton's step with those constraints as equalities. If
that would break a sign, the guess is corrected. The result is kept only if it passes the test of
success, and then it is the better point, since its complementarity is exact.

Each round is a step of the solver, and uses the same evaluation and the same factorisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg import Factor
from ...linalg.saddle_point import Accuracy, Face, Regularised, SaddlePoint, curvature_scale
from ...linalg.vectors import Rows, Vector, largest
from ...modelling.model import Model
from ...native.loops import select, when
from ...results.optimality import leverage
from .iterate import Evaluation, Flag, Iterate, Pairs
from .kkt_system import Newton
from .settings import Settings


class Polish(NamedTuple):
    rounds: Int[Array, ""]
    """How many are left; zero unless the solver is polishing, and -1 once it has succeeded."""
    guess: Pairs
    """True for the active inequalities and bounds."""
    exact: Flag
    """Whether the trial point is on that face, to the tolerance."""

    @classmethod
    def unused(cls, model: Model) -> "Polish":
        guess = Pairs(jnp.zeros(model.m, bool), jnp.zeros((2, model.n), bool))
        return cls(jnp.zeros((), jnp.int32), guess, jnp.array(False))

    @property
    def active(self) -> Flag:
        return self.rounds > 0

    @property
    def kept(self) -> Flag:
        return self.rounds < 0


def first_guess(settings: Settings, at: Evaluation, affine: Newton) -> Polish:
    """Active where the affine step lowers the slack by a larger share than the multiplier.

    This is Tapia's indicator (El-Bakry, Tapia and Zhang 1994), which holds in any units.
    """
    guess = jax.tree.map(lambda pair, a, b: pair & (a < b), at.paired, affine.primal, affine.dual)
    # That step also estimates the error, but where nothing bends it may only wander in a flat
    # valley. There the slacks of the active constraints show the error.
    per_length = 1 / at.sizes.resolution
    move = jnp.where(at.hessian.diagonal() != 0, jnp.abs(affine.step.x) * per_length, 0)
    slacks = Pairs(at.iterate.slack * (1 / at.row_sizes), at.bound_slacks * per_length[None])
    slack = jax.tree.map(lambda active, share: jnp.where(active, share, 0), guess, slacks).largest()
    return Polish(
        jnp.zeros((), jnp.int32), guess, jnp.maximum(largest(move), slack) <= settings.tol
    )


class FaceSystem:
    """Newton's equations on the guessed face. They stand in for the barrier's while polishing."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        at: Evaluation,
        polish: Polish,
        weights: Rows,
        diagonal: Vector,
    ):
        """`weights` and `diagonal` are those of the barrier's condensed matrix."""
        self._model, self._at, self._guess = model, at, polish.guess
        jacobian, guess = at.point.jacobian, polish.guess
        face = Face(jnp.any(guess.bounds, 0) | model.fixed, guess.constraints | ~model.is_ineq)
        accuracy = Accuracy.of(model.dtype)._replace(steps=settings.polish_solves)

        def on_face() -> Regularised:
            scale = curvature_scale(at.hessian, at.sizes.force / at.lengths)
            return Regularised.of(jacobian, face, scale, accuracy)

        zeros = jnp.zeros(model.n + model.m, model.dtype)
        self.regularised = when(
            polish.active, on_face, Regularised(weights, diagonal, zeros, zeros)
        )
        self._matrix = SaddlePoint(at.hessian, jacobian, face, self.regularised, accuracy)

    def solve(self, factor: Factor) -> Iterate:
        """The step. Its slack is the change in each constraint."""
        model, at, matrix, (x, _, y, z) = self._model, self._at, self._matrix, self._at.iterate
        (rows, jacobian), (held, active) = at.point[3:], matrix.face
        to_bounds = jnp.sum(jnp.where(self._guess.bounds, model.bounds - x[None], 0), 0)
        kept = jnp.where(active, y, 0)
        gradient = at.point.gradient + at.hessian.times(to_bounds) - jacobian.transpose_times(kept)
        # Aiming a rounding error inside makes the answer feasible as computed.
        rows = (
            rows + jacobian.times(to_bounds) - jnp.where(model.is_ineq, model.eps * at.row_sizes, 0)
        )
        dx, dy = jnp.split(matrix.solve(factor, jnp.append(-gradient, rows)), [model.n])
        gradient += at.hessian.times(dx) - jacobian.transpose_times(dy)
        dz = jnp.where(self._guess.bounds, model.inward * gradient[None], 0) - z
        dx = jnp.where(held, to_bounds, dx)
        return Iterate(dx, jacobian.times(dx), jnp.where(active, dy, -y), dz)


def next_round(
    model: Model, settings: Settings, at: Evaluation, polish: Polish, step: Iterate
) -> tuple[Polish, Iterate]:
    """The step if it keeps every sign, and else a corrected guess and no step."""
    (x, _, y, z), sizes, guess = at.iterate, at.sizes, polish.guess
    # What must stay positive, as a share of its size: an active pair's multiplier, or the slack.
    of_multipliers = Pairs(leverage(at.point, sizes), 1 / sizes.force[None])
    of_slacks = Pairs(1 / sizes.limits, 1 / sizes.resolution[None])

    def shares(multipliers: Pairs, slacks: Pairs) -> Pairs:
        return jax.tree.map(
            lambda active, a, per_a, b, per_b: jnp.where(active, a * per_a, b * per_b),
            *(guess, multipliers, of_multipliers, slacks, of_slacks),
        )

    def reach(paired: Array, now: Array, change: Array) -> Array:
        """The reciprocal of the share of the step at which a sign breaks; zero if it holds."""
        broken = paired & (now + change < -settings.polish_margin * settings.tol)
        return jnp.where(broken, -change / jnp.maximum(now, model.eps), 0)

    now = shares(Pairs(y, z), Pairs(at.point.rows, model.gaps(x)))
    change = shares(Pairs(step.y, step.z), Pairs(step.slack, model.inward * step.x[None]))
    rates = jax.tree.map(reach, at.paired, now, change)
    wrong = rates.largest() > 0
    # As in a ratio test, those that break first are to blame.
    least = settings.polish_blame * rates.largest()
    guess = jax.tree.map(lambda active, rate: active ^ (rate > least), guess, rates)
    step = step._replace(
        y=jnp.where(model.is_ineq, jnp.maximum(step.y, -y), step.y), z=jnp.maximum(step.z, -z)
    )
    zero = jax.tree.map(jnp.zeros_like, step)
    return Polish(polish.rounds - 1, guess, ~wrong), select(wrong, zero, step)
