"""The lightest braced cantilever whose stresses stay within a limit, at any size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve

import jaxpen as jp

LIMIT, _LOAD, THINNEST, FIRST_AREA = 25.0, 100.0, 0.1, 15.0
# Cells along and across, by the number of bars.
SIZES = {10: (2, 1), 60: (12, 1), 252: (12, 5), 990: (22, 11)}
# The larger trusses have many local minima, about this far apart.
SAME_DESIGN = 1e-2


class Cantilever:
    """A grid of square cells with both diagonals, held on the left and loaded at a far corner."""

    def __init__(self, long, high):
        number = np.arange((long + 1) * (high + 1)).reshape(long + 1, high + 1)
        pairs = [
            (number[:-1], number[1:]),
            (number[1:, :-1], number[1:, 1:]),
            (number[:-1, :-1], number[1:, 1:]),
            (number[:-1, 1:], number[1:, :-1]),
        ]
        self.ends = np.hstack([[start.ravel(), end.ravel()] for start, end in pairs])
        spans = np.diff(np.stack(np.divmod(self.ends, high + 1), -1), axis=0)[0]
        self.lengths = np.linalg.norm(spans, axis=1)
        self.axes, self.held = spans / self.lengths[:, None], high + 1
        self.load = np.zeros((number.size - self.held, 2))
        self.load[-self.held, 1] = -_LOAD

    def stresses(self, moves):
        moves = jnp.pad(moves, ((self.held, 0), (0, 0)))
        return jnp.sum(self.axes * (moves[self.ends[1]] - moves[self.ends[0]]), 1) / self.lengths

    def strain(self):
        """The matrix that takes the nodes' moves to the bars' strains."""
        with jax.ensure_compile_time_eval():
            return jax.jacfwd(self.stresses)(self.load).reshape(len(self.lengths), -1)

    def _moves(self, areas):
        """As a structural code does it: one factorisation serves every derivative."""
        strain, volumes = self.strain(), areas * self.lengths
        factor = cho_factor(strain.T @ (jax.lax.stop_gradient(volumes)[:, None] * strain))
        moves = jax.lax.custom_linear_solve(
            lambda moves: (volumes * (strain @ moves)) @ strain,
            self.load.ravel(),
            lambda _, forces: cho_solve(factor, forces),
            symmetric=True,
        )
        return moves.reshape(self.load.shape)

    def _margins(self, moves):
        return LIMIT - self.stresses(moves), LIMIT + self.stresses(moves)

    def nested(self):
        """Prasad's form: the areas are the variables, and each evaluation analyses the truss."""
        problem = jp.Problem(
            lambda areas, _: self.lengths @ areas,
            lambda areas, _: self._margins(self._moves(areas)),
            lower=THINNEST,
        )
        return problem, np.full(len(self.lengths), FIRST_AREA), None

    def sparse(self):
        """The nodes' moves are variables too, and equilibrium is a constraint."""

        def imbalance(x, _):
            pulls = (x["areas"] * self.stresses(x["moves"]))[:, None] * self.axes
            nodes = jnp.zeros((self.held + len(self.load), 2))
            nodes = nodes.at[self.ends[1]].add(pulls).at[self.ends[0]].add(-pulls)
            return nodes[self.held :] - self.load

        problem = jp.Problem(
            lambda x, _: self.lengths @ x["areas"],
            lambda x, _: self._margins(x["moves"]),
            imbalance,
            lower={"areas": THINNEST, "moves": None},
        )
        areas = np.full(len(self.lengths), FIRST_AREA)
        return problem, {"areas": areas, "moves": np.asarray(self._moves(areas))}, None
