"""When does Prasad's first-derivative Hessian pay?

python benchmarks/hessians.py [sizes | his_problems | PROBLEM ...]
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import models
import numpy as np
from common import figure, isolated, machine, print_records, print_table, setup, timed
from dropped import Dropped
from trusses import Cantilever

import jaxpen as jp
from jaxpen import penalties

PRASAD = jp.Newton(jp.hessians.Prasad())
RULES = [name for name in penalties.SHAPE_RULES if name != "safeguarded"]
SEVEN = [
    jp.problems.get(name)
    for name in jp.problems.names()
    if jp.problems.get(name).source.startswith("Prasad")
]


def quadratics(n, m, spread):
    """The nearest point within `m` random ellipsoids. A large `spread` puts it on a corner."""
    random = np.random.default_rng(0)
    roots = random.normal(size=(m, n, n)) / n
    normals = random.normal(size=(m, n))
    target = spread * random.normal(size=n)
    problem = jp.Problem(
        lambda x, a: jnp.sum((x - target) ** 2),
        lambda x, a: 1 - a[1] @ x - jnp.sum((a[0] @ x) ** 2, 1),
    )
    return problem, np.zeros(n), (roots, normals)


def ellipsoid(n):
    """A linear objective on one ellipsoid: all the curvature is in the dropped term."""
    axes = np.geomspace(1, 100, n)
    return (
        jp.Problem(lambda x, a: jnp.sum(x), lambda x, a: 1 - jnp.sum(axes * x**2)),
        np.zeros(n),
        None,
    )


def workload(name):
    model = models.build(name)
    return model.problem, model.x0, model.draw(np.random.default_rng(0), 1)[0]


PROBLEMS = {
    "truss, 10 bars": Cantilever(2, 1).nested,
    "truss, 60 bars": Cantilever(12, 1).nested,
    "truss, 252 bars": Cantilever(12, 5).nested,
    "truss, 990 bars": Cantilever(22, 11).nested,
    "sparse truss, 60 bars": Cantilever(12, 1).sparse,
    "sparse truss, 990 bars": Cantilever(22, 11).sparse,
    "cartpole=400": lambda: workload("cartpole=400"),
    "power_flow=118": lambda: workload("power_flow=118"),
    "400 quadratics": lambda: quadratics(40, 400, 3),
    "one ellipsoid": lambda: ellipsoid(20),
}
# LVPF fails on this form at 60 bars already, and takes many minutes to fail at this size.
_DEFAULT_ONLY = "sparse truss, 990 bars"
# Rounding in a large truss's stresses hides any finer stationarity.
_TOL, _STEPS = 1e-5, 300
# The larger trusses have many local minima, about this far apart.
_SAME_DESIGN = 1e-2


def measure(name):
    """A row for the table of costs, and one for the table of rules."""
    problem, x0, args = PROBLEMS[name]()

    def compiled(solver_for):
        def solve(x0, args, number):
            solver = solver_for(number)
            return jp.solve(problem, x0, args, solver=solver, tol=_TOL, max_steps=_STEPS)

        program = jax.jit(solve).lower(x0, args, 0).compile()

        def run(number=0):
            seconds, sol = timed(program, x0, args, number)
            again = [timed(program, x0, args, number)[0] for _ in range(min(int(1 / seconds), 5))]
            return min([seconds, *again]), sol

        return run

    def cell(seconds, sol):
        if not sol.success:
            return "fails"
        worse = sol.objective - reference.objective > _SAME_DESIGN * abs(reference.objective)
        return f"{figure(1e3 * seconds)} ({sol.stats.iterations}){'*' * bool(worse)}"

    solvers = {
        "default, exact": jp.PrimalDual(),
        "default, Prasad": jp.PrimalDual(jp.hessians.Prasad()),
        "LVPF, exact": jp.SUMT(penalties.LVPF()),
        "LVPF, Prasad": jp.SUMT(penalties.LVPF(), PRASAD),
    }
    chosen = list(solvers)[: 2 if name == _DEFAULT_ONLY else None]
    runs = {label: compiled(lambda _, s=solvers[label]: s)() for label in chosen}
    reference = runs["default, exact"][1]
    dropped = Dropped(problem, reference, args)
    free, error = dropped.on_the_tangent_space()
    cost = {"problem": name, "free directions": f"{free} of {len(dropped.held):,}"}
    cost |= {"error": f"{error:.0%}" if free else ""}
    cost |= {label: cell(*runs[label]) if label in runs else "not run" for label in solvers}
    # Without inequalities, A plays no part.
    if not dropped.count or cost["LVPF, exact"] in ("fails", "not run"):
        return cost, None

    def shape(number):
        return jax.tree_util.Partial(_by_rule, number=number)

    run = compiled(lambda number: jp.SUMT(penalties.LVPF(shape=shape(number)), PRASAD))
    by_rule = {"safeguarded": f"{dropped.outside('safeguarded'):.1%}: {cost['LVPF, Prasad']}"}
    for number, rule in enumerate([*RULES, "A = 0"]):
        by_rule[rule] = f"{dropped.outside(shape(number)):.1%}: {cell(*run(number))}"
    return cost, {"problem": name} | by_rule


def sizes(names=PROBLEMS):
    by_rule = []

    def costs():
        for name in names:
            cost, rules = isolated(measure, name)
            by_rule.append(rules)
            yield cost

    print_records("Milliseconds (iterations); * is a worse minimum", costs())
    if any(by_rule):
        print_records("LVPF, error: milliseconds (iterations)", filter(None, by_rule))


def _by_rule(t, order, number):
    """His rules by number, so that one compiled solver serves them all; the last is A = 0."""
    return jnp.stack([*(penalties.SHAPE_RULES[name](t, order) for name in RULES), 0.0])[number]


def _outcomes(case, penalty_for, choices):
    """For each choice and each of eight settings: whether it solved `case`, and in how
    many iterations.
    """
    settings = np.array(list(itertools.product((0.1, 0.01), (0.1, 0.02), (20.0, 100.0))))

    def run(choice, setting):
        r0, c0, ratio = setting
        solver = jp.SUMT(
            penalty_for(c0, choice), PRASAD, jp.solvers.Schedule(r0, ratio), scaling=False
        )
        sol = jp.solve(case.problem, case.x0, solver=solver, tol=1e-5, max_steps=300)
        error = jnp.min(
            jnp.abs(sol.objective / jnp.array([case.objective, *case.other_minima]) - 1)
        )
        return sol.success & (error < 1e-4), sol.stats.iterations

    pairs = np.repeat(choices, len(settings)), np.tile(settings, (len(choices), 1))
    solved, iterations = jax.lax.map(lambda pair: run(*pair), pairs)
    return np.stack([solved, iterations]).reshape(2, len(choices), -1)


def _tally(penalty_for, choices):
    solved, iterations = np.concatenate(
        [_outcomes(case, penalty_for, choices) for case in SEVEN], -1
    )
    return [
        f"{good.sum()} of {good.size}"
        + (f" ({np.median(count[good > 0]):.0f})" if good.any() else "")
        for good, count in zip(solved, iterations, strict=True)
    ]


def his_problems():
    names = ["safeguarded", *RULES, "A = 0"]
    columns = [
        _tally(lambda c0, _, kind=kind: kind(c0), np.zeros(1))
        + _tally(
            lambda c0, number, kind=kind: kind(c0, jax.tree_util.Partial(_by_rule, number=number)),
            np.arange(len(RULES) + 1),
        )
        for kind in (penalties.IVPF, penalties.LVPF)
    ]
    print_table(
        "Rules for A: runs solved (median iterations)",
        ["rule", "IVPF", "LVPF"],
        zip(names, *columns, strict=True),
    )
    rows = [
        [
            degree,
            *_tally(lambda c0, _, degree=degree: penalties.GLBV(c0, degree=degree), np.zeros(1)),
        ]
        for degree in (4, 10)
    ]
    print_table("Higher degrees: runs solved (median iterations)", ["degree", "GLBV"], rows)


if __name__ == "__main__":
    setup()
    print(machine())
    parts = {part.__name__: part for part in (sizes, his_problems)}
    for name in sys.argv[1:] or parts:
        parts[name]() if name in parts else sizes([name])
