"""Time fits through an ODE beside SciPy, and a Pareto front beside IPOPT, on one core.

python benchmarks/fits.py [adaptive] [fixed] [front]
"""

import sys

import casadi as ca
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from harness.processes import isolated
from harness.report import figure, machine, options, print_records
from harness.timing import take_turns, timed
from peers import symbolic_solvers
from peers.formulations import formulation
from scipy import integrate, optimize

import jaxpen as jp

HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])
DOSE, TYPICAL, START = np.array([100.0, 0, 0]), [1.5, 0.25, 0.4, 0.15, 10], [1, 0.2, 0.3, 0.2, 8]
FITS, PEER_FITS, POINTS, LIMITS = 1024, 16, 200, (1e-3, 100.0)


def rates(y, p):
    """A drug passes from the gut to the blood, and between that and the tissue."""
    absorbed, moved = p[0] * y[0], p[2] * y[1] - p[3] * y[2]
    return [-absorbed, absorbed - p[1] * y[1] - moved, moved]


def fits(name):
    def concentrations(p):
        control = (
            diffrax.PIDController(1e-6, 1e-8) if name == "adaptive" else diffrax.ConstantStepSize()
        )
        term = diffrax.ODETerm(lambda t, y, _: jnp.array(rates(y, p)))
        rest = {"saveat": diffrax.SaveAt(ts=HOURS), "stepsize_controller": control}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 24, 0.25, DOSE, **rest).ys[:, 1] / p[4]

    def by_scipy(y):
        def residuals(p):
            flow = integrate.solve_ivp(
                lambda t, y: rates(y, p), (0, 24), DOSE, t_eval=HOURS, rtol=1e-6, atol=1e-8
            )
            return flow.y[1] / p[4] - y

        return 2 * optimize.least_squares(residuals, START, bounds=LIMITS).cost

    random = np.random.default_rng(0)
    data = jax.jit(jax.vmap(concentrations))(TYPICAL * random.lognormal(0, 0.25, (FITS, 5)))
    data = np.asarray(data) * random.normal(1, 0.03, data.shape)
    problem = jp.Problem.least_squares(lambda p, y: concentrations(p) - y, None, None, *LIMITS)
    runs = {
        "ours": lambda: jp.solve_batch(problem, np.array(START), data),
        "SciPy": lambda: np.array(list(map(by_scipy, data[:PEER_FITS]))),
    }
    first, found = timed(runs["ours"])
    gap, times = np.max(found.objective[:PEER_FITS] / runs["SciPy"]() - 1), take_turns(runs)
    ratio = times["SciPy"] / PEER_FITS * FITS / times["ours"]
    return _row(f"{FITS:,} fits, {name} steps", times, first, found, gap, ratio, "SciPy", 1e-2)


def front(_):
    """`hs71`'s objective against the distance from a preferred design."""
    case, (nlp, limits), preferred = jp.problems.get("hs71"), formulation("hs71"), [2, 4, 4, 2]
    distance = {"distance": lambda x, _: jnp.sum((jnp.array(x) - np.array(preferred)) ** 2)}
    most, values = ca.SX.sym("most"), [case.args[name] for name in case.ranges]
    rows = ca.vertcat(
        ca.substitute(nlp["g"], nlp["p"], values), most - ca.sumsqr(nlp["x"] - preferred)
    )
    limits["ubg"] = np.append(limits["ubg"], np.inf)
    ipopt = symbolic_solvers.ipopt(nlp | {"p": most, "g": rows}, limits)

    def ours():
        return jp.pareto(case.problem, case.x0, case.args, objectives=distance, points=POINTS)

    first, study = timed(ours)
    runs = {"ours": ours, "IPOPT": lambda: ipopt(study.cases.parameters["limit.distance"])}
    gap, times = (
        np.max(np.abs(study.solution.objective / runs["IPOPT"]().objective - 1)),
        take_turns(runs),
    )
    ratio = times["IPOPT"] / times["ours"]
    return _row(
        f"a front of {POINTS} points", times, first, study.solution, gap, ratio, "IPOPT", 1e-6
    )


def _row(work, times, first, found, gap, ratio, peer, allowed):
    """A row of the table, and whether the run counts."""
    return {
        "work": work,
        "s": figure(times["ours"]),
        "first call, s": figure(first),
        "solved": f"{np.mean(found.success):.1%}",
        "largest objective gap": f"{gap:.0e}",
        "against a loop": f"{peer} {figure(ratio)}x",
    }, bool(np.all(found.success) and gap < allowed)


def main():
    work = {"adaptive": fits, "fixed": fits, "front": front}
    chosen = options(__doc__, work)
    print(machine())
    results = {name: isolated(work[name], name) for name in chosen.models}
    print_records("Fits and fronts", (row for row, _ in results.values()))
    void = [name for name, (_, counts) in results.items() if not counts]
    return f"Failures, or objectives that differ: {', '.join(void)}." if void else 0


if __name__ == "__main__":
    sys.exit(main())
