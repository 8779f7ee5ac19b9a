"""How large a jaxpr would be once unrolled, found without expanding it."""

import enum
import math
from collections import Counter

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


class Kind(enum.Enum):
    """Of operations, by how well each form of program runs them."""

    PLAIN = enum.auto()
    PRODUCT = enum.auto()
    """Of dense matrices, many of whose entries are structural zeros."""
    FACTOR = enum.auto()
    """Forming or factorising a dense matrix."""
    SPARSE = enum.auto()
    SCANNED = enum.auto()
    """Any within a scan."""


_KINDS = {
    "dot_general": Kind.PRODUCT,
    **dict.fromkeys(("gram", "cholesky"), Kind.FACTOR),
    **dict.fromkeys(("sums", "factorise", "substitute"), Kind.SPARSE),
}


def sizes_of(jaxpr: Jaxpr) -> Counter[Kind]:
    """Its scalar operations of each kind, if none were to vanish."""
    seen: dict[int, Counter[Kind]] = {}

    def of(jaxpr: Jaxpr) -> Counter[Kind]:
        if id(jaxpr) in seen:
            return seen[id(jaxpr)]
        found = seen[id(jaxpr)] = Counter[Kind]()
        for eqn in opened(jaxpr)[0].eqns:
            name = str(eqn.params.get("routine", eqn.primitive.name))
            if name == "scan":
                found[Kind.SCANNED] += eqn.params["length"] * of(eqn.params["jaxpr"]).total()
            elif name in (*CALLS, "cond", "while", "custom_linear_solve"):
                for inner in jaxprs_in_params(eqn.params):
                    found.update(of(inner))
            elif name not in MOVES:
                found[_KINDS.get(name, Kind.PLAIN)] += _size(eqn, name)
        return found

    return of(jaxpr)


def size_of(jaxpr: Jaxpr) -> int:
    return sizes_of(jaxpr).total()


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
