"""How cost grows with the number of cases, of cores, and of variables.

python benchmarks/scale.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from harness.processes import isolated
from harness.report import figure, machine, print_table
from harness.timing import best_time, peak_megabytes, timed
from models.named import problem_named

import jaxpen as jp


def draws(case, count):
    random = np.random.default_rng(0)
    return {name: random.uniform(*limits, count) for name, limits in case.ranges.items()}


def sweep_of(count):
    case = jp.problems.get("hs71")
    table = draws(case, count)

    def run():
        return float(
            np.mean(
                jp.sweep(
                    case.problem, case.x0, case.args, table=table, progress=False
                ).solution.success
            )
        )

    solved = run()
    return best_time(run, repeats=3), solved, peak_megabytes()


def one_solve(name):
    problem, x0, row = problem_named(name)
    solve = jax.jit(lambda row: jp.solve(problem, x0, row))
    assert solve(row).success
    return best_time(solve, row, repeats=3)


def on_two_cores(name):
    one, two = (isolated(one_solve, name, core_count=count) for count in (1, 2))
    return [name, figure(1e3 * one), figure(1e3 * two), figure(one / two)]


def obstacle(side):
    """A loaded membrane on a square grid, above a dome: a variable and a constraint per node."""
    grid = np.linspace(0, 1, side + 2)[1:-1]
    dome = 0.1 - 2 * ((grid[:, None] - 0.5) ** 2 + (grid - 0.5) ** 2)

    def energy(height, load):
        framed = jnp.pad(height, 1)
        stretch = jnp.sum(jnp.diff(framed, axis=0) ** 2) + jnp.sum(jnp.diff(framed, axis=1) ** 2)
        return stretch / 2 + load * jnp.sum(height) / (side + 1) ** 2

    problem = jp.Problem(energy, lambda height, load: height - dome, lower=-0.05)

    def solve(load):
        sol = jp.solve(problem, np.zeros((side, side)), load, solver="matrix_free")
        return jnp.mean(sol.x), sol

    forward = jax.jit(solve).lower(2.0).compile()
    seconds, (_, sol) = timed(forward, 2.0)
    both, (slope, _) = timed(jax.jit(jax.grad(solve, has_aux=True)).lower(2.0).compile(), 2.0)
    status = jp.Status(int(sol.status)).name
    return [
        f"{side**2:,}",
        status,
        sol.stats.iterations,
        f"{sol.objective:.6f}",
        figure(seconds),
        figure(both),
        f"{slope:.5f}",
        figure(peak_megabytes()),
    ]


def main():
    print(machine())
    rows = []
    for count, core_count in ((100_000, 1), (1_000_000, 1), (1_000_000, 2)):
        seconds, solved, memory = isolated(sweep_of, count, core_count=core_count)
        rows.append(
            [
                f"{count:,}",
                core_count,
                figure(seconds),
                figure(1e6 * seconds / count),
                f"{solved:.2%}",
                figure(memory),
            ]
        )
    print_table(
        "Sweeps of hs71", ["cases", "cores", "seconds", "µs per case", "solved", "peak MB"], rows
    )
    header = ["problem", "ms on one core", "on two", "ratio"]
    print_table("One solve", header, [on_two_cores("block=24")])
    header = [
        "variables",
        "status",
        "iterations",
        "energy",
        "seconds",
        "with gradient",
        "d(mean height)/d(load)",
        "peak MB",
    ]
    print_table(
        "The obstacle problem", header, [isolated(obstacle, side) for side in (32, 100, 317)]
    )


if __name__ == "__main__":
    main()
