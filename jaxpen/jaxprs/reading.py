"""Read jaxprs, whose details differ between versions of JAX."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal, Primitive, jaxprs_in_params, primitives
from jaxtyping import PyTree

# JAX's annotations of these omit the shapes and dtypes of their variables.
Equation = Any
Jaxpr = Any

CALLS = frozenset(
    """jit call closed_call eval_jaxpr remat2 custom_jvp_call
    custom_vjp_call""".split()  # noqa: SIM905
)
"""Primitives whose value is that of the one jaxpr that they hold."""
CUSTOM = frozenset(("custom_jvp_call", "custom_vjp_call"))
"""Those of them whose derivative is not that jaxpr's."""
CONTROL = frozenset(("cond", "scan", "while"))


def opened(jaxpr: Jaxpr) -> tuple[Jaxpr, list]:
    """A jaxpr, closed or not, as an open one and the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def called(eqn: Equation) -> Jaxpr:
    """The jaxpr of one of `CALLS`."""
    return eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Every equation, at any depth. A jaxpr that is held twice is visited once."""
    waiting, seen = [opened(jaxpr)[0]], set()
    while waiting:
        for eqn in waiting.pop().eqns:
            yield eqn
            for inner in jaxprs_in_params(eqn.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


@functools.cache
def _public_primitives() -> dict[str, set[Primitive]]:
    found: dict[str, set[Primitive]] = {}
    for module in (jax.lax, jax.lax.linalg, primitives):
        for value in vars(module).values():
            if isinstance(value, Primitive):
                found.setdefault(value.name, set()).add(value)
    return found


def live_equations(jaxpr: Jaxpr) -> list[tuple[Equation, set]]:
    """The equations that reach a result, each with the variables that it is the last to read."""
    wanted, kept = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}, []
    for eqn in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(eqn.outvars):
            last = {atom for atom in eqn.invars if not isinstance(atom, Literal)} - wanted
            kept.append((eqn, last))
            wanted |= last
    return kept[::-1]


def dot_operands(eqn: Equation, operands: Sequence[Any]) -> list[Any]:
    """Those of a `dot_general`, each with three axes: batch, free and summed."""
    stacks = []
    for array, summed, batch in zip(operands, *eqn.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        stacks.append(array.transpose((*batch, *free, *summed)).reshape(sizes))
    return stacks


def name_of(eqn: Equation) -> str:
    """The name of its primitive, which is marked if that only shares a name with one of JAX's."""
    name = eqn.primitive.name
    return (
        name if eqn.primitive in _public_primitives().get(name, [eqn.primitive]) else f"own {name}"
    )


def primitive_names(jaxpr: Jaxpr) -> set[str]:
    return {name_of(eqn) for eqn in equations(jaxpr)}


def bind(eqn: Equation, *operands: Any) -> list:
    """The equation's results for other operands."""
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def evaluate(jaxpr: Jaxpr, given: Sequence, apply: Callable[[Equation, list], list]) -> list:
    """`given` are the constants and then the inputs. `apply` stands in for `bind`."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def evaluate_closed(apply: Callable[[Equation, list], list], jaxpr: Jaxpr, *inputs: Any) -> list:
    """`evaluate`, for a jaxpr that holds its constants."""
    jaxpr, constants = opened(jaxpr)
    return evaluate(jaxpr, [*constants, *inputs], apply)


def scan_parts(eqn: Equation) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many are carried."""
    body, _ = opened(eqn.params["jaxpr"])
    # What a scan maps over has one more axis outside it than inside.
    carried, whole = (
        sum(outer.aval.ndim == inner.aval.ndim for outer, inner in zip(*pair, strict=True))
        for pair in ((eqn.outvars, body.outvars), (eqn.invars, body.invars))
    )
    return whole - carried, carried


def rebuilt(eqn: Equation, operands: list, run: Callable[..., list]) -> list:
    """The results of one of `CONTROL`, where `run(jaxpr, *inputs)` evaluates what it holds."""
    name, params = name_of(eqn), eqn.params
    if name == "cond":
        branches = [functools.partial(run, branch) for branch in params["branches"]]
        return jax.lax.switch(operands[0], branches, *operands[1:])
    if name == "scan":
        fixed, carried = scan_parts(eqn)

        def body(carry: list, row: list) -> tuple[list, list]:
            results = run(params["jaxpr"], *operands[:fixed], *carry, *row)
            return results[:carried], results[carried:]

        start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
        carry, stacked = jax.lax.scan(body, start, rows, params["length"], params["reverse"])
        return [*carry, *stacked]
    split, stop = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: run(params["cond_jaxpr"], *operands[:split], *carry)[0],
        lambda carry: run(params["body_jaxpr"], *operands[split:stop], *carry),
        operands[stop:],
    )


class Traced(NamedTuple):
    """A function as a jaxpr, with the traced values that it closed over set apart."""

    jaxpr: Jaxpr
    constants: list
    """None in the place of each value of `closed_over`."""
    closed_over: list
    shapes: PyTree
    """Of the results."""

    @classmethod
    def of(cls, function: Callable, *arguments: PyTree) -> "Traced":
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr, values = opened(traced)
        constants = [None if isinstance(value, jax.core.Tracer) else value for value in values]
        closed_over = [value for value in values if isinstance(value, jax.core.Tracer)]
        return cls(jaxpr, constants, closed_over, shapes)

    def filled(self, closed_over: list) -> list:
        """All the constants, with these in the place of the closed-over values."""
        rest = iter(closed_over)
        return [next(rest) if value is None else value for value in self.constants]

    def __call__(self, closed_over: list, *leaves: Any) -> list:
        return jax.core.eval_jaxpr(self.jaxpr, self.filled(closed_over), *leaves)
