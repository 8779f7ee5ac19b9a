"""Trace code that calls none of a model's functions once, for all models of one shape."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .model import Form, Matrices, Model, Sides
from .trees import Layout


def once_for_each_shape(function: Callable, model: Model, *arguments: Any) -> Any:
    """`function(model, *arguments)`, where the model has only its sizes, bounds and degrees.

    Arguments that are not arrays are compared, so they should hold no large structure.
    """
    form = model.form
    # Only whether the objective is constant, and whether constraints are linear, tell models apart.
    limits = zip(form.degrees, (0, 1, 1), strict=True)
    degrees = tuple(most if degree <= most else np.inf for degree, most in limits)
    finite = np.broadcast_to(form.finite, (2, model.n)).tobytes()
    outline = _outline(
        model.n, form.ineq.size, form.eq.size, form.dtype, finite, form.apart, degrees
    )
    return _call(function, outline, model.bounds, model.matrices, arguments)


@functools.lru_cache(256)
def _outline(
    n: int, ineq: int, eq: int, dtype: np.dtype, finite: bytes, apart: bool, degrees: tuple
) -> Form:
    absent: Any = None
    x, *rows = (Layout(jax.tree.structure(0), ((size,),)) for size in (n, ineq, eq))
    known = np.frombuffer(finite, bool).reshape(2, n)
    functions = absent, absent, absent, lambda parameters: parameters[0]
    return Form(
        *functions, x, rows[0], rows[1], dtype, absent, absent, known, apart, degrees=degrees
    )


@eqx.filter_jit
def _call(
    function: Callable, outline: Form, bounds: Sides, matrices: Matrices | None, arguments: tuple
) -> Any:
    return function(Model(outline, [bounds], matrices), *arguments)
