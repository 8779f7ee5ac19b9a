"""Rerun the five papers' experiments at their settings.

python benchmarks/papers.py [prasad weldegiorgis ejieji mazeed al_bayati]
"""

import sys

import jax
import numpy as np
from harness.processes import compile_quickly, setup
from harness.report import machine, print_table
from models.published import AL_BAYATI, PRASAD

import jaxpen as jp
from jaxpen import inner, penalties, solvers
from jaxpen.solvers import Schedule, stops

SEEDS = 5
# The most evaluations that Mazeed et al. give Method A.
_BUDGET = 6000


def unscaled(penalty, first, ratio, minimiser=None, **options):
    return jp.SUMT(
        penalty,
        minimiser or jp.Newton(),
        Schedule(np.float64(first), np.float64(ratio)),
        scaling=False,
        **options,
    )


def stage_ends(history):
    return np.flatnonzero(np.diff(history.stage, append=0) != 0)


def prasad():
    """His tables show one to three iterations a stage, which the looser tolerance gives."""
    for stage_tol in (100.0, 3.0):
        _prasad_at(np.float64(stage_tol))


def _prasad_at(stage_tol):
    rows = []
    for name, runs in PRASAD.items():
        case = jp.problems.get(name)
        for kind, (r0, c0, ratio, published, final) in zip(
            (penalties.IVPF, penalties.LVPF), runs, strict=True
        ):
            minimiser = jp.Newton(jp.hessians.FiniteDifference(), flatness=1e-3)
            solver = unscaled(
                kind(c0), r0, ratio, minimiser, stop=stops.PenaltyShare(1e-4), stage_tol=stage_tol
            )
            sol = jp.solve(case.problem, case.x0, solver=solver, history=True, max_steps=300)
            # His accuracy: no further from the minimum than he was, or than his last digit.
            errors = np.abs(
                sol.history.objective
                - min((case.objective, *case.other_minima), key=lambda f: abs(f - sol.objective))
            )
            outside = (errors > max(abs(final - case.objective), 5e-4)) | (
                sol.history.kkt.feasibility > 1e-3
            )
            reached = np.flatnonzero(outside).max() + 1
            rows.append(
                [
                    name,
                    kind.__name__,
                    f"{r0}, {c0}, {ratio}",
                    published,
                    reached if reached <= sol.stats.iterations else "never",
                    f"{sol.stats.iterations} in {sol.stats.stages}",
                    final,
                    f"{sol.objective:.6g}",
                ]
            )
    header = [
        "problem",
        "penalty",
        "r0, c0, ratio",
        "his iterations",
        "ours to his accuracy",
        "ours to his stop, in stages",
        "his f",
        "our f",
    ]
    print_table(f"Prasad, stage_tol={stage_tol:g}", header, rows)


def _last_stage(name, penalty, first, ratio, last, published, minimiser=None):
    case, exterior = jp.problems.get(name), isinstance(penalty, penalties.Exterior)
    r = 1 / first if exterior else first
    solver = unscaled(penalty, r, ratio, minimiser, stage_tol=1e-14)
    x0 = np.array(case.x0 if exterior else case.interior, float)
    history = jp.solve(
        case.problem, x0, solver=solver, history=True, max_steps=400, tol=1e-14
    ).history
    end = stage_ends(history)[round(abs(np.log(last / first)) / np.log(ratio))]
    point = ", ".join(f"{value:.7g}" for value in history.x[end])
    return [
        name,
        f"{last:g}",
        f"({point})",
        f"{history.objective[end]:.9g}",
        published,
        f"{case.objective:.9g}",
    ]


_STAGE_HEADER = ["problem", "mu", "our x", "our f", "published", "true minimum"]


def weldegiorgis():
    exterior, barrier = penalties.Exterior(), penalties.InverseBarrier()
    runs = [
        ("quadratic_exp_corner", exterior, 1, 10, 1e7, "34.1797 in one of two answers"),
        ("quadratic_parabola_corner", exterior, 1, 10, 1e7, "8.523502"),
        ("log_sqrt_budget", exterior, 1, 1.5, 3.375, "-0.8057446"),
        ("weber_single_point", exterior, 0.01, 10, 1e6, "18.3671"),
        ("airport_euclidean", barrier, 100, 10, 100, "x = (10.134145, 8.991963)"),
        ("warehouse", barrier, 10, 10, 1e-6, "217.9142", inner.Powell()),
    ]
    print_table("Weldegiorgis", _STAGE_HEADER, [_last_stage(*run) for run in runs])


def ejieji():
    inverse, log = penalties.ModifiedInterior(), penalties.ModifiedInterior(order=1)
    runs = [
        ("cubic_corner", inverse, 1000, 10, 1e-3, "x1 = 1.011569"),
        ("quadratic_parabola_corner", inverse, 1, 10, 1e-8, "8.520314"),
        ("ellipse_halfplane", log, 1, 10, 1e-4, "x = (0.6666, 0.3333)"),
        ("cubic_corner_scaled", inverse, 1000, 10, 10, "x2 = 1.180"),
    ]
    print_table("Ejieji and Yohanna", _STAGE_HEADER, [_last_stage(*run) for run in runs])


def _over_seeds(name, solver, **options):
    case = jp.problems.get(name)
    keys = map(jax.random.key, range(SEEDS))
    solutions = [jp.solve(case.problem, case.x0, solver=solver, key=key, **options) for key in keys]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


def _span(values, style=".7g"):
    return f"{min(values):{style}} to {max(values):{style}}"


def mazeed():
    published_a = {
        "rosen_suzuki": (4, "-43.99997 to -43.80", "-44 to -43.99991"),
        "box_five_variable": (5, "-5266000 to -5231000", "-5279000 to -5230000"),
        "hexagon": (9, "-0.65958 to -0.45116", "-0.77615 to -0.46571"),
    }
    rows = []
    for name, (n, *published) in published_a.items():
        for restarts in (0, 1):
            solver = solvers.ConstrainedComplex(inner.Complex(vertices=2 * n), np.float64(restarts))
            history = _over_seeds(name, solver, history=True, max_steps=_BUDGET).history
            # The paper has no poll, so stop before ours goes on from the last cloud.
            within = (history.stage <= restarts + 1) & (history.evaluations <= _BUDGET)
            end = np.arange(SEEDS), np.argmin(within & np.isfinite(history.objective), 1) - 1
            rows.append(
                [
                    name,
                    restarts,
                    published[restarts],
                    _span(history.objective[end]),
                    _span(history.evaluations[end], "d"),
                ]
            )
    print_table(
        "Mazeed et al., Method A",
        ["problem", "restarts", "published f", "our f", "our evaluations"],
        rows,
    )

    published_b = {
        "rosen_suzuki": (4, -100.0, 1000.0, 1e-3, 3, "-44.0000008 to -44.0000007", "1605 to 2100"),
        "box_five_variable": (5, -1e7, 100.0, 1e-5, 4, "-5280336.5 to -5280335.4", "5727 to 6821"),
        "hexagon": (9, -2.0, 1.0, 1e-3, 4, "-0.86603 to -0.86601", "5669 to 7032"),
    }
    rows = []
    for name, (n, first, weight, eps, stages, estimates, evaluations) in published_b.items():
        # They rescaled Box's problem by factors that they do not give; ours stand in.
        solver = solvers.Morrison(
            inner.Complex(vertices=2 * n), first, weight, eps, scaling=name == "box_five_variable"
        )
        history = _over_seeds(name, solver, history=True, max_steps=20_000, tol=1e-9).history
        after = np.arange(SEEDS), np.argmax(history.stage > stages, 1)
        rows.append(
            [
                name,
                stages,
                estimates,
                _span(history.parameter[after], ".9g"),
                evaluations,
                _span(history.evaluations[after], "d"),
            ]
        )
    header = [
        "problem",
        "stages",
        "published estimate",
        "our estimate",
        "published evaluations",
        "our evaluations",
    ]
    print_table("Mazeed et al., Method B", header, rows)


def al_bayati():
    cases = [jp.problems.get(name) for name in AL_BAYATI]

    def switched(part, size, fill):
        def padded(function, x):
            values = jax.numpy.ravel(jax.numpy.asarray(function(x, None) if function else []))
            return jax.numpy.pad(values, (0, size - values.size), constant_values=fill)

        return lambda x, which: jax.lax.switch(
            which, [lambda x, c=c: padded(getattr(c.problem, part), x) for c in cases], x
        )

    # As branches of one problem, the five compile once for each degree.
    problem = jp.Problem(
        switched("objective", 1, 0), switched("ineq", 4, np.inf), switched("eq", 1, 0)
    )
    rows = []
    for degree in range(2, 11):
        cells = []
        for which, case in enumerate(cases):
            c0, r0, published = AL_BAYATI[case.name][degree % 2]
            solver = unscaled(
                penalties.GLBV(np.float64(c0), degree=degree),
                r0,
                10,
                jp.Newton(jp.hessians.Prasad()),
                stop=stops.MoveLength(1e-5),
            )
            sol = jp.solve(problem, case.x0, which, solver=solver, max_steps=500)
            wrong = abs(sol.objective - case.objective) > 1e-4 * max(1, abs(case.objective))
            cells.append(
                f"{sol.stats.iterations}{'*' * int(wrong)} ({published[(degree - 2) // 2]})"
            )
        rows.append([degree, *cells])
    print_table(
        "Al-Bayati and Al-Khayat: our iterations (their gradients); * is off by over 1e-4",
        ["degree", *AL_BAYATI],
        rows,
    )


if __name__ == "__main__":
    setup()
    compile_quickly()
    print(machine())
    parts = {part.__name__: part for part in (prasad, weldegiorgis, ejieji, mazeed, al_bayati)}
    for name in sys.argv[1:] or parts:
        parts[name]()
