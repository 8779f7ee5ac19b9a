"""Find the patterns of a form's derivatives, and plan to compute and factorise them.

Patterns come from the jaxprs of the derivatives themselves, so custom rules count, and they hold
at every point and for every `args`.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.matrices import Sparse, take
from ..linalg.patterns import Indices, Pattern, colour
from ..linalg.sparse import Elimination
from ..linalg.vectors import Vector
from ..native.dependence import dependences
from .kinks import KinkSmoothing
from .model import Form, Model, Parameters

MOST_DERIVATIVES = 30_000_000
"""The entries of a sparse Jacobian or Hessian."""
# Below this size, dense matrices are as quick.
_FEWEST_VARIABLES = 24
# A sparse multiplication costs so many dense ones.
_OVERHEAD = 4
# Where the factor is dense, the derivatives stay sparse if at most this share of them is filled.
_THIN = 0.05


class Curvature(enum.Enum):
    """Which Hessian goes with the Jacobian."""

    NONE = enum.auto()
    OBJECTIVE = enum.auto()
    LAGRANGIAN = enum.auto()


@dataclasses.dataclass(frozen=True, eq=False)
class Compression:
    """One product for each colour gives both matrices, but for the Jacobian's long rows."""

    jacobian: Pattern
    hessian: Pattern
    elimination: Elimination
    colours: Indices

    @classmethod
    def of(cls, jacobian: Pattern, hessian: Pattern, elimination: Elimination) -> "Compression":
        # A long row of the Hessian is read from its column instead, which has a colour to itself.
        alone = hessian.long_rows
        rows = [
            jacobian.matrix(~jacobian.long_rows[jacobian.rows]),
            hessian.matrix(~alone[hessian.rows]),
        ]
        colours = colour((rows[0].T @ rows[0] + rows[1].T @ rows[1]).tocsr())
        colours[alone] = np.max(colours[~alone], initial=-1) + 1 + np.arange(alone.sum())
        return cls(jacobian, hessian, elimination, colours)

    def seeds(self, dtype: np.dtype) -> Float[Array, "colours n"]:
        colours = jnp.asarray(self.colours, jnp.int32)
        return (
            jnp.arange(self.colours.max() + 1, dtype=jnp.int32)[:, None] == colours[None]
        ).astype(dtype)

    def read_jacobian(
        self, products: Float[Array, "colours m"], long: Float[Array, "k n"]
    ) -> Sparse:
        """From its products with the seeds, and its long rows."""
        pattern, (m, n) = self.jacobian, self.jacobian.shape
        in_long = (
            products.size + (np.cumsum(pattern.long_rows) - 1)[pattern.rows] * n + pattern.columns
        )
        in_products = self.colours[pattern.columns] * m + pattern.rows
        places = np.where(pattern.long_rows[pattern.rows], in_long, in_products)
        return Sparse(take(jnp.append(products, long), places), pattern, self.elimination)

    def read_hessian(self, products: Float[Array, "colours n"]) -> Sparse:
        rows, columns, alone = self.hessian.rows, self.hessian.columns, self.hessian.long_rows
        # Both triangles read the same products, so the others are never computed.
        swap = np.where(alone[rows] == alone[columns], rows < columns, alone[rows])
        rows, columns = np.where(swap, (columns, rows), (rows, columns))
        places = self.colours[columns] * len(alone) + rows
        return Sparse(take(products.ravel(), places), self.hessian, self.elimination)


class Structure:
    """A form's sparsity. Each part is found when first asked for, since it may never be."""

    def __init__(self, form: Form, types: list, vector: Any, proximal: bool = False):
        """`types` are the parameters', and `vector` is that of `x`.

        With `proximal`, whoever factorises keeps the matrix quasi-definite.
        """
        self.proximal = proximal and form.dtype == np.float64
        self._form, self._types, self._vector = form, types, vector
        self.n, self.m = form.x.size, form.ineq.size + form.eq.size
        self._budget = (self.n**3 / 6 + self.m * self.n**2 / 2) / _OVERHEAD
        self.compression = functools.cache(self._compression)

    def pattern(
        self, function: Callable[[Model, Vector, Array], Array], rows: int
    ) -> Pattern | None:
        """That of the Jacobian in `x` of a function of the model, `x` and multipliers."""

        def product(parameters: Parameters, x: Vector, y: Array, direction: Vector) -> Array:
            model = Model(self._form, parameters)
            return jax.jvp(lambda x: function(model, x, y), (x,), (direction,))[1]

        x, y = (self._vector.update(shape=(size,)) for size in (self.n, self.m))
        most = int(min(self._budget, MOST_DERIVATIVES))
        found = dependences(jax.make_jaxpr(product)(self._types, x, y, x), most)
        return None if found is None else Pattern.of(*found, (rows, self.n))

    @functools.cached_property
    def _jacobian(self) -> Pattern | None:
        return self.pattern(lambda model, x, y: model.constraints(x), self.m)

    def _hessian(self, curvature: Curvature) -> Pattern | None:
        def gradient(model: Model, x: Vector, y: Array) -> Vector:
            total = jax.grad(model.objective)(x)
            if curvature is Curvature.LAGRANGIAN:
                total += jax.grad(model.weighted_sum, has_aux=True)(x, y)[0]
            return total

        none: Any = np.zeros(0, int)
        if curvature is Curvature.NONE:
            return Pattern.of(none, none, (self.n, self.n))
        if (found := self.pattern(gradient, self.n)) is None:
            return None
        both = np.append(found.rows, found.columns), np.append(found.columns, found.rows)
        return Pattern.of(*both, found.shape)

    def _compression(self, curvature: Curvature) -> Compression | None:
        """None if dense matrices are the better."""
        if self.n < _FEWEST_VARIABLES or self._jacobian is None:
            return None
        if (hessian := self._hessian(curvature)) is None:
            return None
        thin = len(hessian) + len(self._jacobian) < _THIN * self.n * (self.n + self.m)
        most_work, dtype = math.inf if thin else self._budget, self._form.dtype
        plan = Elimination.plan(hessian, self._jacobian, dtype, most_work, self.proximal)
        return None if plan is None else Compression.of(self._jacobian, hessian, plan)


def with_structure(form: Form, parameters: Parameters, x: Vector, proximal: bool = False) -> Form:
    """The form, whose derivatives are now sparse where that pays. The arrays are examples."""
    types, vector, smoothed = list(map(jax.typeof, parameters)), jax.typeof(x), form.smoothed
    if smoothed is not None:
        rounding = [vector.update(shape=(form.kinks,))] * len(KinkSmoothing._fields)
        smoothed = dataclasses.replace(
            smoothed, structure=Structure(smoothed, types + rounding, vector)
        )
    return dataclasses.replace(
        form, smoothed=smoothed, structure=Structure(form, types, vector, proximal)
    )
