"""Refuse, before compiling, a problem whose matrices would not fit."""

import jax

from ..lanes import usable_memory
from ..linalg.sparse.ordering import MOST_ENTRIES
from ..modelling.model import Form
from ..modelling.sparsity import MOST_DERIVATIVES, Compression, Curvature

MAX_DENSE_VARIABLES = 20_000
MAX_SPARSE_VARIABLES = 1_000_000
# Dense matrices, their products, and the workspace of differentiation.
_COPIES = 8
# A sparse factor, and its update matrices.
_SPARSE_COPIES = 2


def stored_entries(form: Form, curvature: Curvature | None) -> int:
    """About how many numbers one problem's matrices hold. Raises if that is too many."""
    n, m = form.x.size, form.ineq.size + form.eq.size
    sparse: Compression | None = None
    if curvature is not None and n <= MAX_SPARSE_VARIABLES:
        sparse = form.structure.compression(curvature)
    entries, copies, kind = n * (n + m), _COPIES, "dense"
    if sparse is not None:
        entries = sparse.elimination.size + (int(sparse.colours.max()) + 1) * (n + m)
        copies, kind = _SPARSE_COPIES, "sparse"
    needed = copies * entries * form.dtype.itemsize
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", usable_memory())
    if needed > available or (sparse is None and n > MAX_DENSE_VARIABLES):
        raise ValueError(
            f"{n:,} variables and {m:,} constraints are too many for a {kind} solver: it would "
            f"need about {needed / 1e9:,.0f} GB of memory, and has {available / 1e9:,.0f} GB. "
            f"A dense problem may have {MAX_DENSE_VARIABLES:,} variables. A sparse one may have "
            f"{MAX_SPARSE_VARIABLES:,} variables, with {MOST_DERIVATIVES:,} entries in each "
            f'derivative and {MOST_ENTRIES:,} in its factor. Pass `solver="matrix_free"`.'
        )
    return entries
