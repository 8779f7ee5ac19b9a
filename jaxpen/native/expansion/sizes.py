"""How large a jaxpr would be once unrolled, found without expanding it."""

import math
from collections.abc import Collection

from jax.extend.core import jaxprs_in_params

from ...jaxprs import CALLS, Equation, Jaxpr, name_of, opened
from ...jaxprs.moves import MOVES


def turns(jaxpr: Jaxpr) -> int:
    """How many turns its scans take in all."""

    def of(eqn: Equation) -> int:
        inner = list(map(turns, jaxprs_in_params(eqn.params)))
        scans = name_of(eqn) == "scan"
        return eqn.params["length"] * max(*inner, 1) if scans else max(inner, default=0)

    return sum(map(of, opened(jaxpr)[0].eqns))


def size_of(jaxpr: Jaxpr, only: Collection[str] = ()) -> int:
    """Its scalar operations if none were to vanish; or those of some primitives and routines."""

    def of(eqn: Equation) -> int:
        name = str(eqn.params.get("routine", eqn.primitive.name))
        if name in (*CALLS, "cond", "while", "scan", "custom_linear_solve"):
            within = () if name in only else only
            inner = sum(size_of(jaxpr, within) for jaxpr in jaxprs_in_params(eqn.params))
            return eqn.params.get("length", 1) * inner
        return 0 if name in MOVES or (only and name not in only) else _size(eqn, name)

    return sum(map(of, opened(jaxpr)[0].eqns))


def _size(eqn: Equation, name: str) -> int:
    shapes: list = [getattr(atom.aval, "shape", ()) for atom in (*eqn.invars, *eqn.outvars)]
    match name:
        case "sums":
            return len(eqn.params["routine"].structure.targets)
        case "factorise":
            return eqn.params["routine"].structure.work
        case "substitute":
            return eqn.params["routine"].structure.size
        case "gram":
            return math.prod(shapes[1]) * shapes[1][1] // 2
        case "dot_general":
            summed = eqn.params["dimension_numbers"][0][0]
            return math.prod(shapes[2]) * math.prod(shapes[0][axis] for axis in summed)
        case "cholesky" | "lu":
            return math.prod(shapes[0]) * shapes[0][-1] // 6
    return max(map(math.prod, shapes[-1:] if name == "gather" else shapes), default=0)
