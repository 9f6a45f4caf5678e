import numpy as np
import pandas as pd
import pooch
import pytest

from tests.external import needs
from torchbnp.base.errors import InputError
from torchbnp.data.examples.datasets import OCEAN_PERCH, ocean_perch, sardine
from torchbnp.data.examples.rockfish import simulate
from torchbnp.data.examples.rockfish_truth import true_values
from torchbnp.data.structures.growth import fit_von_bertalanffy


def test_the_simulated_survey_has_the_features_of_the_papers():
    table = simulate(1)
    fish, sizes = table.frame, table.frame["year"].value_counts()
    assert table.simulated
    assert fish.equals(simulate(1).frame)
    assert (len(fish), sizes[1994], sizes[2000], sizes[2004]) == (2200, 271, 64, 37)
    assert not {2003, 2005, 2006} & set(sizes.index)
    assert (fish.query("age in (6, 7)")["maturity"] == 1).mean() < 0.1
    assert fish.query("year == 2002")["age"].median() < fish["age"].median()


def test_the_true_curves_are_those_of_the_simulated_fish():
    fish = pd.concat([simulate(seed).frame for seed in range(150)]).query("year == 1996")
    model = {"time": "year", "response": "maturity", "levels": None, "covariates": {}}
    rows = pd.DataFrame({"time": 1996, "covariate": "length", "value": 300.0, "level": [1, 2, 3]})
    near = fish[fish["length"].between(290, 310)]["maturity"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(true_values("ordinal_probabilities", rows, model), near, atol=0.04)
    density = true_values("density", pd.DataFrame({"time": [1996], "variable": "age", "value": 6.5}), model)
    assert density == pytest.approx((fish["age"] == 6).mean(), abs=0.007)


def test_von_bertalanffy_recovers_an_exact_curve():
    ages = np.arange(1.0, 12)
    lengths = 480 * -np.expm1(-0.23 * (ages + 0.7))
    np.testing.assert_allclose(fit_von_bertalanffy(ages[:8], lengths[:8], ages), lengths, rtol=1e-4)
    assert np.isnan(fit_von_bertalanffy(ages[:3], lengths[:3], ages)).all()


@needs("pop.age.rda")
def test_ocean_perch():
    fish = ocean_perch().frame
    assert np.bincount(np.digitize(fish["maturity"], [3, 6])).tolist() == [1148, 1773, 2666]
    mature = (fish["maturity"] > 2).groupby(fish["age"]).mean()[[5, 8, 10, 12, 15, 20]]
    np.testing.assert_allclose(mature, [0.05, 0.28, 0.57, 0.80, 0.85, 0.98], atol=0.006)


@needs("pdo.rda")
def test_sardine():
    years = sardine().frame.set_index("year")
    assert years.index.tolist() == list(range(1976, 2020))
    assert years.loc[1992, "pdo"] == pytest.approx(0.31, abs=0.005)
    assert years.loc[1988:1991, "log_success"].mean() == pytest.approx(7, abs=0.5)


def test_without_a_network_it_says_which_file_to_put_where(tmp_path, monkeypatch):
    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.setattr(pooch, "retrieve", offline)
    monkeypatch.setenv("TORCHBNP_DATA", str(tmp_path))
    with pytest.raises(InputError) as error:
        ocean_perch()
    assert OCEAN_PERCH.url in str(error.value)
    assert str(tmp_path / "pop.age.rda") in str(error.value)

    (tmp_path / "pop.age.rda").write_text("another file")
    with pytest.raises(InputError, match="SHA-256 differs"):
        ocean_perch()
    assert (tmp_path / "pop.age.rda").read_text() == "another file"
