"""A graph for one large problem, whose nodes may be whole vectors.

Its size follows the number of array operations, and not the arithmetic. An array of the program
is still an array of numbers, each a node and a place in it. So slices, transposes and gathers
cost nothing until their result is used, structural zeros vanish, and the rules of `expansion`
serve both graphs.
"""

from .graph import RolledGraph

__all__ = ["RolledGraph"]
