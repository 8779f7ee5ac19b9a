"""A graph of scalar expressions, evaluated by a few array operations.

`graph` builds it. `sums` and `branches` rewrite it, `schedule` puts like nodes in groups,
`stages` finds the groups that repeat as a loop, and `function` runs them in JAX.
"""

from .branches import with_guarded_branches
from .function import Function
from .graph import LINEAR, PARAMETER, Block, Graph
from .sums import with_long_sums

__all__ = [
    "LINEAR",
    "PARAMETER",
    "Block",
    "Function",
    "Graph",
    "with_guarded_branches",
    "with_long_sums",
]
