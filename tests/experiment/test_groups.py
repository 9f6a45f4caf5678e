"""`by`: one fit for each group."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchbnp
from tests.fish import fish_model, small_survey
from tests.runs import ROOT, run, summary_of, table_of
from torchbnp.__main__ import main
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.experiment.plan import Plan, plan_of
from torchbnp.experiment.sources import load_table

SETTINGS = """
data: {path: fish.csv, simulated: true, where: {year: {to: 2002}}}
by: [area]
model: {kind: dynamic_ordinal, time: year, response: maturity, covariates: {age: years}, truncation: 6}
sampler: {chains: 2, warmup: 5, draws: 10, thin: 1}
"""


@pytest.fixture
def frame():
    return small_survey().assign(area=["27.6/a"] * 120 + ["north"] * 112 + ["tiny"] * 6 + [None] * 2)


@pytest.fixture
def experiment(frame, tmp_path):
    frame.to_csv(tmp_path / "fish.csv", index=False)
    (tmp_path / "fish.yaml").write_text(SETTINGS)
    return tmp_path / "fish.yaml"


def test_each_group_has_its_run_and_the_top_compares_them(experiment, tmp_path, capsys):
    out = tmp_path / "run"
    assert run(experiment, "--out", out) == 0
    assert "The group area tiny was not fitted: it is too small" in capsys.readouterr().out
    summary, ogive = summary_of(out), table_of(out, "ogive")
    assert [(each["folder"], each["data"]["rows_used"]) for each in summary["groups"]] == [
        ("area-27.6_a", 120),
        ("area-north", 112),
    ]
    assert summary["data"]["rows_dropped"] == {"no value in column 'area'": 2}
    assert not summary["convergence"]["converged"]
    assert list(ogive)[:3] == ["area", "time", "age"]
    north = ogive[ogive["area"] == "north"].drop(columns="area").reset_index(drop=True)
    pd.testing.assert_frame_equal(north, table_of(out / "area-north", "ogive"))
    report = (out / "report.html").read_text()
    assert all(text in report for text in ("area-north/report.html", "area tiny", 'id="ogive"', "are simulated"))
    with pytest.raises(torchbnp.InputError, match="holds several runs"):
        torchbnp.load(out)

    before = torchbnp.load(out / "area-north").posterior
    assert run(out / "area-north" / "config.yaml", "--out", tmp_path / "alone", "--set", "figures=false") == 0
    xr.testing.assert_equal(torchbnp.load(tmp_path / "alone").posterior, before)
    assert run(out / "config.yaml", "--resume", "--set", "sampler.draws=12", "--set", "figures=false") == 0
    xr.testing.assert_equal(torchbnp.load(out / "area-north").posterior.isel(draw=slice(10)), before)
    assert [each["run"]["draws"] for each in summary_of(out)["groups"]] == [12, 12]


def test_check_shows_what_was_read(experiment, frame, capsys):
    assert main(["check", str(experiment)]) == 0
    shown, north = capsys.readouterr().out, frame[frame["area"] == "north"]
    levels, years = (north[name].value_counts().sort_index().items() for name in ("maturity", "year"))
    assert f"maturity: levels in order {', '.join(f'{level} ({n})' for level, n in levels)}; 0 missing" in shown
    assert f"age: whole years from {north['age'].min()} to {north['age'].max()}; 0 missing" in shown
    assert all(f"{year} ({count})" in shown for year, count in years)
    assert "2 group(s) to fit" in shown


def test_with_no_group_to_fit_it_stops(experiment, tmp_path, capsys):
    assert run(experiment, "--out", tmp_path / "run", "--set", "data.where.area=tiny") == 2
    assert "no group can be fitted" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_python_gives_a_fit_for_each_group(frame):
    model, short = fish_model(), {"chains": 2, "warmup": 5, "draws": 10, "thin": 1, "progress": False}
    with pytest.warns(UserWarning, match="area|NOT CONVERGED") as caught:
        fits, alone = model.fit(frame, by="area", **short), model.fit(frame, where={"area": "north"}, **short)
    assert any(str(each.message).startswith("area north: NOT CONVERGED") for each in caught)
    assert (list(fits), list(fits.skipped)) == (["27.6/a", "north"], ["tiny"])
    xr.testing.assert_equal(fits["north"].posterior, alone.posterior)
    assert fits.stack(lambda fit: fit.estimates())["area"].unique().tolist() == list(fits)


@pytest.mark.parametrize("name", ["regimes", "nile", "hearing", "mixed_simulated", "drinking_parametric", "lakes"])
def test_a_group_of_any_model_is_read_as_its_rows_alone(name, tmp_path):
    path = ROOT / "experiments" / f"{name}.yaml"
    rows = load_table(load_experiment(path)).frame
    pd.concat([rows.assign(copy=1), rows.assign(copy=2)]).to_csv(tmp_path / "twice.csv", index=False)
    alone = Plan(load_experiment(path)).problem.scored_values()
    _, (group, second) = plan_of(load_experiment(path, [], ["by=copy"], tmp_path / "twice.csv")).plans
    assert group == {"copy": 2}
    np.testing.assert_allclose(second.problem.scored_values(), alone)
    assert "missing" in str(second)


def test_groups_whose_names_differ_only_in_odd_characters_keep_apart(tmp_path):
    folders = RunFolder(tmp_path).of_groups([{"a": "x/y"}, {"a": "x y"}, {"a": "../.."}])
    assert len({folder.path for folder in folders}) == 3
    assert all(folder.path.resolve().parent == tmp_path.resolve() for folder in folders)
