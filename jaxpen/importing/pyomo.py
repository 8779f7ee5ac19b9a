"""Read a Pyomo model by walking its expressions, so that its parameters stay symbols."""

import math
import numbers
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from ..modelling.named import Names
from ..tables.extras import require
from .expressions import LINEAR, PARAMETER, Graph
from .expressions.graph import depth_first
from .statement import ImportedModel, Statement, Symbols, imported, refuse_integers

# By the name of a class of expressions, or of one of its bases.
_OPERATIONS = {
    "SumExpression": "add",
    "ProductExpression": "multiply",
    "DivisionExpression": "divide",
    "PowExpression": "power",
    "Expr_ifExpression": "select",
    "EqualityExpression": "equal",
    "NotEqualExpression": "not_equal",
}
_REDUCTIONS = {"MaxExpression": "maximum", "MinExpression": "minimum"}
_OTHERS = (
    "NegationExpression",
    "UnaryFunctionExpression",
    "InequalityExpression",
    "RangedExpression",
)
_FUNCTIONS = frozenset(
    """abs sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor
    ceil""".split()  # noqa: SIM905
)


class Components(NamedTuple):
    """A model, and Pyomo's own objects in the order of its vectors."""

    model: ImportedModel
    variables: list
    constraints: list
    objective: Any


def from_pyomo(model: Any, *, relax_integers: bool = False) -> ImportedModel:
    """Translate the active objective and constraints of a constructed Pyomo model.

    Its mutable `Param`s and fixed variables become `args`. The model itself is not changed.

    Args:
        relax_integers: whether to treat integer variables as continuous, and not refuse them.
    """
    return read_components(model, relax_integers).model


class _Walker:
    def __init__(self) -> None:
        self.graph = Graph()
        self.variables: dict[int, Any] = {}
        self.parameters: dict[int, Any] = {}
        """Both are by node."""
        self._known: dict[int, int] = {}
        self._roots: list = []  # Objects are known by their `id`, so they must stay alive.
        self._kinds: dict[type, str] = {}

    def node(self, expression: Any, absent: float = math.nan) -> int:
        self._roots.append(root := absent if expression is None else expression)
        return depth_first(self._visit, root, self._known, id)

    def _visit(self, e: Any) -> Generator[Any, int, int]:
        graph = self.graph
        if isinstance(e, numbers.Real | np.bool_):
            return graph.constant(e)  # type: ignore[arg-type]
        if not hasattr(e, "is_expression_type"):
            raise ValueError(f"it holds {e!r}, which is no number")
        if not e.is_expression_type():
            return self._leaf(e)
        if e.is_named_expression_type():
            return (yield e.expr)
        kind, operands = self._kind(e), list[int]()
        self._roots.append(arguments := e.args)
        for argument in arguments:
            operands.append((yield argument))
        if kind in _OPERATIONS:
            return graph.apply(_OPERATIONS[kind], *operands)
        if kind in _REDUCTIONS:
            return graph.reduce(_REDUCTIONS[kind], operands)
        if kind == "NegationExpression":
            return graph.scale(-1.0, *operands)
        if kind == "UnaryFunctionExpression":
            if e.getname() not in _FUNCTIONS:
                raise ValueError(f"it uses the function `{e.getname()}`")
            return graph.apply(e.getname(), *operands)
        tests = [
            graph.apply("less" if strict else "less_equal", *operands[k : k + 2])
            for k, strict in enumerate(np.atleast_1d(e.strict))
        ]
        return graph.reduce("logical_and", tests)

    def _kind(self, e: Any) -> str:
        if type(e) not in self._kinds:
            bases = (base.__name__ for base in type(e).__mro__)
            kind = next(
                (name for name in bases if name in (*_OPERATIONS, *_REDUCTIONS, *_OTHERS)), None
            )
            if kind is None:
                raise ValueError(
                    f"it uses `{e.getname()}` ({type(e).__name__}), which JAX cannot run. Write "
                    "that with Pyomo's own operations, or write the model in JAX with `on_host`"
                )
            self._kinds[type(e)] = kind
        return self._kinds[type(e)]

    def _leaf(self, e: Any) -> int:
        if e.is_variable_type() and not e.fixed:
            (node,) = self.graph.symbols(1, LINEAR)
            self.variables[node] = e
        elif e.is_variable_type() or (e.is_parameter_type() and not e.is_constant()):
            (node,) = self.graph.symbols(1, PARAMETER)
            self.parameters[node] = e
        else:  # A constant, or a unit.
            node = self.graph.constant(e())
        return node


def _check_components(model: Any, pyomo: Any) -> None:
    if not hasattr(model, "collect_ctypes") or not hasattr(model, "is_constructed"):
        raise TypeError(f"`model` must be a Pyomo model or block, not a {type(model).__name__}.")
    if not model.is_constructed():
        raise ValueError("The model is abstract. Pass `model.create_instance(data)` instead.")
    known = pyomo.Block, pyomo.Objective, pyomo.Constraint, pyomo.Suffix
    for kind in model.collect_ctypes(active=True):
        unsolvable = hasattr(kind, "deactivate") or kind.__name__ in ("DerivativeVar", "Integral")
        if unsolvable and kind not in known:
            for component in model.component_data_objects(kind, active=True):
                raise ValueError(
                    f"jaxpen cannot solve `{component.name}`, which is a {kind.__name__}. Apply "
                    "the transformation that turns it into plain constraints, or deactivate it."
                )


def read_components(model: Any, relax_integers: bool) -> Components:
    pyomo = require("pyomo.environ")
    _check_components(model, pyomo)
    objectives, constraints = (
        list(model.component_data_objects(kind, active=True))
        for kind in (pyomo.Objective, pyomo.Constraint)
    )
    if len(objectives) > 1:
        listed = ", ".join(objective.name for objective in objectives)
        raise ValueError(
            f"The model has several active objectives: {listed}. Deactivate all but one."
        )
    walker = _Walker()

    def read(owner: Any, *parts: tuple[Any, float]) -> list[int]:
        try:
            return [walker.node(*part) for part in parts]
        except ValueError as error:
            raise ValueError(f"Cannot translate `{owner.name}`: {error}.") from None

    goal = read(objectives[0], (objectives[0].expr, 0.0))[0] if objectives else walker.graph.zero
    limits = -math.inf, 0.0, math.inf
    rows = [read(c, *zip(c.to_bounded_expression(), limits, strict=True)) for c in constraints]
    for constraint, row in zip(constraints, rows, strict=True):
        row[2] = row[0] if constraint.equality else row[2]
    variables = _as_declared(model, pyomo, walker.variables)
    if not relax_integers and (whole := [v for v in variables.values() if not v.is_continuous()]):
        raise refuse_integers(f"{len(whole)}, such as {whole[0].name}")
    box = [read(v, (v.lower, -math.inf), (v.upper, math.inf)) for v in variables.values()]
    # A parameter comes whole, even if the model reads only some of its entries.
    for component in {
        id(c := p.parent_component()): c for p in walker.parameters.values()
    }.values():
        for entry in component.values() if component.ctype is pyomo.Param else ():
            if isinstance(entry(exception=False), numbers.Real):
                walker.node(entry)
    parameters = _as_declared(model, pyomo, walker.parameters)

    def symbols(found: dict[int, Any], unset: float) -> Symbols:
        values = [unset if (value := e(exception=False)) is None else value for e in found.values()]
        return Symbols(
            list(found), np.array(values, float), Names.of(e.name for e in found.values())
        )

    low, body, high = np.reshape(rows, (-1, 3)).astype(int).T.tolist()
    statement = Statement(
        walker.graph,
        symbols(variables, 0.0),
        symbols(parameters, math.nan),
        goal,
        int(objectives[0].sense) if objectives else 1,
        body,
        Names.of(constraint.name for constraint in constraints),
        low,
        high,
        *np.reshape(box, (-1, 2)).astype(int).T.tolist(),
    )
    objective = objectives[0] if objectives else None
    return Components(imported(statement), list(variables.values()), constraints, objective)


def _as_declared(model: Any, pyomo: Any, found: dict[int, Any]) -> dict[int, Any]:
    """In the model's order. Those of other models come last."""
    owners = {id(entry.parent_component()) for entry in found.values()}
    components = model.model().component_objects((pyomo.Var, pyomo.Param))
    entries = (entry for owner in components if id(owner) in owners for entry in owner.values())
    rank = {id(entry): k for k, entry in enumerate(entries)}
    return dict(sorted(found.items(), key=lambda pair: rank.get(id(pair[1]), len(rank))))
