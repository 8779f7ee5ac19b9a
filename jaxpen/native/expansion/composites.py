"""Primitives that are expanded through a definition in simpler ones."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...jaxprs import Equation, bind, name_of
from ..ir.graph import Numbers, Unsupported
from .bits import SIGNED_FORMS
from .expander import Expander, rule
from .omitted import REASONS

# The Bernoulli numbers B2 to B14, and how far the argument is raised before their series is used.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_RAISED = 14
# Of constant operands, these are computed while compiling. Anything else might have side effects,
# and be in a branch that is never taken.
_FOLDED = frozenset(
    """eigh svd qr geqrf householder_product lu_pivots_to_permutation tridiagonal_solve
    reduce_precision population_count clz zeta
    regularized_incomplete_beta threefry2x32 bcoo_fromdense bcoo_sort_indices
    bcoo_sum_duplicates bcsr_fromdense bcsr_todense geqp3 ormqr hessenberg tridiagonal
    unvmap_any unvmap_all unvmap_max""".split()  # noqa: SIM905
)


def through(e: Expander, function: Callable, eqn: Equation, operands: tuple) -> list[Numbers]:
    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars]
    with jax.enable_x64(not e.graph.narrow or jax.config.read("jax_enable_x64")):
        return e.evaluate(jax.make_jaxpr(function)(*shapes), operands)


def folded(e: Expander, eqn: Equation, operands: tuple) -> list[Numbers] | None:
    """The results, if they can be computed while compiling."""
    values = [e.graph.values(operand) for operand in operands]
    if name_of(eqn) not in _FOLDED or any(value is None for value in values):
        return None
    given = [np.asarray(v, atom.aval.dtype) for v, atom in zip(values, eqn.invars, strict=True)]
    with jax.core.eval_context():
        results = bind(eqn, *map(jnp.asarray, given))
    return [e.constants(v, var.aval) for v, var in zip(results, eqn.outvars, strict=True)]


@rule("default")
def _by_definition(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    primitive = eqn.primitive
    # Newer versions of JAX keep some operations whole until they are compiled.
    if primitive.is_high(*(atom.aval for atom in eqn.invars), **eqn.params):
        kind = type(eqn.params.get("_prim"))
        own = SIGNED_FORMS.get(kind.__name__) if kind.__module__.startswith("jax.") else None
        return through(e, own or functools.partial(primitive.to_lojax, **eqn.params), eqn, operands)
    if (known := folded(e, eqn, operands)) is not None:
        return known
    name = name_of(eqn)
    raise Unsupported(f"it uses `{name}`, which {REASONS.get(name, 'has no scalar form')}")


def _polygamma(order: int, x: Array) -> Array:
    if order == 0:
        return jax.lax.digamma(x)
    size = jnp.where(x < 0, 1 - x, x)
    total = sum(math.factorial(order) / (size + k) ** (order + 1) for k in range(_RAISED))
    z = 1 / (size + _RAISED)
    total += math.factorial(order - 1) * z**order + math.factorial(order) / 2 * z ** (order + 1)
    for k, number in enumerate(_BERNOULLI, 1):
        ratio = math.factorial(2 * k + order - 1) / math.factorial(2 * k)
        total += number * ratio * z ** (2 * k + order)

    def cotangent(x: Array) -> Array:
        return np.pi * jnp.cos(np.pi * x) / jnp.sin(np.pi * x)

    reflection: Callable = cotangent
    for _ in range(order):
        reflection = functools.partial(_slope, reflection)
    return jnp.where(x < 0, -total - reflection(x - jnp.round(x)), (-1) ** (order + 1) * total)


def _slope(function: Callable, x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


@rule("polygamma")
def _polygamma_rule(e: Expander, eqn: Equation, orders: Numbers, x: Numbers) -> list[Numbers]:
    values = e.graph.values(orders)
    if values is None or len(np.unique(values)) != 1:
        raise Unsupported("it uses `polygamma` of a traced order")
    order = int(values.flat[0])
    return through(e, lambda m, x: _polygamma(order, x + jnp.zeros_like(m)), eqn, (orders, x))


def _horner(x: Array, *coefficients: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1], jnp.zeros_like(x))


# Primitives of newer versions of JAX.
_FORMULAS: dict[str, Callable] = {
    "polynomial": _horner,
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: a * b + c),
    **{
        f"{name}pi": lambda *a, name=name: getattr(jax.lax, name)(*a) / np.pi
        for name in ("acos", "asin", "atan", "atan2")
    },
    "tanpi": lambda x: jnp.tan(np.pi * (x - jnp.round(x))),
    "exp2m1": lambda x: jnp.expm1(math.log(2) * x),
    "log2p1": lambda x: jnp.log1p(x) / math.log(2),
    "sinpi": lambda x: jnp.sin(np.pi * (x - jnp.round(x))) * (1 - 2 * (jnp.round(x) % 2)),
    "cospi": lambda x: jnp.sin(np.pi * (0.5 - jnp.abs(x - 2 * jnp.round(x / 2)))),
}


@rule(*_FORMULAS)
def _by_formula(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    return through(e, _FORMULAS[eqn.primitive.name], eqn, operands)


@rule("symmetric_product")
def _symmetric_product(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    alpha, beta = eqn.params["alpha"], eqn.params["beta"]
    return through(e, lambda a, c: alpha * a @ a.mT + beta * c, eqn, operands)


@rule("custom_vmap_call", "linear_call")
def _with_own_rule(e: Expander, eqn: Equation, *operands: Numbers) -> list[Numbers]:
    """A call whose rule for `vmap` or for transposition does not change its value."""
    return e.evaluate(eqn.params["call" if "call" in eqn.params else "callee"], operands)


@rule("cumlogsumexp")
def _cumulative_logsumexp(e: Expander, eqn: Equation, a: Numbers) -> list[Numbers]:
    scan = functools.partial(jax.lax.associative_scan, jnp.logaddexp, **eqn.params)
    return through(e, scan, eqn, (a,))
