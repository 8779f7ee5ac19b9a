"""A coverage problem as NumPy functions, for the peers and for the check outside the solver."""

import jax
import jax.numpy as jnp
import numpy as np
from models import cutest

from jaxpen.modelling.tracing import model_at


class Hosted:
    """A problem's objective and rows as one vector, with two derivatives, on NumPy arrays."""

    def __init__(self, name, dtype):
        self.name, self.problem, x0 = name, *cutest.load(name)
        self.x0 = x0.astype(dtype)
        model, _ = model_at(self.problem, self.x0, None)
        self.bounds, self.n = np.asarray(model.bounds), model.n
        self.n_ineq, self.n_eq = model.form.ineq.size, model.form.eq.size

        def values(x):
            return jnp.append(model.objective(x), model.constraints(x))

        self._orders = [jax.jit(values), jax.jit(jax.jacfwd(values)), jax.jit(jax.hessian(values))]

    def derivative(self, order, x):
        return np.asarray(self._orders[order](np.asarray(x, self.x0.dtype)))
