"""Sweeps, saved studies and multistart."""

import csv
import errno
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, flat

import jaxpen as jp
from jaxpen import plot

FENCE = jp.Problem(
    lambda x, a: -x["w"] * x["h"],
    lambda x, a: {"fence": a["length"] - 2 * x["w"] - x["h"], "plot": a["depth"] - x["w"]},
    lower=0.0,
)
START, ARGS = {"w": 1.0, "h": 1.0}, {"length": 12.0, "depth": 100.0}
GRID = {"length": [8, 12, 16], "depth": np.array([2.5, 100.0])}
WIDTHS = [2, 2, 2.5, 3, 2.5, 4]


def fence(**options):
    return jp.sweep(FENCE, START, ARGS, **{"block_size": 4} | options)


def test_a_grid_and_its_exports(tmp_path):
    study = fence(grid=GRID)
    frame = study.to_dataframe(constraints=True)
    assert list(frame)[:7] == ["length", "depth", "h", "w", "objective", "success", "status"]
    close(frame["w"], WIDTHS)
    close(frame["multiplier.ineq.fence"], WIDTHS)
    assert set(frame["status"]) == {"success"}
    close(study.to_xarray()["w"].sel(length=16, depth=2.5), 2.5)
    study.to_csv(tmp_path / "out.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "out.csv"), study.to_dataframe(), check_dtype=False
    )
    close(plot.heatmap(study, "w").collections[0].get_array().T.ravel(), WIDTHS)
    close(plot.lines(study, "w").lines[1].get_ydata(), [2, 3, 4])
    assert [text.get_text() for text in plot.active_map(study).get_legend().texts] == [
        "none",
        "plot",
    ]


def test_the_map_of_active_limits_does_not_depend_on_their_units():
    problem = jp.Problem(
        lambda x, a: jnp.sum((x - jnp.stack([a["p"], a["q"]])) ** 2),
        lambda x, a: {"pascals": 1e10 * (1 - x[0]), "plain": 1 - x[1], "far": 1e10 * (9 - x[0])},
    )
    study = jp.sweep(problem, np.zeros(2), grid={"p": [0.0, 0.5, 2.0], "q": [-1.0, 0.0, 0.5, 2.0]})
    legend = [text.get_text() for text in plot.active_map(study).get_legend().texts]
    assert legend == ["none", "pascals", "plain", "pascals, plain"]


def test_labels_pass_through_and_stay_text(tmp_path):
    names = ["007", "=SUM(A1)", 'say "é", twice', "@home"]
    study = fence(table=pd.DataFrame({"site": names, " Length ": [4, 8, -4, 12], "depth": 100}))
    assert study.to_dataframe()["site"].tolist() == names
    assert "3 of 4 cases solved" in study.summary()
    assert "1 infeasible, first at case 2 (length=-4" in study.summary()
    study.to_csv(tmp_path / "out.csv")
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        assert [row["site"] for row in csv.DictReader(file)] == [
            "007",
            "'=SUM(A1)",
            names[2],
            "'@home",
        ]


@pytest.mark.parametrize(
    ("cases", "words"),
    [
        ({"grid": {"width": [1.0]}}, "'width' in `grid` is not a parameter"),
        ({"table": {"lenght": [1.0], "depth": [1.0]}}, "Did you mean 'length'"),
        ({"table": {"length (m)": [1.0], "depth": [1.0]}}, "Did you mean 'length'"),
        ({"table": {"length": [1.0], "depth": [1.0, 2.0]}}, "differ in length"),
        ({"table": {"length": ["long"]}}, "must hold numbers"),
        ({"grid": {"length": []}}, "at least one value"),
        ({"grid": {"length": np.ones(10**6), "depth": np.ones(10**6)}}, "Split the sweep"),
        ({}, "`grid`, `table` or both"),
    ],
)
def test_bad_cases_are_refused(cases, words):
    with pytest.raises(ValueError, match=words):
        fence(**cases)


def test_an_unknown_numeric_column_is_announced():
    with pytest.warns(UserWarning, match="'year' is not a parameter.*depth"):
        fence(table={"length": [4.0] * 4, "year": [1999] * 4})


def test_sensitivities():
    columns = fence(grid=GRID, sensitivities=True).columns()
    close(columns["d(objective)/d(length)"], -np.array(WIDTHS))
    close(columns["d(w)/d(depth)"], [0, 0, 1, 0, 1, 0])


def test_a_retry_starts_from_a_solved_neighbour():
    problem = jp.Problem(lambda x, a: x - jnp.log(x - a["edge"]))
    grid = {"edge": np.linspace(0, 1.5, 16)}
    statuses = jp.sweep(problem, 0.95, {"edge": 0.0}, grid=grid).solution.status
    assert statuses.tolist() == [jp.Status.success] * 10 + [jp.Status.nonfinite] * 6
    close(
        jp.sweep(problem, 0.95, {"edge": 0.0}, grid=grid, retry=True).solution.x, grid["edge"] + 1
    )


def test_a_saved_study_comes_back_whole(tmp_path):
    study = fence(table={"name": list("abcd"), "length": [4.0, 8.0, np.nan, 12.0]})
    study.save(tmp_path / "s.npz")
    back = jp.load(tmp_path / "s.npz")
    assert jax.tree.structure(back.solution) == jax.tree.structure(study.solution)
    np.testing.assert_array_equal(flat(back.solution), flat(study.solution))
    pd.testing.assert_frame_equal(back.to_dataframe(), study.to_dataframe())
    (tmp_path / "s.npz").write_bytes((tmp_path / "s.npz").read_bytes()[:-300])
    with pytest.raises(ValueError, match="truncated"):
        jp.load(tmp_path / "s.npz")


def test_files_of_format_version_1_still_open(monkeypatch):
    data = Path(__file__).parents[1] / "data"
    study = jp.load(data / "study_v1.npz")
    close(study.to_xarray()["w"].values.ravel(), WIDTHS)
    close(study.sensitivities["length"]["objective"], -np.array(WIDTHS))
    monkeypatch.setattr("jaxpen.studies.blocks.Blocks.solve", None)
    close(fence(grid=GRID, checkpoint=data / "checkpoint_v1").solution.x["w"], WIDTHS)


def test_a_released_checkpoint_of_a_composed_solver_resumes(tmp_path):
    """Its identity holds the names of classes and fields. One of its two blocks is missing."""
    saved = shutil.copytree(Path(__file__).parents[1] / "data" / "composed_v1", tmp_path / "saved")
    finished = (saved / "block-000000.npz").read_bytes()
    solver = jp.SUMT(
        jp.penalties.IVPF(c0=0.1, shape="safeguarded", cutoff_exponent=0.5),
        jp.Newton(jp.hessians.Prasad(), flatness=0.2),
        jp.solvers.Schedule(jp.solvers.Balanced(0.1), ratio=400.0),
        jp.solvers.stops.PenaltyShare(1e-12),
    )
    close(fence(grid=GRID, solver=solver, checkpoint=saved).solution.x["w"], WIDTHS, 1e-5)
    assert (saved / "block-000000.npz").read_bytes() == finished
    assert (saved / "block-000001.npz").exists()


def test_a_checkpoint_of_a_preset_outlasts_its_tuning(tmp_path, monkeypatch):
    """In format version 1, `lvpf` was this composition."""
    released = jp.SUMT(jp.penalties.LVPF(), jp.Newton(jp.hessians.Prasad()))
    fence(grid=GRID, solver=released, checkpoint=tmp_path)
    monkeypatch.setattr("jaxpen.studies.blocks.Blocks.solve", None)
    close(fence(grid=GRID, solver="lvpf", checkpoint=tmp_path).solution.x["w"], WIDTHS, 1e-5)


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxpen.studies.storage.FORMAT_VERSION", 99)
        fence(grid=GRID).save(tmp_path / "s.npz")
    with pytest.raises(ValueError, match="format version 99"):
        jp.load(tmp_path / "s.npz")


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    study, path = fence(grid=GRID), tmp_path / "s.npz"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"Could not write .*s\.npz.*No space"):
        study.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_checkpoint_belongs_to_one_sweep(tmp_path):
    fence(grid=GRID, checkpoint=tmp_path)
    other = jp.Problem(lambda x, a: -1.001 * x["w"] * x["h"], FENCE.ineq, lower=0.0)
    for words, change in {
        "problem": {"problem": other},
        "start": {"x0": START | {"w": 2.0}},
        "table or grid": {"grid": GRID | {"depth": [2.5, 99.0]}},
        "choice of settings": {"tol": 1e-6},
    }.items():
        with pytest.raises(ValueError, match=f"another {words}"):
            jp.sweep(
                **{
                    "problem": FENCE,
                    "x0": START,
                    "args": ARGS,
                    "grid": GRID,
                    "checkpoint": tmp_path,
                }
                | change
            )
    (tmp_path / "block-000001.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match=r"block-000001\.npz.*Delete that file"):
        fence(grid=GRID, checkpoint=tmp_path)


@pytest.mark.parametrize("name", ["hs16_rosenbrock", "hs20_rosenbrock", "hexagon", "ten_bar_truss"])
def test_multistart_finds_the_listed_minima(name):
    case = jp.problems.get(name)
    found = jp.multistart(case.problem, case.x0, case.args, starts=60)
    minima, counts = found.minima("objective")
    close(found.best.objective, case.objective, 2e-6)
    assert minima.objective[0] == found.best.objective
    assert np.min(np.abs(minima.objective / case.other_minima[0] - 1)) < 2e-6
    assert counts.sum() == found.solutions.success.sum() > 30


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7, 3, 3, 0]),
        pd.Index(["b", "a", None, "c"], name="site"),
        pd.MultiIndex.from_arrays(
            [pd.date_range("2020-03-28", periods=4, tz="UTC"), [2, 1, 2, 1]], names=["day", None]
        ),
    ],
)
def test_results_find_their_rows_in_a_sorted_frame(index, tmp_path):
    frame = pd.DataFrame({"length": [16.0, 4.0, 12.0, 8.0]}, index).sort_values("length")
    study = fence(table=frame)
    study.save(tmp_path / "s.npz")
    for each in (study, jp.load(tmp_path / "s.npz")):
        results = each.to_dataframe(index=True)
        pd.testing.assert_index_equal(results.index, frame.index)
        close(frame.assign(w=results["w"])["w"], frame["length"] / 4)
    assert study.to_dataframe().index.tolist() == [0, 1, 2, 3]


def test_a_missing_label_stays_missing(tmp_path):
    frame = pd.DataFrame(
        {
            "site": ["nan", None, "a", np.nan],
            "kind": pd.array(["x", pd.NA, "y", "z"], "string"),
            "day": pd.to_datetime(["2020-01-02", None, "2020-01-03", None]).as_unit("ns"),
            "length": 4.0,
        }
    )
    study = fence(table=frame, labels=["day"])
    study.save(tmp_path / "s.npz")
    study.to_csv(tmp_path / "s.csv")
    written = pd.read_csv(tmp_path / "s.csv", keep_default_na=False, na_values="")
    for results in (study.to_dataframe(), jp.load(tmp_path / "s.npz").to_dataframe(), written):
        assert results[list(frame)].isna().equals(frame.isna())
        assert (results["site"][0], results["day"][0]) == ("nan", "2020-01-02 00:00:00")
