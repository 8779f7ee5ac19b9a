"""Time models that are imported from CasADi's scalars, beside the same models in JAX.

python benchmarks/imports.py [MODEL[=SIZE] ...]
"""

import sys

import models
import numpy as np
from harness.processes import isolated
from harness.report import figure, machine, options, print_records
from harness.timing import take_turns, timed
from peers import symbolic_solvers
from peers.formulations import formulation
from speed import PEER_ROWS, SAME, SIZES

import jaxpen as jp

MODELS = "hs71", "arm", "pendulum", "rollout", "portfolio", "cartpole=40", "power_flow=30"


def compared(name):
    """A row of the table, and whether the run counts."""
    own, (nlp, limits) = models.build(name), formulation(name)
    rows = own.draw(np.random.default_rng(0), SIZES.get(name, 256))
    reading, model = timed(lambda: jp.from_casadi(nlp, **limits))
    ipopt = symbolic_solvers.ipopt(nlp, limits)
    runs = {
        "imported": lambda: jp.solve_batch(model.problem, model.x0, rows),
        "own": lambda: jp.solve_batch(own.problem, own.x0, rows),
        "IPOPT": lambda: ipopt(rows[:PEER_ROWS]),
    }
    first, found = timed(runs["imported"])
    gap = np.median(np.abs(found.objective / runs["own"]().objective - 1))
    times = take_turns(runs)
    return {
        "model": name,
        "first call, s": figure(reading + first),
        "time over that in JAX": figure(times["imported"] / times["own"]),
        "against IPOPT": f"{figure(times['IPOPT'] / PEER_ROWS * len(rows) / times['imported'])}x",
    }, bool(np.mean(found.success) >= 0.999 and gap <= SAME)


def main():
    chosen = options(__doc__, MODELS)
    print(machine())
    results = {name: isolated(compared, name) for name in chosen.models}
    print_records("Imported models", (row for row, _ in results.values()))
    void = [name for name, (_, counts) in results.items() if not counts]
    return f"Too many failures, or objectives that differ: {', '.join(void)}." if void else 0


if __name__ == "__main__":
    sys.exit(main())
