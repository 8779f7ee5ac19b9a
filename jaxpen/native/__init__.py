"""Run a small one-lane function on many lanes at once, with the lanes in SIMD registers.

XLA's CPU back end makes a kernel of each array operation, which for a problem with ten
variables is nearly all overhead. Here the function is expanded into a graph of scalar
operations, where structural zeros, repeated terms and dead entries vanish. A small graph
is compiled into a few loops over the lanes, and a larger one is interpreted.
"""

from .graph import TooLarge
from .kernels import kernels_work
from .machines import KernelMachine, TapeMachine
from .program import Program

__all__ = ["KernelMachine", "Program", "TapeMachine", "TooLarge", "kernels_work"]
