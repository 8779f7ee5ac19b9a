"""Apply a CasADi function to nodes. Calls are inlined, and `stages` finds what repeats."""

import itertools
from typing import Any

from ...tables.extras import require
from ..expressions import Graph
from . import interpolants
from .matrices import Nodes, Step, matrix_step
from .scalars import SCALARS, is_value, operation_names

# By a class of functions, what to do instead.
_ADVICE = {
    "Integrator": (
        "an integrator. Write the steps out, with `casadi.simpleRK` or collocation, or build the "
        '"rk" integrator with the option `{"simplify": True}`'
    ),
    "Rootfinder": "a root finder. Make its unknowns variables, and its equations constraints",
    "Nlpsol": "a solver. Make its optimality conditions constraints, or nest `jaxpen.solve`",
}
_OTHERWISE = (
    "a callback or other code that CasADi cannot show as expressions. Write it with CasADi's "
    "operations, or write the model in JAX and wrap it in `jaxpen.on_host`"
)


class Translator:
    """It reads each function once."""

    def __init__(self) -> None:
        self._ca = require("casadi")
        self._steps: dict[int, tuple[Any, Step]] = {}

    def step(self, function: Any) -> Step:
        if hash(function) not in self._steps:  # The hash is an address, so the function is kept.
            self._steps[hash(function)] = function, _stopped(function, self._read(function))
        return self._steps[hash(function)][1]

    def _read(self, function: Any) -> Step:
        kind = function.class_name()
        if kind == "SXFunction":
            return self._scalar_program(function)
        if kind == "MXFunction":
            return self._matrix_program(function)
        if kind in ("Map", "OmpMap", "ThreadMap", "MapSum"):
            return self._mapped(function)
        if kind == "Switch":
            return self._switch(function)
        if kind == "LinearInterpolant":
            return interpolants.checked(function, *interpolants.linear_step(function))
        if kind == "BSplineInterpolant":
            return interpolants.checked(function, *interpolants.spline_step(function, True))
        inputs = set(function.name_in())
        family = "Nlpsol" if "lbx" in inputs else "Integrator" if "z0" in inputs else None
        family = (
            "Rootfinder"
            if kind in ("Newton", "FastNewton", "KinsolInterface", "ImplicitToNlp")
            else family
        )
        raise ValueError(
            f"Cannot translate `{function.name()}` ({kind}): "
            f"it is {_ADVICE.get(family or '', _OTHERWISE)}."
        )

    def _scalar_program(self, f: Any) -> Step:
        names, program, nodes = operation_names(), list[tuple](), None
        for k in range(f.n_instructions()):
            name, detail = names[f.instruction_id(k)], None
            if name == "const":
                detail = f.instruction_constant(k)
            elif name == "call":
                nodes = f.instructions_sx() if nodes is None else nodes
                called = nodes[k].which_function()
                detail = self.step(called), [called.nnz_in(i) for i in range(called.n_in())]
            elif name not in ("input", "output", *SCALARS):
                raise _unknown(name, f)
            program.append((name, f.instruction_input(k), f.instruction_output(k), detail))
        sizes = [f.nnz_out(k) for k in range(f.n_out())]

        def step(g: Graph, *operands: Nodes) -> list[Nodes]:
            work, results = dict[int, int](), [[g.zero] * size for size in sizes]
            for name, reads, writes, detail in program:
                if name in SCALARS:
                    work[writes[0]] = SCALARS[name](g, *map(work.__getitem__, reads))
                elif name == "const":
                    work[writes[0]] = g.constant(detail)
                elif name == "input":
                    work[writes[0]] = operands[reads[0]][reads[1]]
                elif name == "output":
                    results[writes[0]][writes[1]] = work[reads[0]]
                else:
                    given = map(work.__getitem__, reads)
                    found = detail[0](g, *[list(itertools.islice(given, n)) for n in detail[1]])
                    work.update(zip(writes, itertools.chain(*found), strict=True))
            return results

        return step

    def _matrix_program(self, f: Any) -> Step:
        names, program = operation_names(), list[tuple]()
        for k in range(f.n_instructions()):
            name, node = names[f.instruction_id(k)], f.instruction_MX(k)
            if name in ("input", "output"):
                detail: Any = (
                    node.info()["ind"],
                    node.info()["offset"],
                    name == "input" and node.nnz(),
                )
            else:
                detail = self._operation(name, node, f)
            program.append((name, f.instruction_input(k), f.instruction_output(k), detail))
        sizes = [f.nnz_out(k) for k in range(f.n_out())]

        def step(g: Graph, *operands: Nodes) -> list[Nodes]:
            work, results = {-1: Nodes()}, [[g.zero] * size for size in sizes]
            for name, reads, writes, detail in program:
                if name == "input":
                    which, start, count = detail
                    work[writes[0]] = operands[which][start : start + count]
                elif name == "output":
                    (which, start, _), value = detail, work[reads[0]]
                    results[which][start : start + len(value)] = value
                else:
                    found = zip(writes, detail(g, *map(work.__getitem__, reads)), strict=True)
                    work.update((slot, value) for slot, value in found if slot >= 0)
            return results

        return step

    def _operation(self, name: str, node: Any, owner: Any) -> Step:
        if name == "call":
            return self.step(node.which_function())
        if (step := matrix_step(name, node)) is not None:
            return step
        symbols = [self._ca.MX.sym("a", node.dep(k).sparsity()) for k in range(node.n_dep())]
        try:
            alone = self._ca.Function(name, symbols, node.eval_mx(symbols))
            if name == "bspline":
                return interpolants.checked(alone, *interpolants.spline_step(alone, False))
            return self._scalar_program(alone.expand())
        except RuntimeError:
            raise _unknown(name, owner) from None

    def _mapped(self, f: Any) -> Step:
        """Operands of the inner function's size are shared, and results of its size summed."""
        inner = f.get_function("f")
        once, counts = self.step(inner), [inner.nnz_in(k) for k in range(f.n_in())]
        pairs = [(f.size2_in(k), inner.size2_in(k)) for k in range(f.n_in())]
        pairs += [(f.size2_out(k), inner.size2_out(k)) for k in range(f.n_out())]
        summed = [outer == own for outer, own in pairs[f.n_in() :]]
        turns = max(outer // own for outer, own in pairs if own)

        def step(g: Graph, *operands: Nodes) -> list[Nodes]:
            found = [
                once(
                    g,
                    *(
                        a if len(a) == n else a[k * n : (k + 1) * n]
                        for a, n in zip(operands, counts, strict=True)
                    ),
                )
                for k in range(turns)
            ]
            return [
                list(map(g.add, *parts)) if total else list(itertools.chain(*parts))
                for parts, total in zip(zip(*found, strict=True), summed, strict=True)
            ]

        return step

    def _switch(self, f: Any) -> Step:
        """Every case is computed, on the switch's own patterns, and the index selects one."""
        ca, info = self._ca, f.info()
        symbols = f.mx_in()[1:]

        def projected(case: Any) -> Step:
            results = [ca.project(a, f.sparsity_out(k)) for k, a in enumerate(case.call(symbols))]
            return self.step(ca.Function("case", symbols, results))

        cases, default = list(map(projected, info["f"])), projected(info["f_def"])

        def step(g: Graph, index: Nodes, *operands: Nodes) -> list[Nodes]:
            results = default(g, *operands)
            for k, case in enumerate(cases):
                test = is_value(g, index[0], k)
                pairs = zip(case(g, *operands), results, strict=True)
                results = [list(map(g.select, [test] * len(new), new, old)) for new, old in pairs]
            return results

        return step


def _stopped(function: Any, step: Step) -> Step:
    """The step, with no derivatives through what the function declares to have none."""
    moving = function.is_diff_in(), function.is_diff_out()
    if all(map(all, moving)):
        return step

    def marked(g: Graph, arrays: Any, flags: list[bool]) -> list[Nodes]:
        pairs = zip(arrays, flags, strict=True)
        return [a if flag else [g.apply("stop_gradient", k) for k in a] for a, flag in pairs]

    return lambda g, *operands: marked(g, step(g, *marked(g, operands, moving[0])), moving[1])


def _unknown(name: str, owner: Any) -> ValueError:
    return ValueError(
        f"Cannot translate CasADi's operation `{name}`, in `{owner.name()}`. Write it with others."
    )
