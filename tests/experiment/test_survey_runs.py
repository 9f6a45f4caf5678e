"""Runs of a survey by the command: both models, exports, a retrospective, and groups."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchbnp
from tests.fish import small_trawl
from tests.runs import ROOT, board_of, run, summary_of, table_of
from torchbnp.base.errors import Interrupted
from torchbnp.experiment.handover import Outcome, _choice
from torchbnp.experiment.redrawing import redraw
from torchbnp.experiment.stage import Stage

ROCKFISH = ROOT / "experiments" / "rockfish.yaml"
TOO_SHORT = "sampler={warmup: 5, draws: 10, thin: 1}"


def settings(*assignments):
    return [word for each in assignments for word in ("--set", each)]


def survey(folder, frame=None):
    """The main job's arguments for a small survey."""
    (small_trawl() if frame is None else frame).to_csv(folder / "fish.csv", index=False)
    own = settings("model.levels=[0, 1]", "model.sampling_unit=haul", "data.simulated=true", "vector_figures=false")
    return [ROCKFISH, "--out", folder / "run", *settings(f"data.path={folder / 'fish.csv'}"), *own]


def test_the_main_job_has_an_answer_when_the_mixture_has_not_converged(tmp_path, capsys):
    extras = settings(TOO_SHORT, "model.truncation=5", "retrospective=1", "exports.plus_group=4")
    assert run(*survey(tmp_path), *extras) == 0
    out, printed = tmp_path / "run", capsys.readouterr()
    summary, first = summary_of(out), summary_of(out / "maturity")
    assert (summary["model"], summary["convergence"]["converged"]) == ("dynamic_ordinal", False)
    assert (first["model"], first["run"]["stopped_by"]) == ("maturity", "converged")
    assert (summary["exports"]["model"], summary["exports"]["converged"]) == ("maturity", True)
    assert printed.out.index(first["answer"]) < printed.out.index("Exports: ") < printed.out.index("NOT CONVERGED")
    assert "has not converged, but the maturity model has" in printed.out

    lowestoft = out / "exports" / "mo.dat"
    assert lowestoft.read_text().startswith("SIMULATED DATA")
    ogive = table_of(out / "maturity", "ogive_matrix")[["1", "2", "3"]]
    np.testing.assert_allclose(np.loadtxt(lowestoft, skiprows=5)[:, :3], ogive, atol=1e-4)
    assert np.loadtxt(out / "exports" / "ss3_age_maturity.txt").shape == (5,)
    assert summary["metrics"]["mohns_rho"] == first["metrics"]["mohns_rho"] is not None
    assert summary["metrics"]["holdout_hauls"] == first["metrics"]["holdout_hauls"] >= 3
    assert "trace_haul_sd_age/chain_0" in board_of(out / "maturity").Tags()["scalars"]

    report = (out / "report.html").read_text()
    expected = ["The maturity model has converged", "The two models on held-out fish", "Mohn", "exports/mo.dat"]
    assert all(words in report for words in [*expected, "since that of dynamic ordinal regression has not converged"])
    assert report.count("in each period</dt>") == 1
    assert "maturity_ogive" in redraw(out, None)
    assert all(words in (out / "report.html").read_text() for words in expected)


def test_a_stop_in_the_mixture_leaves_the_exports_and_resumes(tmp_path, monkeypatch):
    sample = Stage.sample

    def stopping(stage, *arguments):
        if stage.problem.model.kind == "dynamic_ordinal":
            raise Interrupted(15)
        sample(stage, *arguments)

    brief = settings(TOO_SHORT, "model.truncation=5", "holdout=null", "figures=false", "model.covariates={age: years}")
    with monkeypatch.context() as patch:
        patch.setattr(Stage, "sample", stopping)
        assert run(*survey(tmp_path), *brief) == 143
    exported = (tmp_path / "run" / "exports" / "mo.dat").read_text()
    assert run(tmp_path / "run" / "config.yaml", "--resume") == 0
    assert (tmp_path / "run" / "exports" / "mo.dat").read_text() == exported


def test_the_maturity_model_resumes_bit_for_bit_and_exports_once_it_has_converged(tmp_path):
    own = [*survey(tmp_path), *settings("model.kind=maturity", "holdout=null", "figures=false")]
    out = tmp_path / "run"
    assert run(*own, *settings("sampler={warmup: 100, draws: 10, thin: 1}")) == 0
    assert summary_of(out)["exports"]["converged"] is False and not (out / "exports").exists()
    assert "No exports were written" in (out / "report.html").read_text()
    assert run(out / "config.yaml", "--resume", *settings("sampler.draws=500")) == 0
    assert summary_of(out)["exports"]["converged"] and not (out / "maturity").exists()
    resumed = torchbnp.load(out).posterior
    shutil.rmtree(out)
    assert run(*own, *settings("sampler={warmup: 100, draws: 500, thin: 1}")) == 0
    xr.testing.assert_identical(torchbnp.load(out).posterior, resumed)


@pytest.mark.parametrize(
    ("mixture", "maturity", "gain", "weight", "chosen"),
    [
        (True, True, 0.05, None, "mixture"),
        (True, True, 0.015, None, "maturity"),
        (True, True, None, None, "maturity"),
        (False, True, 0.05, None, "maturity"),
        (True, False, -0.05, None, "mixture"),
        (True, True, 0.05, "w", "maturity"),
    ],
)
def test_the_mixtures_ogive_is_exported_only_if_it_is_clearly_better(mixture, maturity, gain, weight, chosen):
    def outcome(converged):
        metrics = {"holdout_rhat": 1.0, "mixture_holdout_score": gain, "maturity_holdout_score": 0}
        metrics |= {"holdout_scores_difference_se": 0.01} if gain else {}
        fit = type("Fit", (), {"model": type("Model", (), {"sampling_weight": weight})})
        return Outcome(
            fit, {"convergence": {"tables": {"ogive": {"converged": converged, "max_rhat": 1}}}, "metrics": metrics}, {}
        )

    outcomes = {"mixture": outcome(mixture), "maturity": outcome(maturity)}
    assert _choice(*outcomes.values())[0] is outcomes[chosen]


def test_groups_that_differ_by_three_centimetres(tmp_path, capsys):
    north = small_trawl(hauls=15, years=[2011])
    fish = pd.concat([north.assign(area="north"), north.assign(area="south", length=north["length"] + 3)])
    own = settings(
        "model.kind=maturity",
        "holdout=null",
        "by=area",
        "model.forecast=0",
        "sampler={warmup: 100, draws: 300, thin: 1}",
    )
    assert run(*survey(tmp_path, fish), *own) == 0
    table = table_of(tmp_path / "run", "differences")
    assert list(table)[:7] == ["group", "other", "table", "quantity", "mean", "lower", "upper"]
    assert set(table["table"]) == {"thresholds", "ogive", "level_shares", "estimates"}
    half = table.set_index("quantity").loc["time 2011, covariate length, probability 0.5"]
    assert (half["group"], half["other"], half["mean"]) == ("area north", "area south", pytest.approx(-3, abs=0.1))
    # Both have one seed, and here the same draws, which must not cancel.
    own_sd = table_of(tmp_path / "run", "thresholds").query("covariate == 'length' and probability == 0.5")["sd"].mean()
    assert half["upper"] - half["lower"] == pytest.approx(2 * 1.645 * 2**0.5 * own_sd, rel=0.1)
    assert "area north − area south" in capsys.readouterr().out
    assert "area north − area south" in (tmp_path / "run" / "report.html").read_text()
    assert all(
        (tmp_path / "run" / each["folder"] / "exports" / "mo.dat").exists()
        for each in summary_of(tmp_path / "run")["groups"]
    )


def test_any_model_has_differences():
    frame = pd.DataFrame(
        {"x": np.tile(np.arange(20.0), 2), "id": np.arange(40) // 2, "site": np.repeat(["a", "b"], 20)}
    )
    frame["y"] = frame["x"] * np.repeat([1, 3], 20) + np.random.default_rng(0).standard_normal(40)
    model = torchbnp.LinearMixedModel(formula="y ~ x + (1 | id)", effects="gaussian")
    with pytest.warns(UserWarning):
        table = model.fit(frame, by="site", warmup=20, draws=20, thin=1, progress=False).differences()
    assert table["mean"][table["quantity"].str.contains(r"\bx\b")].item() == pytest.approx(-2, abs=0.2)


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("lakes", "retrospective=2", "'retrospective' needs an ogive"),
        ("rockfish", "retrospective=12", "at least 13 periods, and there are 12"),
        ("rockfish", "exports={first_age: 5, plus_group: 3}", "no older than plus_group"),
        ("rockfish", "maturity_model={sampling_weight: weight}", "maturity_model: .* has no column 'weight'"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, capsys, name, setting, message):
    assert run(ROOT / "experiments" / f"{name}.yaml", "--out", tmp_path / "run", "--set", setting) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "run").exists()
