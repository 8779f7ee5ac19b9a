"""How many CUTEst problems each solver gets right, checked outside the solver.

    python benchmarks/coverage.py [standard | perturbed | larger]

It also draws the performance profile of the docs.
"""

import itertools
import sys
import warnings
import zlib

import cutest
import jax
import numpy as np
from common import PICTURES, in_parallel, machine, print_table
from hosted import Hosted
from hosted_peers import PEERS
from larger import larger
from scipy.optimize import lsq_linear

import jaxpen as jp

FLOAT32 = "primal_dual, float32"
SOLVERS = ["primal_dual", "ivpf", "lvpf", "IPOPT", "SLSQP", FLOAT32]
STARTS = 10
_JOBS_DONE = itertools.count(1)


def stationarity(hosted, x, near):
    """The least residual of the KKT conditions that any multipliers of the right sign leave.

    Variables are scaled by their size. The residual is relative to 1, the gradient, and the
    change in the gradient over a hundredth of that size, whichever is largest.
    """
    size = np.maximum(np.abs(x), 1)
    values, slopes = hosted.derivative(0, x)[1:], hosted.derivative(1, x) * size
    is_eq = np.arange(len(values)) >= hosted.n_ineq
    rows = is_eq | (values <= near * np.maximum(np.abs(slopes[1:]).sum(1), 1))
    sides = np.abs(x - hosted.bounds) <= near * size
    normals = np.vstack(
        [
            slopes[1:][rows],
            np.eye(hosted.n)[sides[0]],
            -np.eye(hosted.n)[sides[1]],
            np.zeros(hosted.n),
        ]
    )
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    least = np.r_[np.where(is_eq[rows], -np.inf, 0), np.zeros(sides.sum() + 1)]
    residual = lsq_linear(normals.T, slopes[0], (least, np.inf), "bvls").fun
    bend = np.abs(hosted.derivative(2, x)[0] * size * size[:, None]).max()
    return np.abs(residual).max() / max(1, np.abs(slopes[0]).max(), bend / 100)


def judged(hosted, solver, x, claimed, iterations):
    """Solved: feasible and as low as the reference. A false success is not a KKT point."""
    feasible_to, low_to, stationary_to, near = (
        (1e-3, 1e-3, 1e-2, 1e-2) if solver == FLOAT32 else (1e-6, 1e-5, 1e-4, 1e-3)
    )
    objective, *rows = hosted.derivative(0, x)
    excesses = [
        0,
        *np.negative(rows[: hosted.n_ineq]),
        *np.abs(rows[hosted.n_ineq :]),
        *(hosted.bounds[0] - x),
        *(x - hosted.bounds[1]),
    ]
    feasible, reference = np.max(excesses) <= feasible_to, cutest.CATALOGUE[hosted.name]["f_ref"]
    solved = feasible and objective <= reference + low_to * max(1, abs(reference))
    false = (
        claimed and not solved and not (feasible and stationarity(hosted, x, near) <= stationary_to)
    )
    return {
        "problem": hosted.name,
        "solver": solver,
        "solved": bool(solved),
        "false": bool(false),
        "minimum": bool(claimed and not false),
        "iterations": iterations,
    }


def _starts(hosted, count):
    """The standard start, or `count` starts moved by up to a tenth of each variable's size."""
    if not count:
        return hosted.x0[None]
    moves = np.random.default_rng(zlib.crc32(hosted.name.encode())).uniform(
        -1, 1, (count, hosted.n)
    )
    return np.clip(hosted.x0 + 0.1 * moves * np.maximum(np.abs(hosted.x0), 1), *hosted.bounds)


def _outcomes(hosted, solver, starts):
    """For each start: the point, whether the solver claims success, and its iterations."""
    if solver in PEERS:
        return [PEERS[solver](hosted, x0) for x0 in starts]
    if (solver == FLOAT32 and not hosted.name.startswith("HS")) or (
        solver == "complex" and hosted.n_eq
    ):
        return []
    if solver == FLOAT32:
        solver, starts = None, starts.astype(np.float32)
    sol = jp.solve_batch(hosted.problem, starts, in_axes=(0, None), solver=solver)
    return list(
        zip(np.asarray(sol.x), sol.success.tolist(), sol.stats.iterations.tolist(), strict=True)
    )


def _run(job):
    name, solvers, count = job
    warnings.simplefilter("ignore")
    hosted = Hosted(name, np.float64)
    results = [
        judged(hosted, solver, *outcome)
        for solver in solvers
        for outcome in _outcomes(hosted, solver, _starts(hosted, count))
    ]
    if next(_JOBS_DONE) % 8 == 0:  # Thousands of live XLA programs exhaust the memory maps.
        jax.clear_caches()
    return results


def run(names, solvers, starts=0):
    """A result for each problem, solver and perturbed start."""
    parts = in_parallel(_run, [(name, solvers, starts) for name in names])
    return [result for part in parts for result in part]


def score(results):
    if not results:
        return ""
    return f"{sum(result['solved'] for result in results)} of {len(results)}"


def summary(results, solver):
    """The score on Hock-Schittkowski, the score on the others, median iterations, false
    successes.
    """
    own = [result for result in results if result["solver"] == solver]
    sets = (
        [result for result in own if result["problem"].startswith("HS") == wanted]
        for wanted in (True, False)
    )
    false = [result["problem"] for result in own if result["false"]]
    named = f" ({', '.join(sorted(false))})" if 0 < len(false) <= 3 else ""
    return [
        *map(score, sets),
        f"{np.median([result['iterations'] for result in own]):.0f}",
        f"{len(false)}{named}",
    ]


def print_summaries(title, results, solvers):
    header = ["solver", "Hock-Schittkowski", "others", "median iterations", "false successes"]
    print_table(title, header, [[solver, *summary(results, solver)] for solver in solvers])


def draw_profile(results):
    from jaxpen.plot.style import curves, labelled

    solvers, names = [solver for solver in SOLVERS if solver != FLOAT32], list(cutest.CATALOGUE)
    costs = {
        (r["solver"], r["problem"]): max(r["iterations"], 1) if r["solved"] else np.inf
        for r in results
    }
    table = np.array([[costs[solver, name] for name in names] for solver in solvers])
    factors = np.geomspace(1, 32, 200)
    within = np.isfinite(table)[..., None] & (table[..., None] <= factors * table.min(0)[:, None])
    ax = labelled(
        None, "iterations, over the fewest that any solver took", "share of the problems solved"
    )
    curves(ax, factors, dict(zip(solvers, within.mean(1), strict=True)))
    ax.set_xscale("log", base=2)
    ax.set(ylim=(0, 1), xticks=2 ** np.arange(6), xticklabels=2 ** np.arange(6))
    ax.figure.savefig(PICTURES / "profile.png", dpi=90)


def perturbed():
    solvers = ["primal_dual", "IPOPT"]
    results = run(list(cutest.CATALOGUE), solvers, STARTS)
    rows = [
        [solver]
        + [
            sum(result[key] for result in results if result["solver"] == solver)
            for key in ("minimum", "solved", "false")
        ]
        for solver in solvers
    ]
    header = ["solver", "a local minimum", "solved", "false successes"]
    print_table(f"{len(results) // len(solvers):,} perturbed starts", header, rows)


def standard():
    results = run(list(cutest.CATALOGUE), SOLVERS)
    print_summaries("Coverage", results, SOLVERS)
    for solver in ("primal_dual", FLOAT32):
        print(
            f"\n{solver} misses",
            *sorted(r["problem"] for r in results if r["solver"] == solver and not r["solved"]),
        )
    draw_profile(results)


if __name__ == "__main__":
    print(machine())
    parts = {part.__name__: part for part in (standard, perturbed, larger)}
    for name in sys.argv[1:] or parts:
        parts[name]()
