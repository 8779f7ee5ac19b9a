"""All the user's functions as one vector: the objective, the inequalities, the equalities."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..modelling.problem import Problem
from .constraints import Constraint
from .functions import Given, HostFunction


class Derivatives(NamedTuple):
    jacobian: np.ndarray
    hessian: np.ndarray
    """Of the weighted values, without the functions that have none."""
    lacking: np.ndarray
    """Which values those functions give."""


class HostProblem:
    def __init__(
        self,
        objective: Given,
        constraints: list[Constraint],
        start: np.ndarray,
        box: np.ndarray,
        trace: bool,
    ):
        self.start, self.box, self.n = start, box, len(start)
        self.objective = HostFunction(objective, start, box, trace)
        if self.objective.size != 1:
            raise ValueError("The user-provided objective function must return a scalar value.")
        self.functions = [self.objective]
        self.functions += [HostFunction(each.given, start, box, trace) for each in constraints]
        self._matrices = [None, *(each.matrix for each in constraints)]
        sizes = [function.size for function in self.functions]
        self._splits = np.cumsum(sizes)
        low, high = (
            np.concatenate([[absent], *map(_limits, sides, self.functions[1:])])
            for absent, sides in (
                (-np.inf, [each.low for each in constraints]),
                (np.inf, [each.high for each in constraints]),
            )
        )
        # Rows keep the order of their constraints, with a constraint's lower limits first.
        owner = np.tile(np.repeat(np.arange(len(sizes)), sizes), 2)
        sided = np.flatnonzero(np.tile(low != high, 2) & np.isfinite(np.r_[low, high]))
        sided, equal = sided[np.argsort(owner[sided], stable=True)], np.flatnonzero(low == high)
        self._source = np.r_[0, sided % len(low), equal]
        self._sign = np.r_[1.0, np.where(sided < len(low), 1, -1), np.ones(len(equal))]
        self._limit = np.r_[0, np.r_[low, high][sided], low[equal]]
        self.shape = self.n, len(sided), len(equal)
        self.first_values = self._rows(np.concatenate([each.first for each in self.functions]))

    @property
    def is_differenced(self) -> bool:
        return any(function.is_differenced for function in self.functions)

    @property
    def is_precise(self) -> bool:
        """Whether the last Jacobian had all the digits that it can have."""
        return all(each.differences.precise for each in self.functions if each.is_differenced)

    def values(self, x: np.ndarray) -> np.ndarray:
        values = np.concatenate([function.values(x) for function in self.functions])
        if len(values) != self._splits[-1]:
            raise ValueError("A function returned a different number of values than at `x0`.")
        return self._rows(values)

    def _rows(self, values: np.ndarray) -> np.ndarray:
        return self._sign * (values[self._source] - self._limit)

    def _weighted(self, weights: np.ndarray) -> Iterator[tuple[HostFunction, np.ndarray]]:
        own = np.bincount(self._source, self._sign * weights, self._splits[-1])
        return zip(self.functions, np.split(own, self._splits[:-1]), strict=True)

    def derivatives(self, x: np.ndarray, weights: np.ndarray) -> Derivatives:
        parts = [function.derivatives(x, own) for function, own in self._weighted(weights)]
        self._jacobians = [jacobian for jacobian, _ in parts]
        lacking = [np.full(len(jacobian), hessian is None) for jacobian, hessian in parts]
        self._lacks = [hessian is None for _, hessian in parts]
        known = [hessian for _, hessian in parts if hessian is not None]
        return Derivatives(
            self._sign[:, None] * np.concatenate(self._jacobians)[self._source],
            sum(known, np.zeros((self.n, self.n))),
            np.concatenate(lacking)[self._source],
        )

    def lacking_hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """By differences, what the last `derivatives` at `x` left out."""
        parts = zip(self._weighted(weights), self._jacobians, self._lacks, strict=True)
        return sum(
            (
                function.differenced_hessian(x, own, jacobian)
                for (function, own), jacobian, lacks in parts
                if lacks
            ),
            np.zeros((self.n, self.n)),
        )

    def hessians(self, x: np.ndarray) -> np.ndarray:
        """One for each value."""
        parts = []
        for function in self.functions:
            if function.trace or callable(function.given.hess):
                parts += [function.derivatives(x, unit)[1] for unit in np.eye(function.size)]
            else:
                jacobian = function.derivatives(x, np.zeros(function.size))[0]
                parts += list(function.differenced_hessians(x, jacobian))
        return self._sign[:, None, None] * np.array(parts)[self._source]

    def traced(self) -> Problem | None:
        """The problem in JAX, if every function has a trace that has held so far."""
        pairs: list = list(zip(self.functions, self._matrices, strict=True))
        if any(function.trace is None and matrix is None for function, matrix in pairs):
            return None

        def values(x: jax.Array) -> jax.Array:
            parts = [each.trace.values(x) if each.trace else matrix @ x for each, matrix in pairs]
            return self._sign * (jnp.concatenate(parts)[self._source] - self._limit)

        end = 1 + self.shape[1]
        return Problem(
            lambda x, _: values(x)[0],
            lambda x, _: values(x)[1:end],
            lambda x, _: values(x)[end:],
            *self.box,
        )


def _limits(side: np.ndarray, function: HostFunction) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(side, float).ravel(), function.size)
    except ValueError:
        raise ValueError(
            f"{function.given.name.capitalize()} has {function.size} value(s), but limits for "
            f"{np.size(side)}."
        ) from None
