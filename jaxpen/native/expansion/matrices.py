"""Products, factorisations and triangular solves, on stacks of matrices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...jaxprs import Equation, dot_operands
from ...jaxprs.moves import MOVES
from ..instructions.opcodes import Op
from ..ir.graph import Numbers, TooLarge, Unsupported
from ..ir.rolled import RolledGraph, matrices
from ..ir.rolled.graph import FEWEST_PRODUCTS, MOST_MATRICES
from ..ir.rolled.storage import SHORTEST
from .elementwise import combine, convert
from .expander import Expander, rule
from .reductions import combine_runs, first_extreme

# Longer sums of products are added in parallel runs.
_LONGEST_CHAIN = 64
# Above this, a threaded BLAS is quicker than our kernels, even with the rest on arrays.
_MOST_IN_BLOCK = 2 * 10**9


def check_work(e: Expander, products: int, in_block: bool = False) -> None:
    if products > (_MOST_IN_BLOCK if in_block else e.most_products):
        raise TooLarge(f"a dense matrix operation of {products:,} products is quicker in BLAS")


def _in_blocks(e: Expander, products: int, matrix: Numbers) -> bool:
    """Whether each matrix of the stack gets a kernel. If not, it is expanded."""
    few = math.prod(matrix.shape[:-2]) <= MOST_MATRICES and matrix.size > 0
    full = 4 * np.count_nonzero(matrix) >= matrix.size or products > e.most_products
    in_block = isinstance(e.graph, RolledGraph) and few and full and products >= FEWEST_PRODUCTS
    check_work(e, products, in_block)
    return in_block


def _each(e: Expander, dtype: np.dtype, block: Callable, *stacks: Numbers) -> Numbers:
    flat = [stack.reshape(-1, *stack.shape[-2:]) for stack in stacks]
    results = [block(e.graph, *operands) for operands in zip(*flat, strict=True)]
    return e.fitted(np.reshape(results, stacks[-1].shape), dtype)


def _to_expand(e: Expander, stack: Numbers) -> Numbers:
    """A copy. Rows of one matrix are too short-lived to be worth keeping as vectors."""
    return np.array(stack if math.prod(stack.shape[:-2]) >= SHORTEST else e.graph.scalars(stack))


@rule("dot_general")
def _dot(e: Expander, eqn: Equation, *operands: Numbers) -> Numbers:
    aval, pairs = eqn.outvars[0].aval, zip(operands, eqn.invars, strict=True)
    converted = [convert(e, array, atom.aval.dtype, aval.dtype) for array, atom in pairs]
    left, right = dot_operands(eqn, converted)
    if left.size == 0 or right.size == 0:
        return np.full(aval.shape, e.graph.constants(0, aval.dtype))
    work = np.sum(np.count_nonzero(left, 1) * np.count_nonzero(right, 1), 1)
    check_work(e, int(np.max(work)), isinstance(e.graph, RolledGraph) and aval.dtype.kind == "f")
    count, inner = math.prod(aval.shape), left.shape[2]
    if aval.dtype.kind == "f" and (inner <= _LONGEST_CHAIN or count > 4):
        single = aval.dtype == np.float32
        return e.graph.product(left, right.swapaxes(1, 2), int(work.sum()), single).reshape(
            aval.shape
        )
    terms = combine(e, "mul", aval.dtype, left[:, :, None], right[:, None]).ravel()
    return combine_runs(e, "add", aval.dtype, terms, inner * np.arange(1, count + 1)).reshape(
        aval.shape
    )


@rule("conv_general_dilated")
def _convolve(e: Expander, eqn: Equation, image: Numbers, kernel: Numbers) -> Numbers:
    """The product of the image's windows with the kernel, a group of features at a time."""
    params, aval = eqn.params, eqn.outvars[0].aval
    of_image, of_kernel, of_result = params["dimension_numbers"]
    if aval.dtype.kind != "f" or any(atom.aval.dtype != aval.dtype for atom in eqn.invars):
        raise Unsupported("it convolves integers, or changes precision as it does")
    shape, zero = [aval.shape[axis] for axis in of_result], e.graph.reals(0)
    if image.size == 0 or kernel.size == 0 or math.prod(shape) == 0:
        return np.full(aval.shape, zero)
    image, kernel = image.transpose(of_image), kernel.transpose(of_kernel)
    check_work(e, work := math.prod(shape) * kernel[0].size)
    edges = [
        (*pad, k - 1) for pad, k in zip(params["padding"], params["lhs_dilation"], strict=True)
    ]
    image = MOVES["pad"](image, zero, padding_config=[(0, 0, 0)] * 2 + edges)
    spans = (np.array(kernel.shape[2:], int) - 1) * np.array(params["rhs_dilation"], int) + 1
    windows = np.lib.stride_tricks.sliding_window_view(image, spans, tuple(range(2, image.ndim)))
    steps = (1, 1, *params["window_strides"], *params["rhs_dilation"])
    windows = windows[tuple(slice(None, None, step) for step in steps)]

    batches, features, places = (
        params["batch_group_count"],
        params["feature_group_count"],
        math.prod(shape[2:]),
    )
    windows = windows.reshape(batches, shape[0], features, kernel.shape[1], places, -1)
    left = windows.transpose(0, 2, 1, 4, 3, 5).reshape(batches * features, shape[0] * places, -1)
    right = kernel.reshape(len(left), -1, left.shape[2]).swapaxes(1, 2)
    result = e.graph.product(left, right, work, aval.dtype == np.float32)
    result = result.reshape(len(left), shape[0], places, -1).transpose(1, 0, 3, 2)
    return result.reshape(shape).transpose(np.argsort(of_result))


def _take_products(
    e: Expander, dtype: np.dtype, block: Numbers, a: Numbers, b: Numbers, where: Any = True
) -> None:
    """`block -= a * b` in place, wherever neither is a structural zero."""
    a, b = np.broadcast_arrays(a, b)
    live = (a != 0) & (b != 0) & where
    block[live] = e.op(Op.SUB, dtype, block[live], e.op(Op.MUL, dtype, a[live], b[live]))


def _over(e: Expander, dtype: np.dtype, values: Numbers, divisor: Numbers) -> Numbers:
    return e.op(Op.MUL, dtype, values, e.op(Op.DIV, dtype, e.graph.reals(1), divisor))


@rule("cholesky")
def _cholesky(e: Expander, eqn: Equation, matrix: Numbers) -> Numbers:
    dtype, n, op = eqn.invars[0].aval.dtype, matrix.shape[-1], e.graph.op
    if _in_blocks(e, n**3 // 6, matrix):
        return _each(e, dtype, matrices.cholesky, matrix)
    work, positive, lower = _to_expand(e, matrix), e.graph.true, np.tri(n, dtype=bool)
    for k in range(n):
        pivot = work[..., k : k + 1, k]
        positive = op(Op.BOTH, positive, op(Op.LT, 0, pivot))
        # The next pivots then wait for a division alone, and not for the root as well.
        column = work[..., k + 1 :, k]
        scaled = _over(e, dtype, column, pivot)
        rest = work[..., k + 1 :, k + 1 :]
        _take_products(
            e, dtype, rest, scaled[..., None], column[..., None, :], lower[k + 1 :, k + 1 :]
        )
        pivot[...] = e.op(Op.SQRT, dtype, pivot)
        column[...] = e.op(Op.MUL, dtype, scaled, pivot)
    # LAPACK's failure is a factor of NaN.
    failed = e.select(positive[..., None], work, e.graph.reals(np.nan))
    return np.where(lower & (work != 0), failed, 0)


@rule("triangular_solve")
def _triangular_solve(e: Expander, eqn: Equation, matrix: Numbers, right: Numbers) -> Numbers:
    params, dtype, n = eqn.params, eqn.invars[0].aval.dtype, matrix.shape[-1]
    flipped = params["transpose_a"] == params["left_side"]
    matrix, lower = matrix.swapaxes(-1, -2) if flipped else matrix, params["lower"] != flipped

    def from_left(array: Numbers) -> Numbers:
        return array if params["left_side"] else array.swapaxes(-1, -2)

    if _in_blocks(e, n * n * from_left(right).shape[-1] // 2, matrix):
        block = functools.partial(
            matrices.solve_triangular, lower=lower, unit=params["unit_diagonal"]
        )
        return from_left(_each(e, dtype, block, matrix, from_left(right)))
    matrix, x = _to_expand(e, matrix), from_left(result := _to_expand(e, right))
    if not lower:  # An upper triangle is a lower one, read backwards.
        matrix, x = matrix[..., ::-1, ::-1], x[..., ::-1, :]
    for k in range(n):
        row = x[..., k : k + 1, :]
        if not params["unit_diagonal"]:
            row[...] = _over(e, dtype, row, matrix[..., k : k + 1, k : k + 1])
        _take_products(e, dtype, x[..., k + 1 :, :], matrix[..., k + 1 :, k : k + 1], row)
    return result


@rule("lu")
def _lu(e: Expander, eqn: Equation, matrix: Numbers) -> list[Numbers]:
    """Partial pivoting, by selections. The last column carries the permutation."""
    dtype, graph, (m, n) = eqn.invars[0].aval.dtype, e.graph, matrix.shape[-2:]
    check_work(e, m * n * min(m, n))
    places = np.broadcast_to(graph.wholes(np.arange(m))[:, None], (*matrix.shape[:-1], 1))
    work, pivots = np.concatenate([_to_expand(e, matrix), places], -1), []
    for k in range(min(m, n)):
        filled = (work[..., k:, k] != 0).reshape(-1, m - k).any(0)
        rows = k + np.flatnonzero(filled | (np.arange(m - k) == 0))
        sizes = np.moveaxis(graph.op(Op.ABS, work[..., rows, k]), -1, 0)
        choice, top = first_extreme(e, dtype, sizes, True), work[..., k, :].copy()
        for j, i in enumerate(rows[1:], 1):
            swap = graph.op(Op.IEQ, choice, graph.wholes(j))[..., None]
            work[..., k, :] = e.select(swap, work[..., i, :], work[..., k, :])
            work[..., i, :] = e.select(swap, top, work[..., i, :])
        pivots.append(np.broadcast_to(e.choose(choice, list(graph.wholes(rows))), choice.shape))
        pivot, column = work[..., k : k + 1, k], work[..., k + 1 :, k]
        column[...] = _over(
            e, dtype, column, e.select(graph.op(Op.EQ, pivot, 0), graph.reals(1), pivot)
        )
        _take_products(
            e,
            dtype,
            work[..., k + 1 :, k + 1 : n],
            column[..., None],
            work[..., k : k + 1, k + 1 : n],
        )
    return [work[..., :n], np.stack(pivots, -1), work[..., n]]


@rule("custom_linear_solve")
def _linear_solve(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    counts = eqn.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    given = [*operands[first : first + counts.solve], *operands[sum(counts) :]]
    return e.evaluate(eqn.params["jaxprs"].solve, given)
