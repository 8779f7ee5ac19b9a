"""The size of what Prasad's Hessian drops, at a solution, by dense derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space

from jaxpen import penalties
from jaxpen.modelling.tracing import model_at
from jaxpen.modelling.trees import flatten

# LVPF's first stage, in scaled units.
_R, _CUTOFF = 0.1, 0.05
# A limit this near, in scaled units, is active.
_ACTIVE = 1e-6


class Dropped:
    """Variables are scaled by their size, and each function by its change over that size."""

    def __init__(self, problem, sol, args):
        model, x = model_at(problem, sol.x, args)
        x = np.asarray(x)
        sizes = np.maximum(np.abs(x), np.median(np.abs(x[np.abs(x) > _ACTIVE])))

        def values(move):
            at = x + sizes * move
            return jnp.append(model.objective(at), model.rows(at))

        zero, self.count = np.zeros_like(x), model.form.ineq.size
        slopes = np.asarray(jax.jit(jax.jacfwd(values))(zero))
        scales = np.maximum(np.abs(slopes).max(1), 1e-300)
        self.jacobian = (slopes / scales[:, None])[1:]
        self.rows = (np.asarray(values(zero)) / scales)[1:]
        multipliers = flatten((sol.multipliers.ineq, sol.multipliers.eq), x.dtype)
        self.y = np.asarray(multipliers) * scales[1:] / scales[0]
        self.held = np.any(np.abs(x - np.asarray(model.bounds)) < _ACTIVE * sizes, 0)
        weighted = jax.jit(jax.hessian(lambda move, weights: weights @ (values(move) / scales)))
        self._hessian = lambda weight, y: np.asarray(weighted(zero, np.r_[weight, -y]))

    def on_the_tangent_space(self):
        """Its dimension, and the share of the Lagrangian's Hessian there that is dropped."""
        active = (self.rows < _ACTIVE) | (np.arange(len(self.rows)) >= self.count)
        basis = null_space(np.vstack([self.jacobian[active], np.eye(len(self.held))[self.held]]))
        dropped, whole = (basis.T @ self._hessian(weight, self.y) @ basis for weight in (0, 1))
        return basis.shape[1], _share(dropped, whole)

    def outside(self, shape):
        """The share of a first stage's Hessian, when the active inequalities are violated by as
        much as the cut-off. That is where a rule for A acts.
        """
        rows = self.rows[: self.count] - _CUTOFF
        penalty = penalties.LVPF(_CUTOFF, shape).fitted(rows)
        slope = jax.grad(lambda rows: _R * jnp.sum(penalty(rows)))
        pull, bend = jax.jvp(slope, (rows,), (np.ones_like(rows),))
        y = np.r_[-pull, self.y[self.count :]]
        stiffness = np.r_[bend, np.full(len(y) - self.count, 2 / _R)]
        stiff = self.jacobian.T @ (stiffness[:, None] * self.jacobian)
        return _share(self._hessian(0, y), self._hessian(1, y) + stiff)


def _share(part, whole):
    return np.linalg.norm(part) / max(np.linalg.norm(whole), 1e-300)
