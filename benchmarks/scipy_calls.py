"""`jaxpen.minimize` beside SLSQP: the time of a call in a loop, and the calls of a black box.

python benchmarks/scipy_calls.py
"""

import math
import time
import warnings

import jax.numpy as jnp
import numpy as np
from harness.processes import in_parallel, isolated
from harness.report import figure, machine, print_table
from harness.scoring import judged
from harness.timing import peak_megabytes
from models import cutest
from peers.hosted import Hosted
from scipy import optimize

import jaxpen as jp

MINIMISERS = {"jaxpen": jp.minimize, "SLSQP": optimize.minimize}
EXPONENTIALS = {"math": math.exp, "jax.numpy": jnp.exp}
CALLS = 500


def loop(name, written_in):
    """Each call has new closures, as in a user's loop over cases."""
    exp, times, peaks = EXPONENTIALS[written_in], [], []
    for centre in np.random.default_rng(0).uniform(0.5, 2, (CALLS, 5)):
        began = time.perf_counter()
        result = MINIMISERS[name](
            lambda x, c=centre: ((x - c) ** 2).sum() + exp(x[0] * x[1] / 4),
            np.ones(5),
            method="SLSQP",
            bounds=[(0, 3)] * 5,
            constraints=[
                {"type": "ineq", "fun": lambda x, c=centre: 4 * c[0] - x @ x},
                {"type": "eq", "fun": lambda x: x[2] - x[3] * x[4]},
            ],
        )
        assert result.success
        times.append(time.perf_counter() - began)
        peaks.append(peak_megabytes())
    return [figure(times[0]), figure(1e3 * np.median(times)), f"{peaks[-1] - peaks[10]:.0f}"]


def black_box(name):
    hosted, results = Hosted(name, np.float64), {}
    warnings.simplefilter("ignore")
    kinds = {"ineq": slice(1, 1 + hosted.n_ineq), "eq": slice(1 + hosted.n_ineq, None)}
    for solver, minimise in MINIMISERS.items():
        result = minimise(
            lambda x: hosted.derivative(0, x)[0],
            hosted.x0,
            method="SLSQP",
            bounds=optimize.Bounds(*hosted.bounds),
            constraints=[
                {"type": kind, "fun": lambda x, rows=rows: hosted.derivative(0, x)[rows].copy()}
                for kind, rows in kinds.items()
            ],
            options={"maxiter": 1000},
        )
        results[solver] = judged(hosted, solver, result.x, result.success, result.nit)
        results[solver]["calls"] = result.nfev
    return results


def main():
    print(machine())
    print_table(
        f"{CALLS} calls on five variables",
        ["written in", "minimiser", "first call, s", "median, ms", "memory gained, MB"],
        [[kind, name, *isolated(loop, name, kind)] for kind in EXPONENTIALS for name in MINIMISERS],
    )
    results = in_parallel(black_box, [name for name in cutest.CATALOGUE if name.startswith("HS")])
    both = [each for each in results if all(result["solved"] for result in each.values())]
    print_table(
        "Hock-Schittkowski problems as black boxes",
        ["minimiser", "solved", "false successes", f"calls on the {len(both)} that both solve"],
        [
            [name]
            + [sum(each[name][key] for each in results) for key in ("solved", "false")]
            + [f"{sum(each[name]['calls'] for each in both):,}"]
            for name in MINIMISERS
        ],
    )
    ratios = [each["jaxpen"]["calls"] / each["SLSQP"]["calls"] for each in both]
    print(
        f"\nRatio of calls: median {np.median(ratios):.1f}, over 3 on {sum(np.greater(ratios, 3))}"
    )


if __name__ == "__main__":
    main()
