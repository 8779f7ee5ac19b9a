"""How large a jaxpr would be once unrolled, found without expanding it."""

import math

from jax.extend.core import jaxprs_in_params

from ..jaxprs import Equation, Jaxpr, name_of, opened
from ..routines import Supernodes, Terms
from .moves import MOVES


def turns(jaxpr: Jaxpr) -> int:
    """How many turns its scans take in all."""

    def of(eqn: Equation) -> int:
        inner = list(map(turns, jaxprs_in_params(eqn.params)))
        scans = name_of(eqn) == "scan"
        return eqn.params["length"] * max(*inner, 1) if scans else max(inner, default=0)

    return sum(map(of, opened(jaxpr)[0].eqns))


def size_of(jaxpr: Jaxpr) -> int:
    """Its scalar operations, if none of them were to vanish."""
    return sum(map(_size, opened(jaxpr)[0].eqns))


def _size(eqn: Equation) -> int:
    name = eqn.primitive.name
    if name in MOVES:
        return 0
    if name in ("jit", "cond", "while", "scan") or name.startswith(("custom", "remat", "closed")):
        return eqn.params.get("length", 1) * sum(map(size_of, jaxprs_in_params(eqn.params)))
    shapes = [getattr(atom.aval, "shape", ()) for atom in (*eqn.invars, *eqn.outvars)]
    if name == "routine":
        routine = eqn.params["routine"]
        if isinstance(structure := routine.structure, Supernodes):
            return structure.work if routine.name == "factorise" else structure.size
        if isinstance(structure, Terms):
            return len(structure.targets)
        return math.prod(shapes[1]) * shapes[1][1] // 2
    if name == "dot_general":
        summed = eqn.params["dimension_numbers"][0][0]
        return math.prod(shapes[2]) * math.prod(shapes[0][axis] for axis in summed)
    if name in ("cholesky", "lu"):
        return math.prod(shapes[0]) * shapes[0][-1] // 6
    return max(map(math.prod, shapes[-1:] if name == "gather" else shapes), default=0)
