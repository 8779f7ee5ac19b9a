"""Branches and loops. Lanes that disagree all run, and masks keep their results apart."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from ..graph.builder import Graph, Numbers, Unsupported, joined, numbers, shaped_like
from ..graph.opcodes import Op
from ..jaxprs import Equation, Jaxpr, name_of, opened, primitive_names, scan_parts
from .expander import Expander, rule

# A branch with fewer nodes than this for each result is not worth skipping.
_WORTH_SKIPPING = 3
# Longer scans expand their body once, and copy it.
_SHORT_SCAN = 4
# Unrolling so many turns takes about five seconds.
_MOST_TURNS = 50_000
# What these do depends on which indices are constant, or cannot be copied.
_UNCOPYABLE = ("gather", "scatter", "dynamic", "while", "cond", "call_hi", "bcoo", "bcsr")


@contextlib.contextmanager
def _for_lanes(e: Expander, mask: Numbers) -> Iterator[None]:
    outer, e.lanes = e.lanes, mask
    yield
    e.lanes = outer


def _branch(e: Expander, taken: Numbers, jaxpr: Jaxpr, operands: list[Numbers]) -> Numbers:
    """A branch's results, joined. They mean nothing where it is not `taken`."""
    graph = e.graph
    guard, first = graph.op(Op.BOTH, e.lanes, taken), len(graph)
    with graph.inside(is_loop=False) as region, _for_lanes(e, guard):
        region.guard = int(guard)
        results = joined(e.evaluate(jaxpr, operands))
        new = (results >= first) & (graph.words[results, 3] > Op.WHOLE)
        nested = graph.regions[-1] is not region
        if nested or len(graph) - first > _WORTH_SKIPPING * (np.count_nonzero(new) + 5):
            results[new] = graph.op(Op.EXPORT, results[new], 0, graph.region)
    return results


@rule("cond")
def _cond(e: Expander, eqn: Equation, index: Numbers, *operands: Numbers) -> list[Numbers]:
    graph, branches = e.graph, eqn.params["branches"]
    if (platforms := eqn.params.get("branches_platforms")) is not None:
        own = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
        return e.evaluate(branches[own], operands)
    if (known := graph.values(index)) is not None:
        return e.evaluate(branches[int(known)], operands)
    op, (flag, *cases, _) = graph.words[index, 3], graph.words[index]
    taken = list(graph.op(Op.IEQ, index, graph.wholes(np.arange(len(branches)))))
    if op == Op.SELECT and cases == graph.wholes([1, 0]).tolist():  # JAX numbered a flag.
        taken[:2] = graph.op(Op.NOT, flag), flag
    result = _branch(e, taken[0], branches[0], list(operands))
    for mask, branch in zip(taken[1:], branches[1:], strict=True):
        result = e.select(mask, _branch(e, mask, branch, list(operands)), result)
    return shaped_like(result, [var.aval for var in eqn.outvars])


@rule("platform_index")
def _platform_index(e: Expander, eqn: Equation) -> Numbers:
    return e.graph.wholes(0)  # `cond` reads the platforms itself.


def loop(
    e: Expander,
    start: Numbers,
    going: Callable[[Numbers], Numbers],
    body: Callable[[Numbers], Numbers],
) -> Numbers:
    """The carry once no lane is `going`. A lane that has stopped keeps its own."""
    graph = e.graph
    entering = graph.op(Op.BOTH, e.lanes, going(start))
    with graph.inside(is_loop=True) as region:
        variables = graph.leaves(Op.VARIABLE, (start.size + 1,))
        graph.assign(variables, np.append(start, entering), first=True)
        carry, guard = variables[:-1], variables[-1, ...]
        region.guard = int(guard)
        with _for_lanes(e, guard):
            after = body(carry) if e.singly else e.select(guard, body(carry), carry)
            onward = graph.op(Op.BOTH, guard, going(after))
        graph.assign(variables, np.append(after, onward), first=False)
    return np.where(after == carry, start, graph.leaves(Op.ALIAS, carry.shape, carry))


def _turns_once(eqn: Equation) -> bool:
    """Whether a loop's test is its first variable, which its body clears. It is then a branch."""
    test, body = (opened(eqn.params[name])[0] for name in ("cond_jaxpr", "body_jaxpr"))
    flag, after = test.invars[eqn.params["cond_nconsts"]], body.outvars[0]
    cleared = isinstance(after, Literal) and not np.ndim(after.val) and not after.val
    return test.outvars[0] is flag and cleared


@rule("while")
def _while(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    split = eqn.params["cond_nconsts"]
    stop = split + eqn.params["body_nconsts"]
    start = operands[stop:]
    if _turns_once(eqn):
        after = _branch(e, start[0], eqn.params["body_jaxpr"], [*operands[split:stop], *start])
        return shaped_like(e.select(start[0], after, joined(start)), start)

    def going(carry: Numbers) -> Numbers:
        given = [*operands[:split], *shaped_like(carry, start)]
        # Under `vmap` the test has an entry for each member, and the carry is not yet masked.
        return e.evaluate(eqn.params["cond_jaxpr"], given)[0]

    def any_going(carry: Numbers) -> Numbers:
        flags = going(carry)
        return e.graph.fold(Op.EITHER, flags, np.array([flags.size]), False)[0, ...]

    def body(carry: Numbers) -> Numbers:
        old = shaped_like(carry, start)
        new = e.evaluate(eqn.params["body_jaxpr"], [*operands[split:stop], *old])
        if (flags := going(carry)).ndim:
            masks = [flags.reshape(flags.shape + (1,) * (a.ndim - flags.ndim)) for a in old]
            new = list(map(e.select, masks, new, old))
        return joined(new)

    return shaped_like(loop(e, joined(start), any_going, body), start)


def _copier(e: Expander, body: Jaxpr) -> Callable[[list[Numbers]], list[Numbers]]:
    """A quick stand-in for `e.evaluate(body, operands)`."""
    jaxpr, template = opened(body)[0], type(e)(Graph(e.graph.narrow))
    template.most_products = e.most_products
    avals = [var.aval for var in jaxpr.invars]
    inputs = template.graph.leaves(Op.INPUT, (sum(math.prod(aval.shape) for aval in avals),))
    outputs = template.evaluate(body, shaped_like(inputs, avals))
    flat = joined(outputs)
    needed = template.graph.uses(flat)
    needed[inputs] = 0
    order, copies = numbers(np.flatnonzero(needed)), np.zeros_like(needed)

    def copy(operands: list[Numbers]) -> list[Numbers]:
        copies[inputs] = joined(operands)
        e.graph.replay(template.graph, order, copies)
        return shaped_like(copies[flat], outputs)

    return copy


def turns(jaxpr: Jaxpr) -> int:
    """How many turns its scans take in all."""

    def of(eqn: Equation) -> int:
        inner = list(map(turns, jaxprs_in_params(eqn.params)))
        scans = name_of(eqn) == "scan"
        return eqn.params["length"] * max(*inner, 1) if scans else max(inner, default=0)

    return sum(map(of, opened(jaxpr)[0].eqns))


def check_turns(count: int) -> None:
    if count > _MOST_TURNS:
        raise Unsupported(f"its loops would unroll to {count:,} turns, of at most {_MOST_TURNS:,}")


@rule("scan")
def _scan(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    body, length, (fixed, carried) = eqn.params["jaxpr"], eqn.params["length"], scan_parts(eqn)
    check_turns(length * max(turns(body), 1))

    def expand(operands: list[Numbers]) -> list[Numbers]:
        return e.evaluate(body, operands)

    plain = not any(name.startswith(_UNCOPYABLE) for name in primitive_names(body))
    advance = _copier(e, body) if plain and length > _SHORT_SCAN else expand
    carry = list(operands[fixed : fixed + carried])
    stacked = [np.zeros(var.aval.shape, np.int32) for var in eqn.outvars[carried:]]
    for k in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        rows = [array[k, ...] for array in operands[fixed + carried :]]
        results = advance([*operands[:fixed], *carry, *rows])
        carry = results[:carried]
        for whole, row in zip(stacked, results[carried:], strict=True):
            whole[k] = row
    return [*carry, *stacked]
