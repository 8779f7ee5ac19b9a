"""The optimality conditions at a solution, as equations that can be differentiated.

The unknowns are `x` and the rows' multipliers `y`. An active row holds with equality and
an active bound holds its variable; the rest drop out. With `barrier`, every inequality
and bound instead keeps `multiplier * slack = barrier`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.pseudo_inverse import PseudoInverse
from ..linalg.saddle_point import Face, Joined
from ..linalg.vectors import Rows, Scalar, Vector
from ..modelling.model import Duals, Model
from .activity import Active
from .system import Linearised, Unknowns


class Results(NamedTuple):
    """What a solve returns, flat."""

    x: Vector
    objective: Scalar
    rows: Rows
    duals: Duals


class Values(NamedTuple):
    residuals: Unknowns
    """Their Jacobian in the unknowns is symmetric."""
    results: Results
    lagrangian: Scalar


def conditions(model: Model, at: Unknowns, active: Active, barrier: Scalar | None) -> Values:
    held = jnp.any(active.bounds, 0)
    # A held variable keeps its value, and takes its derivative from its bound.
    bound = jnp.sum(jnp.where(active.bounds, model.bounds, 0), 0)
    x = jnp.where(held, jax.lax.stop_gradient(at.x) + (bound - jax.lax.stop_gradient(bound)), at.x)
    y = jnp.where(active.rows, at.y, 0)

    def lagrangian(x: Vector) -> tuple[Scalar, tuple[Scalar, Rows]]:
        objective, (pull, rows) = model.objective(x), model.weighted_rows(x, y)
        return objective - pull, (objective, rows)

    (value, (objective, rows)), force = jax.value_and_grad(lagrangian, has_aux=True)(x)
    z, excess = jnp.where(active.bounds, model.inward * force[None], 0), rows
    if barrier is not None:
        pull = jnp.where(model.bounded, barrier / jnp.where(model.bounded, model.gaps(x), 1), 0)
        soft = model.is_ineq & active.rows
        force, z = force - pull[0] + pull[1], z + pull
        excess = rows - jnp.where(soft, barrier / jnp.where(soft, y, 1), 0)
    residuals = Unknowns(jnp.where(held, at.x, force), jnp.where(active.rows, -excess, -at.y))
    results = Results(x, objective, jnp.where(model.present(rows), rows, 0), Duals(y, z))
    return Values(residuals, results, value)


class Inverse:
    """From a change in the residuals to the least change in the unknowns that causes it."""

    def __init__(self, local: Linearised, y: Rows, active: Active, barrier: Scalar | None):
        model = local.model
        diagonal, compliance = jnp.zeros_like(local.lengths), jnp.zeros_like(y)
        if barrier is not None:
            gaps: Array = model.gaps(local.point.x)
            diagonal = jnp.sum(jnp.where(model.bounded, barrier / gaps**2, 0), 0)
            compliance = jnp.where(model.is_ineq & active.rows, barrier / y**2, 0)
        matrix = local.kkt_matrix(
            Face(jnp.any(active.bounds, 0), active.rows), diagonal, compliance
        )
        self._present, self._inverse = matrix.present, PseudoInverse(matrix)
        self.rank = self._inverse.rank

    def __call__(self, right: Joined) -> Joined:
        return jnp.where(self._present, self._inverse.solve(right), self._inverse.signs * right)
