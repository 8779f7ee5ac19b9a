"""Outputs, active limits, crossed cases, continuation and fronts, against closed forms."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close

import jaxpen as jp
from jaxpen.cli import main

# The answer is `min(goal, cap, 3)`, in units that make the multipliers tiny.
CAPPED = jp.Problem(
    lambda x, a: 1e-6 * (x["v"] - a["goal"]) ** 2,
    lambda x, a: {"cap": 1e5 * (a["cap"] - x["v"])},
    upper=3.0,
)
WELLS = jp.Problem(lambda x, a: (x**2 - a["gap"]) ** 2 / 4 - a["tilt"] * x)


def test_a_grid_crossed_with_a_table_keeps_its_outputs_everywhere(tmp_path):
    table = pd.DataFrame({"cap": [2.0, 9.0], "site": ["low", "high"]}, index=[7, 5])
    call = CAPPED, {"v": 0.0}, {"goal": 0.0, "cap": 0.0}
    options = {"grid": {"goal": [1, 2.5, 4]}, "table": table, "block_size": 4}
    jp.sweep(
        *call,
        **options,
        outputs=lambda solution, a: {"miss": a["goal"] - solution.x["v"], "goal": [a["cap"], 1]},
        active=True,
        polish=True,
    ).save(tmp_path / "s.npz")
    study = jp.load(tmp_path / "s.npz")
    frame, data = study.to_dataframe(index=True), study.to_xarray()
    assert list(frame.index) == [7] * 3 + [5] * 3 and list(frame["site"][2:4]) == ["low", "high"]
    assert list(frame["active"]) == ["", "cap", "cap", "", "", "v at upper"]
    close(data["miss"], [[0, 0.5, 2], [0, 0, 1]], 1e-6)
    assert data["miss"].dims == ("case", "goal") and list(data["site"]) == ["low", "high"]
    for write in (study.to_csv, study.to_excel, study.to_parquet):
        write(tmp_path / "out")
        assert list(jp.read_table(tmp_path / "out", ["goal[0]"])["goal[0]"]) == [2] * 3 + [9] * 3
    assert len(jp.plot.lines(study, "miss").lines) == 2
    with pytest.raises(TypeError, match="must return a dict"):
        jp.sweep(*call, **options, outputs=lambda solution, a: solution.objective)
    with pytest.raises(ValueError, match="both set the parameter 'cap'"):
        jp.sweep(*call, grid={"cap": [1]}, table=table)


def test_active_limits_at_a_kink():
    problem = jp.Problem(
        lambda w, a: jnp.sum((w - jnp.array([1.5, 0.2, -1])) ** 2),
        lambda w, a: {"ball": a["size"] - jnp.sum(jnp.abs(w)), "far": 9 - w[0]},
    )
    study = jp.sweep(problem, np.zeros(3), grid={"size": [0.3, 1, 2.6, 5]}, active=True)
    assert list(study.columns()["active"]) == ["ball"] * 3 + [""]


def test_continuation_follows_each_branch_to_its_fold(tmp_path):
    """The well at `x < 0` ends at a tilt of `2 (gap / 3)^1.5`."""
    tilts, gaps = np.linspace(-1.5, 1.5, 61), np.array([1.0, 1.5, 0.7])
    options = {"continuation": "tilt", "checkpoint": tmp_path, "block_size": 130}
    for _ in range(2):
        study = jp.sweep(
            WELLS, 0.5, grid={"tilt": tilts, "gap": gaps}, **options, sensitivities=True
        )
        x = study.solution.x.reshape(61, 3)
        assert np.array_equal(x < 0, tilts[:, None] < 2 * (gaps[None] / 3) ** 1.5)
        close(study.sensitivities["tilt"]["x"].reshape(61, 3), 1 / (3 * x**2 - gaps[None]), 1e-5)
    with pytest.raises(ValueError, match="another choice of settings"):
        jp.sweep(
            WELLS, 0.5, grid={"tilt": tilts, "gap": gaps}, checkpoint=tmp_path, sensitivities=True
        )
    back = jp.sweep(
        WELLS,
        0.5,
        {"gap": 1.0, "tilt": 0.0},
        table={"tilt": [1, 0, np.nan, -0.3, -1]},
        continuation="tilt",
    )
    assert list(back.solution.success) == [1, 1, 0, 1, 1] and back.solution.x[3] > 0
    with pytest.raises(ValueError, match="must name a swept parameter"):
        jp.sweep(WELLS, 0.5, grid={"tilt": tilts, "gap": gaps}, continuation=True)


def test_fronts_have_their_closed_forms():
    def to(corner):
        return lambda x, a: jnp.sum((x - a * np.array(corner)) ** 2)

    problem, others = jp.Problem(to([0, 0])), {"east": to([1, 0]), "north": to([0, 1])}
    study = jp.pareto(problem, np.ones(2), 2.0, objectives={"east": others["east"]}, points=40)
    east = study.outputs["east"]
    close(study.solution.objective, (2 - np.sqrt(east)) ** 2, 1e-6)
    close(study.outputs["rate.east"], 1 - 2 / np.sqrt(east), 1e-3)
    assert east[0] < 1e-3 and east[-1] > 3.99 and not study.outputs["dominated"].any()
    study = jp.pareto(problem, np.ones(2), 2.0, objectives=others, points=8)
    x = study.solution.x[~study.outputs["dominated"]]
    assert len(x) == study.solution.success.sum() > 40
    assert x.min() > -1e-6 and x.sum(1).max() < 2 + 1e-6
    assert len(jp.plot.front(study).collections[1].get_offsets()) == len(x)


def test_a_local_minimum_on_a_front_is_dominated():
    """On the limit `x <= 0.3`, the bump at zero leaves a point that one further left beats."""
    problem = jp.Problem(lambda x, a: (x**2 - 1) ** 2 - 0.1 * x, lower=-2.0, upper=2.0)
    options = {
        "objectives": {"size": lambda x, a: x},
        "limits": {"size": [1.5, 0.9, 0.6, 0.3, -0.5]},
    }
    study = jp.pareto(problem, 1.0, **options, continuation="limit.size")
    x, f = study.solution.x, study.solution.objective
    beaten = [np.any((x < own - 1e-3) & (f < value)) for own, value in zip(x, f, strict=True)]
    assert any(beaten) and list(study.outputs["dominated"]) == beaten
    with pytest.raises(ValueError, match=r"'size' alone failed.*`limits`"):
        jp.pareto(dataclasses.replace(problem, lower=None), 1.0, objectives=options["objectives"])


@pytest.mark.slow
def test_the_command_line_reaches_them_all(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    Path("cases.csv").write_text("name,goal\nnear,1\nfar,5\n")
    Path("m.py").write_text(
        "import jaxpen as jp\nx0, args = 0.0, {'goal': 1.0, 'cap': 9.0}\n"
        "problem = jp.Problem(lambda x, a: (x - a['goal']) ** 2, lambda x, a: a['cap'] - x)\n"
        "more = lambda solution, a: {'twice': 2 * solution.x}\ncost = lambda x, a: x**2"
    )
    shared = " --outputs more --active --out o.csv --plot o.png"
    assert not main(
        ("sweep m.py --table cases.csv --grid cap=2,3 --continuation cap" + shared).split()
    )
    close(pd.read_csv("o.csv")["twice"], [2, 2, 4, 6])
    assert not main(("pareto m.py --objectives cost --points 9" + shared).split())
    frame = pd.read_csv("o.csv")
    close(frame["twice"], 2 * np.sqrt(frame["limit.cost"]), 1e-4)
    assert frame["active"][3] == "limit.cost"
