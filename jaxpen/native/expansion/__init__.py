"""Expand a jaxpr into a scalar graph, by a rule for each primitive.

Custom derivative rules are dropped, so differentiate first and expand afterwards.
"""

from . import (  # noqa: F401
    bits,
    composites,
    control,
    eigenvalues,
    elementwise,
    indexing,
    matrices,
    reductions,
    routines,
    scans,
    sorting,
    sparse,
    windows,
)
from .expander import Expander, NeedsWide, check_type
from .scans import check_turns
from .sizes import size_of, turns

__all__ = ["Expander", "NeedsWide", "check_turns", "check_type", "size_of", "turns"]
