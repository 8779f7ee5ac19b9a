"""Expand a jaxpr into a scalar graph, by a rule for each primitive.

Custom derivative rules are dropped, so differentiate first and expand afterwards.
"""

from . import composites, control, elementwise, indexing, matrices, reductions, sparse  # noqa: F401
from .expander import Expander, NeedsWide

__all__ = ["Expander", "NeedsWide"]
