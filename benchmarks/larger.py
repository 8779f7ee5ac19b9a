"""Larger problems for the coverage benchmark, each beside IPOPT on the same definition."""

import casadi as ca
import numpy as np
import peers
from common import in_parallel, print_records
from jax.flatten_util import ravel_pytree
from sparse import problem_named
from symbolic import as_nlp

import jaxpen as jp

# The default solver's constants were tuned on models of the first kind, and never on the second.
TUNED = ["rocket=400", "catmix=200", "chain=400", "power_flow=300", "power_flow=1354"]
UNTUNED = [
    *(f"power_flow={buses}" for buses in (89, 162, 179, 240, 588, 793)),
    *("DTOC2", "HAGER4", "LUKVLE3", "LUKVLE8"),
]


def _outcome(name):
    problem, x0, row = problem_named(name)
    nlp, limits = as_nlp(problem, x0, row)
    sol, theirs = jp.solve(problem, x0, row), peers.ipopt(nlp, limits)(row[None])
    rows = (
        ca.Function("g", [nlp["x"], nlp["p"]], [nlp["g"]])(ravel_pytree(sol.x)[0].tolist(), row)
        .full()
        .ravel()
    )
    violation = np.max(np.maximum(-rows, rows - limits["ubg"]), initial=0)
    (best,), (solved,), (iterations,) = theirs
    as_low = not solved or sol.objective <= best + 1e-5 * max(1, abs(best))
    outcome = "violated" if violation > 1e-6 else "solved" if as_low else "another minimum"
    return {
        "problem": name,
        "tuned on": "yes" if name in TUNED else "no",
        "variables": f"{nlp['x'].numel():,}",
        "outcome": outcome if sol.success else jp.Status(int(sol.status)).name,
        "iterations (IPOPT's)": f"{sol.stats.iterations} ({iterations if solved else 'fails'})",
    }


def larger():
    print_records("Larger problems", in_parallel(_outcome, TUNED + UNTUNED))
