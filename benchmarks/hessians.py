"""When does Prasad's first-derivative Hessian pay?

python benchmarks/hessians.py [cost rules]
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import best_time, machine, print_table, setup

import jaxpen as jp
from jaxpen import penalties

MODELS = {
    "exact": jp.Newton(),
    "Prasad": jp.Newton(jp.hessians.Prasad()),
    "Prasad, no secant": jp.Newton(jp.hessians.Prasad(), secant=False),
}
RULES = [name for name in penalties.SHAPE_RULES if name != "safeguarded"]
SEVEN = [
    jp.problems.get(name)
    for name in jp.problems.names()
    if jp.problems.get(name).source.startswith("Prasad")
]


def cantilever(bays):
    """The lightest braced cantilever, five bars to a bay, whose stresses stay within 25."""
    nodes = np.array([(i, j) for i in range(bays + 1) for j in (0, 1)], float)
    bars = np.array(
        [
            (2 * i + a, 2 * i + b)
            for i in range(bays)
            for a, b in ((0, 2), (1, 3), (2, 3), (0, 3), (1, 2))
        ]
    )
    spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    ends = np.eye(len(nodes))[bars[:, 1]] - np.eye(len(nodes))[bars[:, 0]]
    stretch = (ends[:, 2:, None] * (spans / lengths[:, None])[:, None]).reshape(len(bars), -1)

    def limits(areas, args):
        displacement = jnp.linalg.solve(
            stretch.T @ ((areas / lengths)[:, None] * stretch), -100 * np.eye(4 * bays)[-3]
        )
        stress = stretch @ displacement / lengths
        return jnp.concatenate([25 - stress, 25 + stress])

    return (
        jp.Problem(lambda areas, args: lengths @ areas, limits, lower=0.1),
        np.full(len(bars), 5.0 * bays),
        None,
    )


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


def cost():
    case = jp.problems.get("rosen_suzuki")
    problems = {
        "rosen_suzuki": (case.problem, case.x0, None),
        "truss, 20 bars": cantilever(4),
        "truss, 60 bars": cantilever(12),
        "40 variables, 400 quadratics": quadratics(40, 400, 3),
        "linear objective, one ellipsoid": ellipsoid(20),
    }
    rows = []
    for name, (problem, x0, args) in problems.items():
        cells = []
        for minimiser in MODELS.values():
            solver = jp.SUMT(penalties.LVPF(), minimiser)
            # Rounding in the larger truss's stresses hides any finer stationarity.
            run = jax.jit(lambda x0, a, p=problem, s=solver: jp.solve(p, x0, a, solver=s, tol=1e-5))
            sol = run(np.asarray(x0), args)
            outcome = "" if sol.success else f", {jp.Status(int(sol.status)).name}"
            cells.append(
                f"{1e3 * best_time(run, np.asarray(x0), args):.2f} "
                f"({sol.stats.iterations}{outcome})"
            )
        rows.append([name, *cells])
    print_table("LVPF: milliseconds (iterations)", ["problem", *MODELS], rows)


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
            penalty_for(c0, choice), MODELS["Prasad"], jp.solvers.Schedule(r0, ratio), scaling=False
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
        f"{good.sum()} of {good.size} ({np.median(count[good > 0]) if good.any() else np.nan:.0f})"
        for good, count in zip(solved, iterations, strict=True)
    ]


def rules():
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
    for name in sys.argv[1:] or ("cost", "rules"):
        {"cost": cost, "rules": rules}[name]()
