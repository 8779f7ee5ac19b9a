"""Linear algebra that stays one equation in a jaxpr, with its structure as data.

Each routine has a definition in array operations, which any device runs. It is traced only if it
is needed. The native back end reads the structure instead, in `expansion/routines`.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int

from ..control_flow import varying_like

Table = Int[np.ndarray, "..."]

Front = enum.IntEnum(
    "Front",
    "FIRST WIDTH HEIGHT ROWS PANEL LD UPDATE UPDATE_LD CHILD SIBLING ENTRIES SOURCES SUBTREE",
    start=0,
)
"""The fields of a supernode: its first column and how many it has; how many rows its front has,
and where they are listed; where its panel and its update matrix begin, each with the distance
between columns; its last child and its previous sibling, or -1; how many entries of the matrix
it takes, and the first of them in `sources`; its subtree's number from 1, or 0 if it is in none."""
FRONT_FIELDS = len(Front)
SHARED_WORK = 3_000_000
"""The operations of a kernel or a loop that pay for starting threads."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Supernodes:
    """The structure of a sparse factor. Rows and columns are numbered as they are eliminated."""

    order: Table
    """The matrix's own number for each."""
    fronts: Table
    """A row of `Front` for each supernode, children first."""
    rows: Table
    """Each front's rows, in order. Its own columns come first."""
    relative: Table
    """For each of the others, its place among the rows of the parent's front."""
    sources: Table
    """For each entry of the matrix, front by front: its number, and its place in the panel."""
    subtrees: Table
    """The first and the end front of each that a thread may take whole, largest first."""
    size: int
    """Of all the panels."""
    stack: int
    """The room for update matrices."""
    work: int
    """The multiplications of a factorisation."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Terms:
    """Result `targets[k]` has the term `a[left[k]] * b[right[k]]`."""

    targets: Table
    left: Table
    right: Table
    size: int

    @functools.cached_property
    def by_target(self) -> tuple[Table, Table]:
        """The terms in order of their targets, and how many each target has."""
        return np.argsort(self.targets, kind="stable"), np.bincount(self.targets, None, self.size)


@dataclasses.dataclass(frozen=True)
class Routine:
    """Its operands and results are floats of one type.

    "sums"        `(a, b)` to the sums of the `Terms`
    "gram"        `(c, a, w)` to `c + a.T @ diag(w) @ a`, for a symmetric `c`
    "factorise"   the entries of a matrix with these `Supernodes`, to its pivots and its factor
    "substitute"  `(factor, right)` to the solution

    Only "substitute" may read a factor, whose layout differs between back ends. A branch or a
    loop may use one from outside, but not return or carry it.
    """

    name: str
    shapes: tuple[tuple[int, ...], ...]
    """Of the results."""
    structure: Any
    define: Callable[..., Sequence[Array]] = dataclasses.field(compare=False)

    def __call__(self, *operands: Array) -> list[Array]:
        return routine_p.bind(*varying_like(operands, operands), routine=self)

    def __repr__(self) -> str:
        return self.name


def _define(*operands: Array, routine: Routine) -> list[Array]:
    with jax.default_matmul_precision("highest"):
        return list(routine.define(*operands))


def _batch(operands: Sequence, axes: Sequence, *, routine: Routine) -> tuple[list, list]:
    results = jax.vmap(functools.partial(_define, routine=routine), tuple(axes))(*operands)
    return results, [0] * len(results)


def _jvp(operands: Sequence, tangents: Sequence, *, routine: Routine) -> tuple[list, list]:
    tangents = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(functools.partial(_define, routine=routine), list(operands), tangents)


routine_p = core.Primitive("routine")
routine_p.multiple_results = True
routine_p.def_impl(_define)
routine_p.def_abstract_eval(
    lambda first, *_, routine: [
        first.update(shape=shape, weak_type=False, sharding=first.sharding.update(spec=jax.P()))
        for shape in routine.shapes
    ]
)
batching.primitive_batchers[routine_p] = _batch
ad.primitive_jvps[routine_p] = _jvp
mlir.register_lowering(routine_p, mlir.lower_fun(_define))
