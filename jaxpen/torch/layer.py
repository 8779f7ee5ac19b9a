"""The module."""

import inspect
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
import torch
from jaxtyping import PyTree

from ..engine.entry import SolveError, solve, solve_batch
from ..modelling.problem import Problem
from ..modelling.trees import is_float, sealed, start_arrays
from ..results.solution import Solution
from ..results.status import Status
from .bridge import Function


class Layer(torch.nn.Module):
    """Solves a batch of problems. Called with `args`, it returns a `Solution` of tensors.

    The solve is in the precision of the widest tensor. Derivatives flow to the tensors in `args`.

    Args:
        problem: what to minimise. It is written in JAX, or imported.
        x0: the start, which the batch shares.
        in_axes: the batch axes of `args`, as in `jax.vmap`. With None, one problem is solved.

    The other arguments are those of `solve`.
    """

    def __init__(self, problem: Problem, x0: PyTree, *, in_axes: Any = 0, **options: Any):
        super().__init__()
        inspect.signature(solve).bind(problem, x0, **options)
        self.problem, self.in_axes, self.throw = problem, in_axes, options.pop("throw", False)
        self.x0 = start_arrays(jax.tree.map(_as_numpy, x0))
        self.options, self._solves = options, dict[Any, _Solve]()

    def __getstate__(self) -> dict:
        return super().__getstate__() | {"_solves": {}}

    @torch.compiler.disable
    def forward(self, args: PyTree, *, warm_start: Solution | None = None) -> Solution:
        """`warm_start` is an earlier result of this layer."""
        if warm_start is not None:
            warm_start = jax.tree.map(torch.detach, warm_start)
        leaves, structure = jax.tree.flatten((args, warm_start))
        leaves = [torch.as_tensor(np.array(a)) if eqx.is_array(a) else a for a in leaves]
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        rest = tuple(None if isinstance(leaf, torch.Tensor) else leaf for leaf in leaves)
        key = structure, rest, _precision(args)
        if key not in self._solves:
            self._solves[key] = _Solve(self, *key)
        solution = self._solves[key](tensors)
        self._check(solution)
        return solution

    def _check(self, solution: Any) -> None:
        status, doubtful = torch.func.debug_unwrap(solution.status), Status.uncertain_derivative
        if not status.count_nonzero():
            return
        if self.throw:
            worst = Status(int(status.max()))
            raise SolveError(f"The solve failed ({worst.name}). {worst.message}")
        if count := int((status == doubtful).sum()):
            message = f"{count} of {status.numel()} solves: {doubtful.name}. {doubtful.message}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _as_numpy(leaf: Any) -> Any:
    return leaf.numpy(force=True) if isinstance(leaf, torch.Tensor) else leaf


def _precision(args: PyTree) -> type:
    tensors = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, torch.Tensor))
    dtypes = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
    if not dtypes or not dtypes <= {torch.float32, torch.float64}:
        raise TypeError(
            f"`args` must hold tensors of float32 or float64, but has {dtypes or 'no real ones'}."
        )
    return np.float64 if torch.float64 in dtypes else np.float32


class _Solve:
    """A layer's solve, for arguments of one structure. `rest` are its leaves but for tensors."""

    def __init__(self, layer: Layer, structure: Any, rest: tuple, dtype: type):
        self._results: Any = None
        x0 = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), layer.x0)

        def flat(*arrays: Any) -> list:
            given = iter(arrays)
            leaves = [next(given) if leaf is None else leaf for leaf in rest]
            args, warm_start = jax.tree.unflatten(structure, leaves)
            args = jax.tree.map(lambda a: a.astype(dtype) if is_float(a) else a, args)
            options = layer.options | {"warm_start": warm_start}
            if layer.in_axes is None:
                found = solve(layer.problem, x0, args, **options)
            else:
                found = solve_batch(
                    layer.problem, x0, args, in_axes=(None, layer.in_axes), **options
                )
            leaves, self._results = jax.tree.flatten(sealed(found))
            return leaves

        self._function = Function(flat, dtype is np.float64)

    def __call__(self, tensors: list[torch.Tensor]) -> Solution:
        results = self._function(*tensors)
        return jax.tree.unflatten(self._results, results)
