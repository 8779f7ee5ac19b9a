"""Expand a jaxpr into a scalar graph, by a rule for each primitive.

Custom derivative rules are dropped, so differentiate first and expand afterwards.
"""

from . import composites, control, elementwise, indexing, matrices, reductions, sparse  # noqa: F401
from .control import check_turns, turns
from .expander import Expander, NeedsWide, check_type

__all__ = ["Expander", "NeedsWide", "check_turns", "check_type", "turns"]
