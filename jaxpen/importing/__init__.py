"""Models from CasADi, Pyomo and AMPL, as pure JAX.

Each reader fills one graph of `expressions`, and `statement` makes a `Problem` of it.
"""

from .casadi.problems import from_casadi
from .nl.reader import read_nl
from .pyomo import from_pyomo
from .statement import ImportedModel

__all__ = ["ImportedModel", "from_casadi", "from_pyomo", "read_nl"]
