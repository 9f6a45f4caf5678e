import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbnp
from tests.external import external, needs
from torchbnp.__main__ import main
from torchbnp.data.examples import hearing
from torchbnp.data.reading.reader import read_table
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import fit_quietly
from torchbnp.posterior.tubes import Normals, contour_probabilities, sample_curves, volume_tube

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")

FRAME = hearing.simulate(2).frame
SMALL = FRAME[FRAME["subject"] % 5 == 0]
SHORT = {"chains": 2, "warmup": 5, "draws": 8, "thin": 1, "progress": False}
CHILD = {"age": 30, "sex": "male"}


def model(**settings):
    return torchbnp.HierarchicalCurves(
        **hearing.ROLES | {"time": "month", "side": "ear", "formula": "age + sex"} | settings
    )


@pytest.fixture(scope="module")
def fit():
    return model().fit(FRAME, **SHORT | {"warmup": 80, "draws": 150})


def visit(levels, month=0.0):
    return pd.DataFrame(
        {**CHILD, "month": month, "ear": "left", "frequency_hz": hearing.FREQUENCIES, "level_db": levels}
    )


def test_tubes_and_contours_of_one_normal(rng):
    normals = [Normals(torch.ones(1, 6).double(), 2 * torch.eye(6).double()[None])]
    curves = sample_curves(normals, 100_000, rng)
    band = volume_tube(curves, 0.9)
    assert band["upper"] == pytest.approx(1 + 2 * stats.norm.ppf((1 + 0.9 ** (1 / 6)) / 2), abs=0.08)
    assert band["pointwise_lower"] == pytest.approx(1 - 2 * 1.645, abs=0.05)
    expected = stats.chi2.sf(((curves[:5] - 1) ** 2 / 4).sum(1), 6)
    assert contour_probabilities(normals, curves[5:], curves[:5]).numpy() == pytest.approx(expected, abs=0.006)


def test_an_oscillating_curve_is_inside_the_band_but_unusual(fit):
    band = fit.reference_band(CHILD)
    swing = 0.9 * (band["upper"] - band["mean"]).min() * (-1) ** np.arange(12)
    smooth, rough = (fit.screen(visit(band["mean"] + each)).iloc[0] for each in (0.2 * swing, swing))
    assert smooth["inside"] and smooth["contour_probability"] > 0.5
    assert rough["inside"] and rough["contour_probability"] < 0.005


def test_healthy_curves_have_uniform_contour_probabilities(fit):
    rng = np.random.default_rng(0)
    own = hearing.draw_parameters(pd.DataFrame([CHILD] * 150), rng)
    levels = hearing.expected(own, hearing.FREQUENCIES) + np.exp(own[:, :1] / 2) * rng.normal(size=(150, 12))
    table = fit.screen(pd.concat([visit(row).assign(subject=i) for i, row in enumerate(levels)]))
    assert stats.kstest(table["contour_probability"], "uniform").statistic < 0.2
    assert 0.88 < table["inside"].mean() < 1


def test_the_command_screens_each_visit_of_a_file(fit, tmp_path, capsys):
    usual = fit.population_curve(CHILD, positions=hearing.FREQUENCIES)["mean"].to_numpy()
    loss = np.where(hearing.FREQUENCIES > 6500, 35, 0)
    visits = pd.concat([visit(usual - loss, 3), visit(usual), visit(usual + 1, 1)[2:], visit(usual - 1, 1)])
    visits.to_csv(tmp_path / "child.csv", sep=";", decimal=",", index=False)
    fit.save(tmp_path / "fit.nc")
    assert (
        main(["screen", str(tmp_path / "fit.nc"), str(tmp_path / "child.csv"), "--out", str(tmp_path / "out.csv")]) == 0
    )
    assert "not a diagnosis" in capsys.readouterr().err
    table = pd.read_csv(tmp_path / "out.csv")
    assert table["check"].tolist() == ["curve", *["curve", "change"] * 3]
    assert table["positions"].tolist() == [12, 12, 12, 10, 10, 12, 12]
    assert table["outside"].tolist() == [0, 0, 0, 0, 0, 3, 3]
    assert ((table["contour_probability"] < 0.01) == (table["time"] == 3)).all()


def test_half_widths_grow_with_the_follow_up_and_the_grid(fit):
    table = fit.half_widths(CHILD, follow_up=[0, 0.5, 1, 5, 10])
    widths = table["half_width"].to_numpy()
    assert (np.diff(widths[:4]) > 1).all() and widths[4] == pytest.approx(widths[3], rel=0.01)
    assert fit.half_widths(CHILD, follow_up=5, positions=np.linspace(2000, 9000, 60))["half_width"][0] > widths[3] + 1


def test_held_out_rows_score_as_the_lpml_says(fit):
    training, held = fit.problem.hold_out(0.05, 0)
    refit = fit_quietly(training, Sampler(chains=2, warmup=60, draws=40, thin=1), 0, torch.device("cpu"))
    table = refit.score(held).tables["holdout"].merge(fit.pointwise(), on="row")
    assert len(table) == round(0.05 * len(FRAME))
    assert table["log_score"].mean() == pytest.approx(table["log_cpo"].mean(), abs=0.1)
    assert table["log_score"].corr(table["log_cpo"]) > 0.8


def test_repeated_and_very_close_visits():
    first = SMALL[SMALL["month"] == 0]
    again = [first.assign(month=gap, level_db=first["level_db"] + change) for gap, change in ((0, 0.5), (1e-9, -0.5))]
    fit = model(along_curve=True).fit(pd.concat([SMALL, *again]), **SHORT)
    assert np.isfinite(fit.criteria()["lpml"])
    assert (fit.half_widths(follow_up=1e-9)["half_width"] > 0).all()


@pytest.mark.parametrize("errors", ["subject_variance", "common_variance"])
def test_independent_errors_have_one_test_retest_band(errors):
    widths = model(errors=errors, formula="1").fit(SMALL, **SHORT).half_widths(follow_up=[0.1, 9])["half_width"]
    assert widths[0] == widths[1] > 10


def test_other_units_give_the_same_results():
    def widths(scale):
        frame = SMALL.assign(**{name: scale * SMALL[name] for name in ("level_db", "month", "frequency_hz")})
        return model().fit(frame, **SHORT).half_widths(follow_up=scale)["half_width"][0] / scale

    assert widths(4) == pytest.approx(widths(1))


def test_visits_too_far_apart_to_show_a_correlation_are_reported():
    frame = SMALL.assign(
        level_db=np.random.default_rng(0).normal(size=len(SMALL)), month=SMALL.groupby("subject")["month"].rank("dense")
    )
    with pytest.warns(UserWarning, match="say little about log_time_rate"):
        model(formula="1", side=None).fit(
            frame[frame["ear"] == "left"], **SHORT | {"chains": 8, "warmup": 200, "draws": 200}
        )


@needs("audiograms.csv")
@pytest.mark.filterwarnings("ignore:7 row", "ignore:The data say little")
def test_real_audiograms_with_one_visit():
    single = model(response="threshold_db", time=None)
    table = read_table(external("audiograms.csv"), single.column_names())
    with pytest.warns(UserWarning, match="cannot identify") as caught:
        fit = single.fit(table.frame, **SHORT | {"warmup": 30})
    assert any("correlation over time" in str(each.message) for each in caught)
    assert all(chart.png() for chart in fit.charts(fit.results(0.9).tables, 0.9))
    with pytest.raises(torchbnp.InputError, match="no test-retest bands"):
        fit.half_widths()


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({}, {"age": SMALL["age"] + SMALL["month"]}, "column 'age'.* value at the first visit"),
        ({}, {"frequency_hz": SMALL["frequency_hz"] - 1453}, "not positive"),
        ({}, {"frequency_hz": 1 + SMALL["frequency_hz"] // 6000}, "a curve needs 3"),
        ({}, {"month": "May"}, "column 'month'"),
        ({"errors": "common_variance", "along_curve": True}, {}, "needs errors: process"),
        ({"formula": "month"}, {}, "another role"),
        ({"formula": "0 + age"}, {}, "needs its intercept"),
        ({"priors": {"nugget": 0}}, {}, "from 1e-06"),
    ],
)
def test_bad_input(settings, change, message):
    with pytest.raises(torchbnp.InputError, match=message):
        model(**settings).fit(SMALL.assign(**change), **SHORT)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"frequency_hz": 500}, "outside the fitted range"), ({"sex": "m"}, "fitted levels"), ({"age": None}, "missing")],
)
def test_a_bad_file_to_screen(fit, change, message):
    with pytest.raises(torchbnp.InputError, match=message):
        fit.screen(visit(0.0).assign(**change))
