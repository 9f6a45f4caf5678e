"""Hauls, in both models."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests.fish import fish_model, maturity_fit, maturity_model, short_fit, small_trawl
from tests.inputs import bound
from torchbnp.fisheries.scoring import held_out_error

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODELS = pytest.mark.parametrize("model", [maturity_model, fish_model])


@MODELS
def test_a_number_that_recurs_in_another_year_is_another_haul(model):
    fish = small_trawl()
    assert bound(model(sampling_unit="haul"), fish).data.units().max() + 1 == 18
    assert bound(model(sampling_unit=["year", "ship", "haul"]), fish.assign(ship=fish["age"] > 2)).data.haul.max() > 30


@MODELS
def test_rows_with_no_haul_are_kept_and_the_run_says_how(model):
    fish = small_trawl().assign(haul=lambda rows: rows["haul"].mask(rows["year"] == 2011, -9))
    problem, lacking = bound(model(sampling_unit="haul"), fish, missing=[-9]), (fish["year"] == 2011).sum()
    assert len(problem.data) == len(fish)
    assert problem.data.units().max() + 1 == 12 + lacking
    assert f"{lacking} row(s) have no haul (haul), in 2011. They are kept" in " ".join(problem.source.warnings)


@MODELS
def test_a_column_of_hauls_that_is_not_used_is_pointed_out(model):
    assert "set model.sampling_unit to haul" in " ".join(
        bound(model(sampling_unit=None), small_trawl()).source.warnings
    )


@pytest.mark.parametrize("unit", ["haul", None])
def test_both_models_hold_out_the_same_fish(unit):
    fish = small_trawl(hauls=10).assign(maturity=lambda rows: rows["maturity"].mask(rows.index % 17 == 0))
    splits = [bound(model(sampling_unit=unit), fish).hold_out(0.2, 1) for model in (maturity_model, fish_model)]
    np.testing.assert_array_equal(*(held.position[held.answered] for _, held in splits))
    for training, held in splits if unit else ():
        assert not set(training.data.haul) & set(held.haul)
        assert pd.Series(held.haul).groupby(held.period).nunique().tolist() == [2, 2, 2]


def test_the_error_of_a_score_counts_hauls_and_not_fish():
    scores = np.random.default_rng(0).standard_normal(40)
    assert held_out_error(np.repeat(scores, 9), np.repeat(np.arange(40), 9)) == pytest.approx(pd.Series(scores).sem())


@functools.cache
def shares_at_three(kind):
    """Without and with the hauls, of 24 simulated ones. By design, hauls widen the standard error 1.9-fold."""
    rng = np.random.default_rng(0)
    haul, age = np.repeat(np.arange(24), 40), rng.integers(1, 6, 960)
    mature = rng.random(960) < special.expit(1.5 * (age - 3) + 2 * rng.standard_normal(24)[haul])
    fish = pd.DataFrame({"year": 2020, "haul": haul, "age": age, "maturity": mature.astype(int)})

    def at_three(unit):
        settings = {"covariates": {"age": "years"}, "sampling_unit": unit}
        longer = {"chains": 4, "warmup": 100, "draws": 700}
        fit = maturity_fit(fish, **settings) if kind == "maturity" else short_fit(fish, longer, **settings)[0]
        return fit.ogive().set_index("age").loc[3]

    return at_three(None), at_three("haul")


@pytest.mark.parametrize("kind", ["maturity", "dynamic_ordinal"])
def test_alike_fish_widen_the_bands(kind):
    apart, together = shares_at_three(kind)
    assert together["sd"] > 1.5 * apart["sd"]
    assert together["mean"] == pytest.approx(apart["observed"], abs=0.08)
    assert together["rhat"] < 1.05


NARROWER = pytest.mark.xfail(strict=True, reason="the paper's model widens them 1.7-fold")


@pytest.mark.parametrize("kind", ["maturity", pytest.param("dynamic_ordinal", marks=NARROWER)])
def test_they_widen_by_as_much_as_the_design_does(kind):
    apart, together = shares_at_three(kind)
    assert together["sd"] > 1.8 * apart["sd"]
