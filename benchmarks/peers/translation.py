"""A jaxpen problem as CasADi expressions, so that the peers get exact, sparse derivatives of it."""

import operator

import casadi as ca
import jax
import numpy as np

from jaxpen.modelling.tracing import model_at
from jaxpen.native.expansion import Expander
from jaxpen.native.instructions.opcodes import SCALAR_FUNCTIONS, Op, arity
from jaxpen.native.ir.graph import Graph, joined

_OPERATIONS = {
    **{
        Op[name.upper()]: getattr(operator, name)
        for name in ("neg", "add", "sub", "mul", "lt", "le", "eq", "ne")
    },
    **{
        Op[name.upper()]: getattr(ca, name)
        for name in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tanh")
    },
    Op.DIV: operator.truediv,
    Op.ABS: ca.fabs,
    Op.MAX: ca.fmax,
    Op.MIN: ca.fmin,
    Op.SELECT: ca.if_else,
    Op.NOT: ca.logic_not,
    Op.BOTH: ca.logic_and,
    Op.EITHER: ca.logic_or,
    Op.CALL: lambda a, b, k: (
        a**b if SCALAR_FUNCTIONS[k] == "pow" else getattr(ca, SCALAR_FUNCTIONS[k])(a)
    ),
}


def expressions(function, *symbols):
    """`function`, of flat arrays, applied to CasADi's column vectors."""
    graph = Graph(narrow=False)
    inputs = [graph.leaves(Op.INPUT, (symbol.numel(),)) for symbol in symbols]
    traced = jax.make_jaxpr(function)(*(np.zeros(symbol.numel()) for symbol in symbols))
    results = Expander(graph).evaluate(traced, inputs)
    known = dict(zip(joined(inputs).tolist(), ca.vertsplit(ca.vertcat(*symbols)), strict=True))
    for node in np.flatnonzero(graph.uses(joined(results))).tolist():
        *operands, op = graph.words[node].tolist()
        if op <= Op.WHOLE:
            known[node] = graph.values(np.int64(node)).item()
        elif op != Op.INPUT:
            known[node] = _OPERATIONS[op](*(known[k] for k in operands[: arity(op)]))
    return [ca.vertcat(*(known[node] for node in result.ravel().tolist())) for result in results]


def as_nlp(problem, x0, parameters):
    """What `casadi.nlpsol` takes, and the start and limits that its solver takes."""
    model, start = model_at(problem, x0, parameters)
    x, p = ca.SX.sym("x", model.n), ca.SX.sym("p", np.size(parameters))

    def values(x, p):
        own = type(model)(model.form, [p])
        return own.objective(x), own.constraints(x)

    f, g = expressions(values, x, p)
    lower, upper = np.asarray(model.bounds)
    limits = {"lbx": lower, "ubx": upper, "lbg": 0, "ubg": np.where(model.is_ineq, np.inf, 0)}
    return {"x": x, "p": p, "f": f, "g": g}, limits | {"x0": np.asarray(start)}
