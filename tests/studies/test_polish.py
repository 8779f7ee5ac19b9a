"""Starts from neighbours' solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, flat

import jaxpen as jp
from jaxpen.studies.blocks import Blocks

# Wells at `centre - 1` and `centre + 1`, of which the right is lower. From 0, a solve falls into
# the nearer. The function is undefined to the left of `edge`.
WELLS = jp.Problem(
    lambda x, a: (
        ((u := x - a["centre"]) ** 2 - 1) ** 2
        + 0.1 * (u**3 - 3 * u)
        + 1e-12 * jnp.sqrt(x - a["edge"])
    )
)
ARGS = {"centre": 0.0, "edge": -10.0}
CENTRES = np.linspace(-0.9, 0.9, 10)


def wells(**options):
    return jp.sweep(WELLS, 0.0, ARGS, **{"grid": {"centre": CENTRES}, "block_size": 4} | options)


def test_the_lower_minimum_spreads_to_every_case(tmp_path):
    plain, study = wells(), wells(polish=True, sensitivities=True)
    worse = int(np.sum(plain.solution.objective > 0))
    assert worse >= 4
    close(study.solution.x, CENTRES + 1, 1e-7)
    close(study.sensitivities["centre"]["x"], 1, 1e-6)
    assert (plain.improved, study.improved, study.rescued) == (None, worse, 0)
    study.save(tmp_path / "s.npz")
    assert f"{worse} cases improved and 0 were rescued" in jp.load(tmp_path / "s.npz").summary()


def test_a_table_in_any_order():
    centres = np.random.default_rng(0).permutation(CENTRES)
    close(wells(grid=None, table={"centre": centres}, polish=True).solution.x, centres + 1, 1e-7)


def test_retry_leaves_solved_cases_alone():
    grid = {"centre": CENTRES, "edge": [-10, 0.05]}
    plain, study = wells(grid=grid), wells(grid=grid, retry=True)
    solved = plain.solution.success
    assert solved.sum() == 10
    assert study.solution.x[solved].tolist() == plain.solution.x[solved].tolist()
    assert (study.improved, study.rescued) == (0, 10)
    close(study.solution.x[~solved], CENTRES + 1, 1e-7)


def test_the_same_minimum_is_no_improvement():
    problem = jp.Problem(lambda x, a: (x - a["centre"]) ** 4, lower=-5.0)
    study = jp.sweep(problem, 2.0, {"centre": 0.0}, grid={"centre": CENTRES}, polish=True)
    assert study.solution.success.all() and study.improved == 0


def test_it_resumes_from_any_block(tmp_path, monkeypatch):
    whole, solve, calls = wells(polish=True), Blocks.solve, []
    wells(checkpoint=tmp_path)

    def interrupted(self, chosen, warm_start):
        calls.append(warm_start is not None)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return solve(self, chosen, warm_start)

    monkeypatch.setattr(Blocks, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        wells(checkpoint=tmp_path, polish=True)
    resumed = wells(checkpoint=tmp_path, polish=True)
    assert all(calls)
    np.testing.assert_array_equal(flat(resumed.solution), flat(whole.solution))
    calls.clear()
    assert wells(checkpoint=tmp_path, polish=True).improved == whole.improved
    assert wells(checkpoint=tmp_path).solution.objective.max() > 0
    assert not calls


@pytest.mark.slow
def test_no_truss_is_beaten_from_a_neighbour_at_any_block_size():
    case, side = jp.problems.get("ten_bar_truss"), 12
    grid = {"load": np.linspace(80, 120, side), "stress": np.linspace(20, 30, side)}
    study, other = (
        jp.sweep(case.problem, case.x0, case.args, grid=grid, polish=True, block_size=size)
        for size in (144, 7)
    )
    assert study.improved == other.improved > 0
    close(flat(other.solution.x), flat(study.solution.x), 1e-9)
    numbers, args = np.arange(side**2).reshape(side, side), study.cases.take(np.arange(side**2))
    for axis, shift in ((0, 1), (0, -1), (1, 1), (1, -1)):
        start = study.solution.lane(
            numbers.take(np.arange(side) + shift, axis, mode="clip").ravel()
        )
        in_axes = 0, dict.fromkeys(case.args) | dict.fromkeys(args, 0)
        for warm in (start, None):
            again = jp.solve_batch(
                case.problem, start.x, case.args | args, in_axes=in_axes, warm_start=warm
            )
            beaten = again.success & (again.objective < study.solution.objective * (1 - 1e-6))
            assert not jax.device_get(beaten).any()
