"""When does Prasad's first-derivative Hessian pay?

    python benchmarks/hessians.py [sizes | his_problems | degrees | picture | PROBLEM ...]

"Alone" is his matrix as he published it, and "with SR1" has our estimate of what it drops.
"""

import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import models
import numpy as np
from harness.processes import isolated, setup
from harness.report import PICTURES, figure, machine, print_records
from harness.timing import best_time
from models.published import PRASAD as HIS_RUNS
from models.trusses import SAME_DESIGN, SIZES, Cantilever

import jaxpen as jp
from jaxpen import lab, penalties

HESSIANS = {
    "exact": {"hessian": jp.hessians.Exact()},
    "alone": {"hessian": jp.hessians.Prasad(), "secant": False},
    "with SR1": {"hessian": jp.hessians.Prasad()},
}
HIS_HESSIANS = ("alone", "with SR1")
RULES = [name for name in penalties.SHAPE_RULES if name != "safeguarded"]
SHAPES = ["safeguarded", *RULES, "A = 0"]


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
    **{f"truss, {bars} bars": Cantilever(*SIZES[bars]).nested for bars in (10, 60, 252)},
    **{f"sparse truss, {bars} bars": Cantilever(*SIZES[bars]).sparse for bars in (60, 252)},
    "cartpole=400": lambda: workload("cartpole=400"),
    "power_flow=57": lambda: workload("power_flow=57"),
    "400 quadratics": lambda: quadratics(40, 400, 3),
    "one ellipsoid": lambda: ellipsoid(20),
}
# Rounding in a large truss's stresses hides any finer stationarity.
_TOL, _STEPS = 1e-5, 300


def _by_rule(t, order, number):
    """His rules by number, so that one compiled solver serves them all; the last is A = 0."""
    return jnp.stack([*(penalties.SHAPE_RULES[name](t, order) for name in RULES), 0.0])[number]


def _shape(number):
    return "safeguarded" if number is None else jax.tree_util.Partial(_by_rule, number=number)


_NUMBERS = [None, *range(len(RULES) + 1)]


def measure(name):
    """A row for the default solver, one for LVPF, and those for the rules."""
    problem, x0, args = PROBLEMS[name]()

    def solve(solver, x0, args):
        return jp.solve(problem, x0, args, solver=solver, tol=_TOL, max_steps=_STEPS)

    default = jax.jit(
        lambda form, *rest: solve(jp.PrimalDual(**HESSIANS[form]), *rest), static_argnums=0
    )

    @functools.partial(jax.jit, static_argnums=0)
    def lvpf(form, number, *rest):
        return solve(
            jp.SUMT(penalties.LVPF(shape=_shape(number)), jp.Newton(**HESSIANS[form])), *rest
        )

    best = default("exact", x0, args)

    def cell(run, *given, with_time=True):
        sol = run(*given, x0, args)
        if not sol.success:
            return "fails"
        worse = sol.objective - best.objective > SAME_DESIGN * abs(best.objective)
        count = f"{sol.stats.iterations}{'*' * bool(worse)}"
        if not with_time:
            return count
        return f"{count} ({figure(1e3 * best_time(run, *given, x0, args, repeats=3))})"

    error, dimension = lab.tangent_error(problem, best, args)
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(x0))
    first = {"problem": name, "free directions": f"{dimension} of {size:,}"}
    first |= {"tangent error": f"{error:.0%}"}
    first |= {form: cell(default, form) for form in HESSIANS}
    second = {"problem": name} | {form: cell(lvpf, form, None) for form in HESSIANS}
    # A plays no part without inequalities, and the power flow's stay above the cut-off.
    if problem.ineq is None or name.startswith("power_flow"):
        return [first], [second], []
    rules = [
        {"problem": name, "his matrix": form}
        | {s: cell(lvpf, form, n, with_time=False) for s, n in zip(SHAPES, _NUMBERS, strict=True)}
        for form in HIS_HESSIANS
    ]
    return [first], [second], rules


def sizes(names=PROBLEMS):
    titles = [f"{s}: iterations (ms); * is a worse minimum" for s in ("Default solver", "LVPF")]
    results = zip(*(isolated(measure, name) for name in names), strict=True)
    for title, parts in zip([*titles, "LVPF by rule: iterations"], results, strict=True):
        if any(parts):
            print_records(title, itertools.chain(*parts))


def _outcomes(name, kind, form, numbers=_NUMBERS):
    """For each shape, at his setting and then at eight others: whether it solved the problem, in
    how many iterations, and the share of the Hessian that is dropped at his start.
    """
    case = jp.problems.get(name)
    his = HIS_RUNS[name][kind is not penalties.IVPF][:3]
    settings = np.array([his, *itertools.product((0.1, 0.01), (0.1, 0.02), (20.0, 100.0))])
    minima = jnp.array([case.objective, *case.other_minima])

    def run(number, setting):
        r0, c0, ratio = setting
        penalty, inner = kind(c0, _shape(number)), jp.Newton(**HESSIANS[form])
        solver = jp.SUMT(penalty, inner, jp.solvers.Schedule(r0, ratio), scaling=False)
        sol = jp.solve(case.problem, case.x0, solver=solver, tol=_TOL, max_steps=_STEPS)
        solved = sol.success & (jnp.min(jnp.abs(sol.objective / minima - 1)) < 1e-4)
        dropped = jp.compare_hessians(case.problem, case.x0, penalty=penalty, r=r0).relative_error
        return jnp.stack([solved, sol.stats.iterations, dropped])

    each = jax.jit(jax.vmap(run, (None, 0)))
    return np.stack([each(number, settings) for number in numbers])


def _tally(runs):
    solved, iterations, _ = runs.reshape(-1, 3).T
    median = f" ({np.median(iterations[solved > 0]):.0f})" if solved.any() else ""
    return f"{solved.sum():.0f} of {solved.size}{median}"


def his_problems():
    kinds = penalties.IVPF, penalties.LVPF
    runs = {
        form: np.stack([_outcomes(name, kind, form) for name in HIS_RUNS for kind in kinds], 1)
        for form in HIS_HESSIANS
    }
    rows = (
        {"rule": shape, "dropped at the start": f"{np.mean(runs['alone'][k, :, 0, 2]):.1%}"}
        | {f"his settings, {form}": _tally(runs[form][k, :, :1]) for form in HIS_HESSIANS}
        | {f"other settings, {form}": _tally(runs[form][k, :, 1:]) for form in HIS_HESSIANS}
        for k, shape in enumerate(SHAPES)
    )
    print_records("Rules for A: runs solved (median iterations)", rows)


def degrees():
    def row(degree):
        kind = functools.partial(penalties.GLBV, degree=degree)
        runs = np.stack([_outcomes(name, kind, "with SR1", [None])[0, 1:] for name in HIS_RUNS])
        return {"degree": degree, "other settings, with SR1": _tally(runs)}

    print_records("GLBV: runs solved (median iterations)", map(row, (4, 10)))


def picture():
    """Convergence on the ellipsoid, where all the curvature is in the dropped term."""
    problem, x0, _ = ellipsoid(20)
    figure_, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for form, label in zip(HESSIANS, ("exact", "Prasad's alone", "Prasad's with SR1"), strict=True):
        solver = jp.SUMT(penalties.LVPF(), jp.Newton(**HESSIANS[form]))
        history = jp.solve(problem, x0, solver=solver, max_steps=_STEPS, history=True).history
        axes.semilogy(history.kkt.stationarity, label=label)
    axes.set(xlabel="iteration", ylabel="relative gradient of the Lagrangian", ylim=(1e-10, 10))
    axes.legend(title="Hessian")
    figure_.savefig(PICTURES / "hessians.png", dpi=110)


if __name__ == "__main__":
    setup()
    print(machine())
    parts = {part.__name__: part for part in (sizes, his_problems, degrees, picture)}
    for name in sys.argv[1:] or parts:
        parts[name]() if name in parts else sizes([name])
