"""Time single solves of large sparse problems on one core, beside other solvers.

    python benchmarks/sparse.py [published | large | families | NAME ...]

It fails unless every published optimum is reached.
"""

import functools
import sys

import jax
import jax.numpy as jnp
from harness.processes import isolated
from harness.report import figure, machine, print_records
from harness.timing import peak_megabytes, take_turns, timed
from models.named import FAMILIES, problem_named
from peers import symbolic_solvers
from peers.formulations import staged_cartpole
from peers.translation import as_nlp

import jaxpen as jp

# From PGLib-OPF, and from COPS 3.0 (Dolan, More and Munson). Each holds at a parameter of 1.
PUBLISHED = {
    "power_flow=14": 2.1781e3,
    "power_flow=30": 8.2085e3,
    "power_flow=57": 3.7589e4,
    "power_flow=118": 9.7214e4,
    "power_flow=300": 5.6522e5,
    "chain=200": 5.06891,
    "robot=200": 9.14138,
    "steering=200": 0.554577,
    "gasoil=100": 5.2366e-3,
    "electrons=50": 1.05518e3,
}
LARGE = """depots transport cartpole=400 cartpole=4000 block=12 block=24 plate=100 plate=316
power_flow=2869""".split()  # noqa: SIM905
# The published values have five digits.
_DIGITS = 5e-5


def measure(name):
    """A row of the table, and whether the optimum is as published."""
    problem, x0, row = problem_named(name)

    def solve(row):
        return jp.solve(problem, x0, row)

    def total(row):
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(solve(row).x))

    runs = {"ours": functools.partial(jax.jit(solve), row)}
    (first, sol), memory = timed(runs["ours"]), peak_megabytes()
    stated = as_nlp(problem, x0, row)
    others = {"IPOPT": symbolic_solvers.ipopt(*stated)}
    if name not in FAMILIES:
        runs["gradient"] = functools.partial(jax.jit(jax.value_and_grad(total)), row)
    if name in PUBLISHED:
        others["pounce"] = symbolic_solvers.pounce(*stated)
    if name.startswith("cartpole="):
        others["Fatrop"] = symbolic_solvers.fatrop(*staged_cartpole(int(name[9:])))
    answers = {label: run(row[None]) for label, run in others.items()}
    times = take_turns(runs | {k: lambda run=run: run(row[None]) for k, run in others.items()}, 2)

    def against(label):
        (objective,), (solved,), _ = answers[label]
        gap = abs(objective - sol.objective) / max(abs(objective), 1)
        note = " (it fails)" if not solved else f" (it finds {objective:.6g})" * bool(gap > 1e-5)
        return f"{figure(times[label] / times['ours'])}x{note}"

    record = {
        "problem": name,
        "variables": f"{stated[0]['x'].numel():,}",
        "objective": f"{sol.objective:.6g}" if sol.success else jp.Status(int(sol.status)).name,
        "iterations (IPOPT's)": f"{sol.stats.iterations} ({answers['IPOPT'].iterations[0]})",
        "ms": figure(1e3 * times["ours"]),
        "first call, s": figure(first),
        "MB": figure(memory),
        "against IPOPT": against("IPOPT"),
    }
    if name not in FAMILIES:
        record["against others"] = ", ".join(f"{k} {against(k)}" for k in list(others)[1:])
        record["with gradient"] = figure(times["gradient"] / times["ours"])
    known = PUBLISHED.get(name)
    return record, known is None or bool(sol.success and abs(sol.objective / known - 1) < _DIGITS)


def main():
    print(machine())
    missed, groups = [], {"published": PUBLISHED, "large": LARGE, "families": FAMILIES}

    def records(names):
        for name in names:
            record, as_published = isolated(measure, name)
            missed.extend([name] * (not as_published))
            yield record

    for group in sys.argv[1:] or ["published", "large", "families"]:
        print_records(group, records(groups.get(group, [group])))
    return f"Not as published: {', '.join(missed)}." if missed else 0


if __name__ == "__main__":
    sys.exit(main())
