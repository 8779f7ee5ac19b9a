"""Predict which form of a task is quicker, from the sizes of its jaxprs.

The numbers are rounded from a fit to the times of both forms, on 35 models and sizes.
`benchmarks/sizes.py --forms` measures such times.
"""

from collections import Counter

from ..jaxprs.task import Task
from .expansion.sizes import Kind, sizes_of

# The time of an operation of each kind, over that of a plain one in straight-line code.
_UNROLLED = {Kind.PLAIN: 1, Kind.PRODUCT: 0.3, Kind.FACTOR: 3, Kind.SPARSE: 5, Kind.SCANNED: 1.7}
_ROLLED = {
    Kind.PLAIN: 0.7,
    Kind.PRODUCT: 0.05,
    Kind.FACTOR: 0.5,
    Kind.SPARSE: 12,
    Kind.SCANNED: 4.5,
}
# What a rolled program spends on its calls, whatever their lengths.
_CALLS = 70_000
# Straight-line code of this length is half as quick, since it outgrows the caches.
_LONG = 8_000_000
# A register of so many lanes takes so many times as long as one lane.
_LANES, _REGISTER = 4, 2
# The interpreter over straight-line code, for a register and for one lane.
_INTERPRETED, _INTERPRETED_SINGLY = 1.8, 3.5
# Unrolling this length takes about a second. Each problem pays for one, up to a large batch's.
_SECOND = 3_000_000
LARGE_BATCH = 5
"""From this size on, the choice is the same."""


def prefers_rolled(task: Task, size: int, straight: bool) -> bool:
    """For `size` problems in lanes, which run as `straight`-line code or in the interpreter."""
    sizes = sum((sizes_of(piece.traced.jaxpr) for piece in task.pieces), Counter[Kind]())
    length, rolled = (sum(each[k] * sizes[k] for k in Kind) for each in (_UNROLLED, _ROLLED))
    unrolled = (
        length * (1 + (length / _LONG) ** 2) * (1 if size == 1 else _REGISTER / min(size, _LANES))
    )
    if not straight:
        unrolled *= _INTERPRETED_SINGLY if size == 1 else _INTERPRETED
    return _CALLS + rolled < unrolled or length > _SECOND * min(size, LARGE_BATCH)
