"""Polishing: finish on the active face (Stellato and others 2020, section 4).

Near a weakly active constraint the barrier leaves `x` off by the root of the tolerance. So the
solver guesses the active set, and takes Newton's step with those constraints as equalities. If
that would break a sign, the guess is corrected. The result is kept only if it passes the test of
success, and then it is the better point, since its complementarity is exact.

Each round is a step of the solver, with the same evaluation and the same factorisation. The guess
is in the iterate: an inequality or a bound is active if its multiplier is not zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...control_flow import select, when
from ...linalg import Factor
from ...linalg.saddle_point import Accuracy, Face, Regularised, SaddlePoint, curvature_scale
from ...linalg.vectors import Flag, Rows, Vector, largest
from ...modelling.model import Model
from ...results.sizes import shares_per_multiplier
from .iterate import Evaluation, Iterate, Pairs
from .kkt_system import Newton
from .settings import Settings


class Polish(NamedTuple):
    rounds: Int[Array, ""]
    """How many are left; zero unless the solver is polishing."""
    on_face: Flag
    """Whether the next trial point is Newton's on a face whose signs all hold."""
    solved: Flag
    """Whether the point that it began from was a solution."""

    @classmethod
    def unused(cls) -> "Polish":
        return cls(jnp.zeros((), jnp.int32), jnp.array(False), jnp.array(False))

    @property
    def active(self) -> Flag:
        return self.rounds > 0


def first_guess(settings: Settings, at: Evaluation, affine: Newton) -> tuple[Iterate, Flag]:
    """The step that drops the inactive multipliers, and whether `x` is far enough off to polish.

    A pair is active if the affine step lowers its slack by a larger share than its multiplier.
    This is Tapia's indicator (El-Bakry, Tapia and Zhang 1994), which holds in any units.
    """
    (x, slack, y, z), per_length = at.iterate, 1 / at.sizes.resolution
    guess = jax.tree.map(lambda pair, a, b: pair & (a < b), at.paired, affine.primal, affine.dual)
    # That step also estimates the error, but where nothing bends it may only wander in a flat
    # valley. There the slacks of the active constraints show the error.
    move = jnp.where(at.hessian.diagonal() != 0, jnp.abs(affine.step.x) * per_length, 0)
    slacks = Pairs(slack * (1 / at.constraint_sizes), at.bound_slacks * per_length[None])
    gap = jax.tree.map(lambda active, share: jnp.where(active, share, 0), guess, slacks).largest()
    dy = jnp.where(at.paired.constraints & ~guess.constraints, -y, 0)
    step = Iterate(jnp.zeros_like(x), jnp.zeros_like(y), dy, jnp.where(guess.bounds, 0, -z))
    return step, jnp.maximum(largest(move), gap) > settings.polish_above * settings.tol


class FaceSystem:
    """Newton's equations on the guessed face. They stand in for the barrier's while polishing."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        at: Evaluation,
        polishing: Flag,
        weights: Rows,
        diagonal: Vector,
    ):
        """`weights` and `diagonal` are those of the barrier's condensed matrix."""
        self._model, self._settings, self._at = model, settings, at
        jacobian, (_, _, y, z) = at.point.jacobian, at.iterate
        self._guess = Pairs(model.is_ineq & (y > 0), z > 0)
        face = Face(jnp.any(z > 0, 0) | model.fixed, (y > 0) | ~model.is_ineq)
        accuracy = Accuracy.of(model.dtype)._replace(steps=settings.polish_solves)

        def on_face() -> Regularised:
            scale = curvature_scale(at.hessian, at.sizes.gradient_terms / at.lengths)
            return Regularised.of(jacobian, face, scale, accuracy)

        zeros = jnp.zeros(model.n + model.m, model.dtype)
        self.regularised = when(polishing, on_face, Regularised(weights, diagonal, zeros, zeros))
        self._matrix = SaddlePoint(at.hessian, jacobian, face, self.regularised, accuracy)

    def solve(self, factor: Factor, again: Flag) -> tuple[Iterate, Flag]:
        """Newton's step and True if it keeps every sign; else the step to a corrected guess.

        One step solves a programme's face. If it takes one `again`, the face's equations conflict,
        and the step is a ray. The first sign that breaks anywhere along it is then to blame.
        """
        model, (_, _, y, z) = self._model, self._at.iterate
        step = self._newton(factor)
        ray = again & (model.matrices is not None)
        reach = jnp.where(ray, model.eps**-0.5, 1).astype(y.dtype)
        rates = self._breaking_rates(jax.tree.map(lambda part: reach * part, step))
        # As in a ratio test, the signs that break first are to blame.
        share = jnp.where(ray, 1 - model.eps**0.5, self._settings.polish_blame).astype(y.dtype)
        least, tiny = share * rates.largest(), float(jnp.finfo(y.dtype).tiny) ** 0.5
        flips = jax.tree.map(
            lambda rate, dual: jnp.where(rate > least, jnp.where(dual > 0, -dual, tiny), 0),
            *(rates, Pairs(y, z)),
        )
        dy = jnp.where(model.is_ineq, jnp.maximum(step.y, -y), step.y)
        right, still = least == 0, jnp.zeros_like(y)
        newton = Iterate(step.x, still, dy, jnp.maximum(step.z, -z))
        return select(right, newton, Iterate(jnp.zeros_like(step.x), still, *flips)), right

    def _newton(self, factor: Factor) -> Iterate:
        """Its slack is the change in each constraint."""
        model, at, matrix, (x, _, y, z) = self._model, self._at, self._matrix, self._at.iterate
        (constraints, jacobian), held = at.point[3:], matrix.face.held
        to_bounds = jnp.sum(jnp.where(self._guess.bounds, model.bounds - x[None], 0), 0)
        gradient = at.point.gradient + at.hessian.times(to_bounds) - jacobian.transpose_times(y)
        # Aiming a rounding error inside makes the answer feasible as computed.
        constraints += jacobian.times(to_bounds) - jnp.where(
            model.is_ineq, model.eps * at.constraint_sizes, 0
        )
        dx, dy = jnp.split(matrix.solve(factor, jnp.append(-gradient, constraints)), [model.n])
        gradient += at.hessian.times(dx) - jacobian.transpose_times(dy)
        dz = jnp.where(self._guess.bounds, model.inward * gradient[None], 0) - z
        dx = jnp.where(held, to_bounds, dx)
        return Iterate(dx, jacobian.times(dx), dy, dz)

    def _breaking_rates(self, step: Iterate) -> Pairs:
        """The reciprocal of the share of the step at which each sign breaks; zero if it holds."""
        model, at, margin = self._model, self._at, self._settings.polish_margin * self._settings.tol
        (x, _, y, z), sizes = at.iterate, at.sizes
        # What must stay positive, as a share of its size: the multiplier if active, else the slack.
        of_multipliers = Pairs(
            shares_per_multiplier(at.point, sizes), 1 / sizes.gradient_terms[None]
        )
        of_slacks = Pairs(1 / sizes.limits, 1 / sizes.resolution[None])

        def shares(multipliers: Pairs, slacks: Pairs) -> Pairs:
            return jax.tree.map(
                lambda active, a, per_a, b, per_b: jnp.where(active, a * per_a, b * per_b),
                *(self._guess, multipliers, of_multipliers, slacks, of_slacks),
            )

        def rate(paired: Array, now: Array, change: Array) -> Array:
            broken = paired & (now + change < -margin)
            return jnp.where(broken, -change / jnp.maximum(now, model.eps), 0)

        now = shares(Pairs(y, z), Pairs(at.point.constraints, model.bound_slacks(x)))
        change = shares(Pairs(step.y, step.z), Pairs(step.slack, model.inward * step.x[None]))
        return jax.tree.map(rate, at.paired, now, change)
