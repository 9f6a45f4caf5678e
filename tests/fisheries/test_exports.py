"""The files that an assessment reads, and the retrospective."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import torchbnp
from tests.fish import fish_model, maturity_fit, small_trawl
from tests.inputs import bound
from torchbnp.fisheries.exports import Exported
from torchbnp.fisheries.monotone import never_falling
from torchbnp.fisheries.settings import Exports
from torchbnp.posterior.bands import Convergence, with_negligible

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHARES = {2001: [0.2, 0.6, 0.9, 0.8], 2003: [0.4, 0.5, 0.7, 1.0], 2005: [0.0, 0.1, 0.2, 0.3]}  # the last is a forecast
AGES = [2] * 5 + [3] * 3 + [4] * 3 + [5]


def written(folder, times=None, **settings):
    fish = pd.DataFrame({"year": [2001, 2003] * 6, "age": AGES, "maturity": [0, 1] * 6})
    survey = bound(fish_model(covariates={"age": "years"}, time_step=2, forecast=1), fish).data
    ogive = (
        pd.DataFrame(SHARES, [2, 3, 4, 5]).rename_axis(index="age", columns="time").T.stack().reset_index(name="mean")
    )
    ogive = ogive.assign(count=[5, 3, 3, 1] + [0] * 8, rhat=1.0, ess=900.0, ess_tail=900.0)
    survey = survey if times is None else replace(survey, times=times)
    return Exported.of(ogive, survey, "age", Exports(**settings), "A ťitle\nof two lines").write(folder)


def test_the_three_files(tmp_path):
    lowestoft, synthesis, long = written(tmp_path)
    assert lowestoft.read_text().splitlines()[:8] == [
        "A ?itle of two lines", "1 6", "2001 2005", "2 5", "1",
        "0.2000 0.6000 0.8700 0.8700", "0.3000 0.5500 0.7850 0.9350", "0.4000 0.5000 0.7000 1.0000",
    ]  # fmt: skip
    assert synthesis.read_text() == "0.0000 0.0000 0.3000 0.5500 0.7850 0.9350\n"
    table = pd.read_csv(long)
    assert list(table) == ["age", "year", "p_mature"]
    np.testing.assert_array_equal(table.pivot(index="year", columns="age"), np.loadtxt(lowestoft, skiprows=5))
    notes = (tmp_path / "README.txt").read_text()
    assert all(words in notes for words in ("levelled", "written as 0. Check that", "straight lines", "are forecasts"))


@pytest.mark.parametrize(
    ("settings", "ages", "shares"),
    [
        ({"plus_group": 4, "first_age": 1}, "1 4", [0, 0.4, 0.5, (3 * 0.7 + 1) / 4]),
        ({"plus_group": 7, "first_age": 4}, "4 7", [0.7, 1, 1, 1]),
        ({"plus_group": 1}, "1 1", [(5 * 0.4 + 3 * 0.5 + 3 * 0.7 + 1) / 12]),
    ],
)
def test_the_user_sets_the_ages(tmp_path, settings, ages, shares):
    lines = written(tmp_path, **settings)[0].read_text().splitlines()
    assert lines[3] == ages
    assert list(map(float, lines[7].split())) == pytest.approx(shares, abs=1e-4)


def test_what_cannot_be_exported_writes_nothing(tmp_path):
    with pytest.raises(torchbnp.InputError, match="are not years"):
        written(tmp_path, np.array([2001.5, 2003.5, 2005.5]))
    with pytest.raises(torchbnp.InputError, match="the oldest fish is 5"):
        written(tmp_path, first_age=9)
    for draws, message in ((4, "too few draws"), (10, "has not converged")):
        with pytest.raises(torchbnp.InputError, match=message):
            maturity_fit(small_trawl(), {"draws": draws, "warmup": 0}).export(tmp_path)
    assert not list(tmp_path.iterdir())


@given(st.lists(st.lists(st.floats(0, 1), min_size=5, max_size=5), min_size=1, max_size=6))
def test_each_curve_is_levelled_on_its_own(curves):
    counts = np.array([0, 7, 2, 30, 1])
    expected = [optimize.isotonic_regression(curve, weights=counts + 0.5).x for curve in curves]
    found = never_falling(np.array(curves), counts)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert (np.diff(found) >= 0).all()


def test_a_share_next_to_one_does_not_decide_the_verdict():
    table = pd.DataFrame({"age": [1, 9], "mean": [0.5, 0.9999], "lower": [0.4, 0.9995], "upper": [0.6, 1]})
    table = table.assign(rhat=[1.0, 1.4], ess=500.0, ess_tail=500.0)
    assert Convergence.of({"ogive": with_negligible(table)}).converged
    assert not Convergence.of({"ogive": with_negligible(table.assign(lower=[0.4, 0.99]))}).converged


def test_a_peel_is_the_fit_of_the_earlier_years():
    fish, age = small_trawl(hauls=12), {"age": "years"}
    fit = maturity_fit(fish, covariates=age)
    table = fit.retrospective(2)
    assert table.groupby("peel")["time"].unique().tolist() == [[2012], [2011]]
    earlier = maturity_fit(fish.query("year < 2014"), covariates=age).ogive_matrix().loc[2012]
    np.testing.assert_allclose(table.query("peel == 1")["mean"][:3], earlier[:3], atol=0.02)
    at_two = table.query("age == 2")
    rho = (at_two["mean"].to_numpy() / fit.ogive_matrix().loc[[2012, 2011], 2] - 1).mean()
    np.testing.assert_allclose(at_two["mohns_rho"], rho)
    with pytest.raises(torchbnp.InputError, match="at least 4 periods, and there are 3"):
        fit.retrospective(3)
