"""Run a small one-lane function on many lanes at once, in SIMD kernels.

XLA's CPU back end makes a kernel of each array operation, which for a problem with ten
variables is nearly all overhead. Here the function is expanded into a graph of scalar
operations, where structural zeros, repeated terms and dead entries vanish, and the graph
is emitted as a few loops over the lanes.
"""

from .graph import TooLarge
from .program import ScalarMachine, scalar_map

__all__ = ["ScalarMachine", "TooLarge", "scalar_map"]
