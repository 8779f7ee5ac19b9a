"""Branches and loops. Lanes that disagree all run, and masks keep their results apart."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jax.extend.core import Literal

from ...jaxprs import Equation, Jaxpr, opened
from ..instructions.opcodes import Field, Op
from ..ir.graph import NODE, Numbers, joined, shaped_like
from .expander import Expander, rule

# A branch with fewer nodes than this for each result is not worth skipping.
_WORTH_SKIPPING = 3


@contextlib.contextmanager
def _for_lanes(e: Expander, mask: Numbers) -> Iterator[None]:
    outer, e.lanes = e.lanes, mask
    yield
    e.lanes = outer


def _branch(
    e: Expander, taken: Numbers, jaxpr: Jaxpr, operands: list[Numbers], seldom: bool = False
) -> Numbers:
    """A branch's results, joined. They mean nothing where it is not `taken`."""
    graph = e.graph
    guard, first = graph.op(Op.BOTH, e.lanes, taken), len(graph)
    with graph.inside(is_loop=False) as region, _for_lanes(e, guard):
        region.guard, region.seldom = int(guard), seldom
        results = joined(e.evaluate(jaxpr, operands))
        new = (results & NODE >= first) & (graph.words[results & NODE, Field.OP] > Op.WHOLE)
        nested = graph.regions[-1] is not region
        if nested or graph.weight_since(first) > _WORTH_SKIPPING * (np.count_nonzero(new) + 5):
            results[new] = graph.exported(results[new])
    return results


@rule("cond")
def _cond(e: Expander, eqn: Equation, index: Numbers, *operands: Numbers) -> list[Numbers]:
    graph, branches = e.graph, eqn.params["branches"]
    if (platforms := eqn.params.get("branches_platforms")) is not None:
        own = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
        return e.evaluate(branches[own], operands)
    if (known := graph.values(index)) is not None:
        return e.evaluate(branches[int(known)], operands)
    index = graph.scalars(index)
    op, (flag, *cases, _) = graph.words[index, Field.OP], graph.words[index]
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
    arrays: Sequence[Numbers],
    going: Callable[[Numbers], Numbers],
    body: Callable[[Numbers], Numbers],
) -> Numbers:
    """The joined carry once no lane is `going`. A lane that has stopped keeps its own."""
    graph, start = e.graph, joined(arrays)
    entering = graph.op(Op.BOTH, e.lanes, going(start))
    with graph.inside(is_loop=True) as region:
        variables = joined(graph.fresh(Op.VARIABLE, [*arrays, entering]))
        graph.assign(variables, np.append(start, entering), first=True)
        carry, guard = variables[:-1], variables[-1, ...]
        region.guard = int(guard)
        with _for_lanes(e, guard):
            after = body(carry) if e.singly else e.select(guard, body(carry), carry)
            onward = graph.op(Op.BOTH, guard, going(after))
        graph.assign(variables, np.append(after, onward), first=False)
    return np.where(after == carry, start, graph.aliases(carry))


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
        after = _branch(
            e, start[0], eqn.params["body_jaxpr"], [*operands[split:stop], *start], True
        )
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

    return shaped_like(loop(e, start, any_going, body), start)
