"""Expand a jaxpr into a scalar graph.

Custom derivative rules are dropped, so differentiate first and expand afterwards.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from . import elimination
from .blocks import loop_block, vmap_block
from .graph import Graph, TooLarge
from .layout import MOVES, Numbers

# Not special functions such as lgamma: as library calls inside a kernel, they abort XLA.
_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type cos cosh div eq erf exp exp2 expm1 floor ge gt integer_pow is_finite
    le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin
    sinh sqrt square sub tan tanh xor acospi asinpi atan2pi atanpi cospi exp2m1 log2
    log2p1 one_minus_square sinpi tanpi""".split()  # noqa: SIM905
)
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul"} | {
    f"reduce_{name}": name for name in ("max", "min", "and", "or")
}
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")
# The jitted functions of `linalg.dense`, by name.
_REPLACED: dict[str, Callable] = {
    "jaxpen_factorise": elimination.factorise,
    "jaxpen_substitute": elimination.substitute,
}
Equation = Any  # JAX's annotations of one omit the shapes and dtypes of its variables.
_LARGEST_ARRAY = 30_000
_LONGEST_SCAN = 32


class Expander:
    """Adds jaxprs to one graph."""

    def __init__(self, graph: Graph):
        self.graph = graph
        self.shared: dict[int, tuple[Numbers, Any]] = {}
        """Traced values that every lane reads, with the inputs that stand for them."""
        self._depth = 0

    def inputs(self, aval: Any) -> Numbers:
        nodes = [self.graph.add("input", (), aval.dtype, None) for _ in range(_size(aval))]
        return np.array(nodes, int).reshape(aval.shape)

    def _constants(self, value: Any, aval: Any) -> Numbers:
        if isinstance(value, jax.core.Tracer):
            if id(value) not in self.shared:
                self.shared[id(value)] = self.inputs(aval), value
            return self.shared[id(value)][0]
        _size(aval)
        distinct, places = np.unique(np.asarray(value), return_inverse=True)
        nodes = np.array([self.graph.constant(item, aval.dtype) for item in distinct], int)
        return nodes[places].reshape(aval.shape)

    def _values(self, nodes: Numbers) -> np.ndarray | None:
        """The array that `nodes` stands for, if it is constant."""
        values: list[Any] = [self.graph.values.get(node) for node in nodes.ravel().tolist()]
        return None if any(v is None for v in values) else np.reshape(values, nodes.shape)

    def evaluate(self, traced: Any, operands: Sequence[Numbers]) -> list[Numbers]:
        jaxpr = traced.jaxpr
        if jaxpr.effects:
            raise TooLarge
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for var, value in zip(jaxpr.constvars, traced.consts, strict=True):
            known[var] = self._constants(value, var.aval)

        def read(atom: Any) -> Numbers:
            return (
                self._constants(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]
            )

        for eqn in jaxpr.eqns:
            for var in eqn.outvars:
                _size(var.aval)
            operands = list(map(read, eqn.invars))
            results = self._expand(eqn, operands)
            if results is None:
                results = vmap_block(self.graph, functools.partial(_bind, eqn), operands, eqn)
            results = results if isinstance(results, list) else [results]
            known.update(zip(eqn.outvars, map(np.asarray, results), strict=True))
        return list(map(read, jaxpr.outvars))

    def _expand(self, eqn: Equation, operands: list[Numbers]) -> Numbers | list[Numbers] | None:
        name, params = eqn.primitive.name, eqn.params
        if name in MOVES:
            return MOVES[name](*operands, **params)
        if name in _ELEMENTWISE:
            return self._elementwise(eqn, operands)
        if name in _REDUCTIONS:
            return self._reduce(eqn, *operands)
        if name == "jit" and params["name"] in _REPLACED:
            return _REPLACED[params["name"]](self.graph, *operands)
        if name in _CALLS:
            return self.evaluate(params["jaxpr" if name == "jit" else "call_jaxpr"], operands)
        rule = getattr(self, f"_{name.replace('-', '_')}_rule", None)
        return rule and rule(eqn, operands)

    def _map(self, function: Callable[..., int], *operands: Numbers) -> Numbers:
        arrays = np.broadcast_arrays(*operands)
        nodes = map(function, *(array.ravel().tolist() for array in arrays))
        return np.fromiter(nodes, int).reshape(arrays[0].shape)

    def _elementwise(self, eqn: Equation, operands: list[Numbers]) -> Numbers:
        name = "add" if eqn.primitive.name == "add_any" else eqn.primitive.name
        dtype, apply = eqn.outvars[0].aval.dtype, self.graph.apply
        function = functools.partial(eqn.primitive.bind, **eqn.params)
        variant = eqn.params.get("y", eqn.params.get("rounding_method"))
        if name == "integer_pow" and variant == 1:
            return operands[0]
        return self._map(lambda *nodes: apply(name, nodes, dtype, function, variant), *operands)

    def _reduce(self, eqn: Equation, operand: Numbers) -> Numbers:
        name, axes, aval = _REDUCTIONS[eqn.primitive.name], eqn.params["axes"], eqn.outvars[0].aval
        if operand.size == 0:
            empty = {"add": 0, "mul": 1, "max": -np.inf, "min": np.inf, "and": True, "or": False}
            return np.full(aval.shape, self.graph.constant(empty[name], aval.dtype))
        rows = np.moveaxis(operand, axes, range(-len(axes), 0)).reshape(_size(aval), -1)
        combine = functools.partial(self.graph.op, name)
        return np.reshape([functools.reduce(combine, row) for row in rows.tolist()], aval.shape)

    def _dot_general_rule(self, eqn: Equation, operands: list[Numbers]) -> Numbers | None:
        graph, aval = self.graph, eqn.outvars[0].aval
        if any(atom.aval.dtype != aval.dtype for atom in eqn.invars) or aval.dtype.kind == "b":
            return None
        stacks = []
        for array, summed, batch in zip(operands, *eqn.params["dimension_numbers"], strict=True):
            free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
            sizes = [
                math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)
            ]
            stacks.append(array.transpose(*batch, *free, *summed).reshape(sizes).tolist())
        zero, results = graph.constant(0, aval.dtype), []
        for left, right in zip(*stacks, strict=True):
            for row in left:
                terms = [(k, node) for k, node in enumerate(row) if not graph.is_zero(node)]
                for column in right:
                    total = zero
                    for k, node in terms:
                        if column[k] != zero:
                            total = graph.op("add", total, graph.op("mul", node, column[k]))
                    results.append(total)
        return np.array(results, int).reshape(aval.shape)

    def _iota_rule(self, eqn: Equation, operands: list[Numbers]) -> Numbers:
        aval = eqn.outvars[0].aval
        return self._constants(np.indices(aval.shape)[eqn.params["dimension"]], aval)

    def _window(self, starts: Sequence[Numbers], sizes: tuple, shape: tuple) -> tuple | None:
        values = self._values(np.array(starts, int))
        if values is None:
            return None
        first = np.clip(values, 0, np.subtract(shape, sizes)).astype(int)
        return (*map(slice, first, first + sizes), ...)

    def _dynamic_slice_rule(self, eqn: Equation, operands: list[Numbers]) -> Numbers | None:
        window = self._window(operands[1:], eqn.params["slice_sizes"], operands[0].shape)
        return None if window is None else operands[0][window]

    def _gather_rule(self, eqn: Equation, operands: list[Numbers]) -> Numbers | None:
        indices = self._values(operands[1])
        if indices is None:
            return None
        # Gathering the node numbers themselves shows where each entry comes from.
        with jax.ensure_compile_time_eval():
            params = eqn.params | {"fill_value": -1}
            nodes = np.asarray(
                eqn.primitive.bind(operands[0].astype(np.int32), indices, **params), int
            )
        return nodes if np.all(nodes >= 0) else None

    def _scatter_rule(self, eqn: Equation, operands: list[Numbers]) -> Numbers | None:
        target, indices, updates = operands[0], self._values(operands[1]), operands[2]
        if indices is None:
            return None
        numbers = eqn.params["dimension_numbers"]
        # A scatter writes where the matching gather reads.
        sizes = iter(updates.shape[axis] for axis in numbers.update_window_dims)
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        window = [1 if axis in single else next(sizes) for axis in range(target.ndim)]
        with jax.ensure_compile_time_eval():
            places = np.arange(target.size, dtype=np.int32).reshape(target.shape)
            reading = jax.lax.GatherDimensionNumbers(*numbers)
            places = np.asarray(
                jax.lax.gather(places, indices, reading, window, mode="fill", fill_value=-1)
            )
        if np.any(places < 0):
            return None
        result = target.flatten()
        for place, node in zip(places.ravel(), updates.ravel().tolist(), strict=True):
            adding = eqn.primitive.name != "scatter"
            result[place] = self.graph.op("add", int(result[place]), node) if adding else node
        return result.reshape(target.shape)

    _scatter_add_rule = _scatter_rule

    def _custom_linear_solve_rule(self, eqn: Equation, operands: list[Numbers]) -> Numbers | None:
        counts, jaxprs = eqn.params["const_lengths"], eqn.params["jaxprs"]
        right, dtype = operands[-1], eqn.outvars[0].aval.dtype
        direct = _calls(jaxprs.solve.jaxpr, "triangular_solve")
        if not direct or len(eqn.outvars) != 1 or not 0 < right.size <= 200:
            return None
        # With a constant zero in all other places, a product reads off a column for free.
        basis = self._constants(np.eye(right.size), jax.ShapeDtypeStruct((right.size,) * 2, dtype))
        given = operands[: counts.matvec]
        columns = [
            self.evaluate(jaxprs.matvec, [*given, unit.reshape(right.shape)])[0] for unit in basis
        ]
        matrix = np.reshape(columns, basis.shape).T
        return elimination.solve_general(self.graph, matrix, right.ravel()).reshape(right.shape)

    def _cond_rule(self, eqn: Equation, operands: list[Numbers]) -> list[Numbers]:
        index, branches = operands[0], eqn.params["branches"]
        results = [self.evaluate(branch, operands[1:]) for branch in branches]
        source = self.graph.nodes[index]
        if (
            source.name == "convert_element_type"
            and self.graph.nodes[source.operands[0]].dtype.kind == "b"
        ):
            index = np.asarray(source.operands[0])
        choose = functools.partial(self.graph.op, "select_n")
        return [self._map(choose, index, *cases) for cases in zip(*results, strict=True)]

    def _scan_rule(self, eqn: Equation, operands: list[Numbers]) -> list[Numbers] | None:
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        if not 0 < length <= _LONGEST_SCAN:
            return None
        # What a scan maps over has one more axis outside it than inside.
        carried, sliced = (
            sum(outer.aval.ndim == inner.aval.ndim for outer, inner in zip(*pair, strict=True))
            for pair in ((eqn.outvars, body.jaxpr.outvars), (eqn.invars, body.jaxpr.invars))
        )
        fixed, carry, rows = operands[: sliced - carried], operands[sliced - carried : sliced], []
        order = -1 if eqn.params["reverse"] else 1
        for k in range(length)[::order]:
            results = self.evaluate(
                body, [*fixed, *carry, *(array[k, ...] for array in operands[sliced:])]
            )
            carry = results[:carried]
            rows.append(results[carried:])
        return [*carry, *map(np.stack, zip(*rows[::order], strict=True))]

    def _while_rule(self, eqn: Equation, operands: list[Numbers]) -> list[Numbers]:
        split = eqn.params["cond_nconsts"]
        stop = split + eqn.params["body_nconsts"]

        def body(carry: list[Numbers]) -> list[Numbers]:
            return self.evaluate(eqn.params["body_jaxpr"], [*operands[split:stop], *carry])

        def going(carry: list[Numbers]) -> int:
            return int(self.evaluate(eqn.params["cond_jaxpr"], [*operands[:split], *carry])[0])

        self._depth += 1
        results = loop_block(self.graph, going, body, operands[stop:], self._depth)
        self._depth -= 1
        return results


def _size(aval: Any) -> int:
    size = math.prod(aval.shape)
    if (
        size > _LARGEST_ARRAY
        or not isinstance(aval.dtype, np.dtype)
        or aval.dtype.kind not in "biuf"
    ):
        raise TooLarge
    return size


def _calls(jaxpr: Any, name: str) -> bool:
    return any(
        eqn.primitive.name == name
        or any(_calls(inner, name) for inner in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )


def _bind(eqn: Equation, *operands: Any) -> list[jax.Array]:
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [jnp.asarray(result)]
