"""The form of any problem of one size, whose functions are on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..modelling.model import Form
from ..modelling.trees import Layout

Shape = tuple[int, int, int]
"""How many variables, inequalities and equalities."""

# How many compiled steps are kept.
SIZES_KEPT = 32


def form_of_size(shape: Shape, values: Callable | None) -> Form:
    """The bounds are its first parameter. `values` gives the objective, then the constraints."""
    given: Any = values
    x, ineq, eq = (Layout.of(np.zeros(size)) for size in shape)
    return Form(
        lambda parameters, x: given(parameters, x)[0],
        lambda parameters, x: given(parameters, x)[1:],
        None,
        lambda parameters: parameters[0],
        x,
        ineq,
        eq,
        dtype=np.dtype(float),
        has_derivatives=True,
        has_rules=True,
    )
