"""Time the three workloads beside IPOPT, generated-C SQP and SLSQP, on one core.

    python benchmarks/speed.py [--variants] [workload ...]

With `--variants`, also gradients, warm starts, float32, Prasad's methods and JAX peers.
On a GPU the same command times jaxpen there, and the peers on the host.
"""

import argparse
import dataclasses
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import best_time, draws, isolated, machine, peak_megabytes, print_table, timed
from jax_peers import JAX_PEERS
from peers import PEERS

import jaxpen as jp

SIZES = {"hs71": 16384, "ten_bar_truss": 4096, "pendulum": 4096}
PEER_SIZES = {"IPOPT": 200, "generated-C SQP": 4096, "SLSQP": 100}
ROUNDS = 3
# The truss has two local minima, which are less than this far apart over its whole range.
SAME_DESIGN = {"ten_bar_truss": 1e-2}


def against_peers(name):
    """Rows of a table, and whether the run counts."""
    case, size = jp.problems.get(name), SIZES[name]
    args = draws(case, size)
    batch = functools.partial(jp.solve_batch, case.problem, case.x0, args)
    first, sol = timed(batch)
    memory, parameters = peak_megabytes(), np.column_stack(list(args.values()))
    one = jax.jit(lambda args: jp.solve(case.problem, case.x0, args))
    singles = [{key: values[i] for key, values in args.items()} for i in range(200)]
    first_single, _ = timed(one, singles[0])
    runs = {
        "jaxpen, batch": (batch, size),
        "jaxpen, one at a time": (lambda: [jax.block_until_ready(one(a)) for a in singles], 200),
    }
    for peer, prepare in PEERS.items():
        if (name, peer) != ("ten_bar_truss", "generated-C SQP"):  # It does not converge there.
            runs[peer] = (
                functools.partial(prepare(name), parameters[: PEER_SIZES[peer]]),
                PEER_SIZES[peer],
            )

    # The solvers take turns, so that a slow spell of the machine falls on them all.
    rounds = [
        {
            label: best_time(run, repeats=3 if "jaxpen" in label or "SQP" in label.split() else 1)
            / count
            for label, (run, count) in runs.items()
        }
        for _ in range(ROUNDS)
    ]
    times = {label: min(one_round[label] for one_round in rounds) for label in runs}
    ours = times["jaxpen, batch"]
    rows = [
        [
            name,
            "jaxpen, batch",
            f"{1e6 * ours:.1f}",
            "1",
            f"{np.mean(sol.success):.2%}",
            f"first call {first:.1f} s, {memory:.0f} MB, "
            f"{np.mean(sol.stats.iterations):.1f} iterations",
        ],
        [
            name,
            "jaxpen, one at a time",
            f"{1e6 * times['jaxpen, one at a time']:.0f}",
            "",
            "",
            f"first call {first_single:.1f} s",
        ],
    ]
    counts = np.mean(sol.success) >= 0.999
    for peer in [peer for peer in PEERS if peer in runs]:
        objective, solved = runs[peer][0]()
        excess = (
            (np.asarray(sol.objective)[: len(solved)] - objective)
            / np.maximum(np.abs(objective), 1)
        )[solved]
        counts &= excess.max() <= SAME_DESIGN.get(name, 1e-6)
        note = (
            f"ours is lower in {np.mean(excess < -1e-6):.0%}, higher in "
            f"{np.mean(excess > 1e-6):.0%}, by {excess.max():.0e} at most"
        )
        rows.append(
            [
                name,
                peer,
                f"{1e6 * times[peer]:.0f}",
                f"{times[peer] / ours:.1f}",
                f"{np.mean(solved):.2%}",
                note,
            ]
        )
    return rows, bool(counts)


def variants(name):
    case, size = jp.problems.get(name), SIZES[name]
    args = draws(case, size)

    def batch(args, **options):
        return jp.solve_batch(case.problem, case.x0, args, **options)

    def with_gradient(args):
        return jax.grad(
            lambda args: (
                jnp.sum((sol := batch(args)).objective) + sum(map(jnp.sum, jax.tree.leaves(sol.x))),
                sol,
            ),
            has_aux=True,
        )(args)

    cold = batch(args)
    base = best_time(batch, args)
    nearby = {key: values + 0.01 * np.ptp(case.ranges[key]) for key, values in args.items()}
    few = {key: values[:512] for key, values in args.items()}
    gradient = jax.jit(with_gradient)
    runs = {
        "value and gradient": lambda: gradient(args)[1],
        "warm start, 1% of each range away": lambda: batch(nearby, warm_start=cold),
        "float32": lambda: batch({key: values.astype(np.float32) for key, values in args.items()}),
    }
    for preset in ("ivpf", "lvpf"):
        for model in (jp.hessians.Prasad(), jp.hessians.Exact()):
            solver = dataclasses.replace(jp.solvers.PRESETS[preset], inner=jp.Newton(model))
            runs[f"{preset}, {type(model).__name__}"] = functools.partial(batch, few, solver=solver)
    rows = []
    for label, run in runs.items():
        sol = run()
        each = best_time(run, repeats=3) / sol.status.size
        base = min(base, best_time(batch, args, repeats=1))
        rows.append(
            [
                name,
                label,
                f"{1e6 * each:.1f}",
                f"{each * size / base:.2f}",
                f"{np.mean(sol.success):.2%}",
                f"{np.mean(sol.stats.iterations):.1f}",
            ]
        )
    # On the larger workloads these peers take many minutes.
    for label, prepare in JAX_PEERS.items() if name == "hs71" else ():
        try:
            run = prepare(case)
        except ImportError:
            continue
        some = {key: values[:128] for key, values in args.items()}
        objective = run(some)
        each = best_time(run, some, repeats=2) / 128
        good = np.abs(objective - cold.objective[:128]) <= SAME_DESIGN.get(name, 1e-5) * np.maximum(
            np.abs(cold.objective[:128]), 1
        )
        rows.append(
            [
                name,
                label,
                f"{1e6 * each:.0f}",
                f"{each * size / base:.0f}",
                f"{np.mean(good):.2%}",
                "",
            ]
        )
    return rows


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", default=list(SIZES))
    parser.add_argument("--variants", action="store_true")
    options = parser.parse_args()
    print(machine())
    if options.variants:
        rows = [row for name in options.workloads for row in isolated(variants, name)]
        print_table(
            "Variants",
            ["workload", "variant", "µs per solve", "over the default", "solved", "iterations"],
            rows,
        )
        return 0
    results = [isolated(against_peers, name) for name in options.workloads]
    header = ["workload", "solver", "µs per solve", "over jaxpen's batch", "solved", "notes"]
    print_table("Against the peers", header, [row for rows, _ in results for row in rows])
    return (
        0
        if all(counts for _, counts in results)
        else "A run does not count: too many failures, or worse objectives."
    )


if __name__ == "__main__":
    sys.exit(main())
