"""Time batches against the size of their problems, on one core.

    python benchmarks/sizes.py [--forms] [MODEL=SIZE ...]

With `--forms`, also the form of program that was not chosen.
"""

import functools

import models
import numpy as np
from harness.processes import isolated
from harness.report import figure, machine, options, print_records
from harness.timing import take_turns, timed
from peers import symbolic_solvers
from peers.formulations import formulation

import jaxpen as jp
from jaxpen.lanes import Tuning

SIZES = {
    "rollout": (25, 50, 60, 70, 100, 140),
    "portfolio": (25, 50, 70, 100, 200),
    "cartpole": (20, 80, 320, 640),
}
COUNT, PEER_ROWS = 32, 3


def measure(name, forms):
    model, ipopt = models.build(name), symbolic_solvers.ipopt(*formulation(name))
    rows = model.draw(np.random.default_rng(0), COUNT)
    batch = functools.partial(jp.solve_batch, model.problem, model.x0, rows)
    (first, sol), (route,) = timed(batch), jp.explain(batch)
    runs = {"ours": batch, "IPOPT": lambda: ipopt(rows[:PEER_ROWS])}
    if forms:
        runs["other"] = functools.partial(batch, backend=Tuning(rolled=not route.rolled))
    times = take_turns(runs, 2)
    record = {
        "model": name,
        "form": "rolled" if route.rolled else "lanes",
        "thousands of operations": figure(route.operations / 1e3),
        "µs per solve": figure(1e6 * times["ours"] / COUNT),
        "solved": f"{np.mean(sol.success):.0%}",
        "first call, s": figure(first),
        "against IPOPT": f"{figure(times['IPOPT'] / PEER_ROWS / times['ours'] * COUNT)}x",
    }
    return record | ({"the other form": figure(times["other"] / times["ours"])} if forms else {})


def main():
    chosen = options(__doc__, [f"{k}={size}" for k in SIZES for size in SIZES[k]], "--forms")
    print(machine())
    print_records("Sizes", (isolated(measure, name, chosen.forms) for name in chosen.models))


if __name__ == "__main__":
    main()
