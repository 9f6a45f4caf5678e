"""Which values decide when a run stops, and what its verdict then says."""

import numpy as np
import pandas as pd
import pytest

import torchbnp
from torchbnp.inference.stopping import Aim
from torchbnp.modelling import judging
from torchbnp.models.mixed.regression.fit import RegressionFit
from torchbnp.models.mixture.normal_fit import NormalMixtureFit
from torchbnp.posterior.bands import Convergence, with_negligible_densities

FRAME = torchbnp.example_data("visits")
MODEL = torchbnp.Regression(formula="visits ~ treatment", family="poisson")


@pytest.fixture
def stuck_ratios(monkeypatch):
    ratios = RegressionFit.ratios
    monkeypatch.setattr(RegressionFit, "ratios", lambda *given: ratios(*given).assign(rhat=1.5))


@pytest.mark.usefixtures("stuck_ratios")
def test_a_run_stops_on_the_tables_asked_for_and_names_the_others():
    with pytest.warns(UserWarning, match="Do not report these tables: ratios.*once it had average_effects"):
        fit = MODEL.fit(FRAME, until="average_effects", progress=False)
    assert fit.run["stopped_by"] == "converged" and not fit.summary().converged
    with pytest.warns(UserWarning, match="used up"):
        fit = MODEL.fit(FRAME, until=["estimates", "ratios"], max_minutes=0.05, progress=False)
    assert fit.run["stopped_by"] == "max_minutes"


@pytest.fixture
def made(monkeypatch):
    """The names of a mixture's tables as they are made. Its quantiles fall short twice."""
    names = []

    def noting(name, method):
        def make(*given, **options):
            names.append(name)
            is_short = name == "quantiles" and names.count(name) <= 2
            return method(*given, **options).assign(rhat=1.5 if is_short else 1.0, ess=500, ess_tail=500)

        return make

    for name in ("density", "cdf", "quantiles"):
        monkeypatch.setattr(NormalMixtureFit, name, noting(name, getattr(NormalMixtureFit, name)))
    monkeypatch.setattr(judging, "SCALAR_AIM", Aim(np.inf, 0))
    return names


def test_a_look_begins_with_the_table_that_fell_short_and_makes_none_twice(made):
    fit = torchbnp.Mixture().fit(torchbnp.example_data("galaxy"), progress=False)
    assert list(fit.results(0.9).tables)[:3] == ["density", "cdf", "quantiles"]
    assert made == ["density", "cdf", "quantiles", "quantiles", "quantiles", "density", "cdf"]


def test_until_makes_no_other_table_before_the_end(made):
    torchbnp.Mixture().fit(torchbnp.example_data("galaxy"), until="quantiles", progress=False)
    assert made == ["quantiles", "quantiles", "quantiles", "density", "cdf"]


def test_a_wrong_table_is_named_at_the_first_look():
    with pytest.raises(torchbnp.InputError, match="no table 'ratio'; did you mean 'ratios'"):
        MODEL.fit(FRAME, until=["ratio"], progress=False)
    with pytest.raises(torchbnp.InputError, match="leave out 'until'"):
        torchbnp.Mixture().fit(FRAME[["years"]], until="density", adaptive=True)


def test_a_density_is_negligible_beside_its_own_curve_alone():
    labels = {"variable": list("aabb"), "value": [0, 1, 0, 1], "mean": [10, 0.005, 0.005, 0.001]}
    table = with_negligible_densities(pd.DataFrame(labels).assign(rhat=[1, 2, 1, 1], ess=500, ess_tail=500))
    assert list(table["negligible"]) == [False, True, False, False]
    assert Convergence.of({"density": table}).converged


def test_a_sample_of_many_fitted_values_is_judged_and_all_are_reported():
    frame = pd.concat([FRAME] * 4, ignore_index=True)
    with pytest.warns(UserWarning):
        fit = MODEL.fit(frame, chains=2, warmup=20, draws=20, thin=1, progress=False)
    sample, tables = dict(fit.tables(0.9))["fitted_sample"], fit.results(0.9).tables
    assert len(sample) == 500 and "fitted_sample" not in tables
    assert np.array_equal(tables["fitted"]["observed"], frame["visits"])
    pd.testing.assert_frame_equal(sample, tables["fitted"].iloc[sample["row"]].reset_index(drop=True))
