"""Exports as they come: filters, counts, and columns put together from different sources."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchbnp
from tests.fish import fish_model, small_survey
from torchbnp import InputError
from torchbnp.data.reading.settings import Reading
from torchbnp.data.structures.mixed_scales import has_two_code_scales, unit_warnings
from torchbnp.modelling.reading import table_for

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHORT = {"chains": 2, "warmup": 2, "draws": 8, "thin": 1, "progress": False}
EXPORT = pd.DataFrame(
    {
        "Sex": ["F", " f", "M", None, "F", "F"],
        "Quarter": ["1", "1.0", "1", "4", "2", "4"],
        "Year": [1995, 1996, 2000, 2000, 2010, np.nan],
        "Day": ["1995-03-01", "1996-01-31", "2000-02-29", "2000-03-01", "2010-12-31", None],
        "x": np.arange(6.0),
    }
)


def kept(where):
    return table_for(torchbnp.Mixture(columns=["x"]), EXPORT, Reading(where=where))


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ({"sex": "F"}, [0, 1, 4, 5]),
        ({"Quarter": 1}, [0, 1, 2]),
        ({"Quarter": [2, 4]}, [3, 4, 5]),
        ({"Quarter": np.array([2])}, [4]),
        ({"Year": {"from": 1996, "to": 2010}}, [1, 2, 3, 4]),
        ({"Year": {"to": 1996}}, [0, 1]),
        ({"Day": {"from": "1996-01-31", "to": "2000-02"}}, [1, 2]),
        ({"Day": {"from": 2000, "to": 2010}}, [2, 3, 4]),
    ],
)
def test_a_filter_keeps_its_rows(where, rows):
    assert kept(where).position.tolist() == rows


def test_each_filter_counts_what_it_left_out():
    table = kept({"Sex": "F", "Quarter": [1, 3], "Year": {"from": 1996}})
    assert table.findings.filtered == {"Sex is F": 2, "Quarter is 1 or 3": 2, "Year is at least 1996": 1}
    merged, unmatched = table.findings.warnings
    assert "count as one: 'F' and 'f'" in merged
    assert unmatched == "data.where lists 3 for column 'Quarter', which no row has."


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ({"Sex": "female"}, "keeps no row.*Sex is female. That column has F, M, f"),
        ({"Sex": "M", "Quarter": 4}, "earlier filters leave.*Quarter is 4"),
        ({"Year": {"from": 2010, "to": 1996}}, "keeps no row"),
        ({"Yaer": 2000}, "no column 'Yaer'"),
        ({"Year": {"min": 2000}}, "a range takes 'from', 'to' or both"),
        ({"Year": {"from": "soon"}}, "should be a number"),
        ({"Sex": {"from": 1}}, "is not a finite number"),
        ({"Sex": []}, "the list is empty"),
        ({"Sex": None}, "should be a value"),
    ],
)
def test_a_bad_filter_stops_with_its_cause(where, cause):
    with pytest.raises(InputError, match=cause):
        kept(where)


def counted_models(**count):
    return {
        "dynamic_ordinal": fish_model(**count),
        "mixture": torchbnp.Mixture(columns={"age": "years", "length": "continuous"}, **count),
        "mean_constrained": torchbnp.MeanConstrainedMixture(columns=["length"], mean={"length": 330}, **count),
        "probit": torchbnp.ProbitRegression(outcomes=["maturity"], formula="length", **count),
    }


@pytest.mark.parametrize("kind", counted_models())
def test_counts_give_what_one_row_each_gives(kind):
    frame = small_survey(90).assign(n=np.arange(90) % 3)
    fit = counted_models(count="n")[kind].fit(frame, **SHORT)
    expanded = counted_models()[kind].fit(frame.loc[frame.index.repeat(frame["n"])], **SHORT)
    xr.testing.assert_equal(*(each.posterior.drop_vars("row", errors="ignore") for each in (fit, expanded)))
    assert fit.problem.source.observations == 90
    assert set(fit.pointwise()["row"]) == set(np.flatnonzero(frame["n"]))
    assert fit.results(0.9).metrics["lpml"] == pytest.approx(expanded.criteria()["lpml"], rel=1e-3)


@pytest.mark.parametrize("kind", counted_models())
@pytest.mark.parametrize("count", [-1, 1.5, np.nan])
def test_a_bad_count_stops_at_its_row(kind, count):
    frame = small_survey(30).assign(n=1.0)
    frame.loc[7, "n"] = count
    with pytest.raises(InputError, match=r"row 7, column 'n'.*is not a count"):
        counted_models(count="n")[kind].fit(frame, **SHORT)


def test_rows_keep_their_numbers_in_the_whole_table():
    frame = small_survey(90)
    fit = fish_model().fit(frame, where={"year": [1999, 2002]}, **SHORT)
    assert fit.pointwise()["row"].tolist() == np.flatnonzero(frame["year"] != 2000).tolist()


@pytest.mark.parametrize(
    "codes", [[1, 2, 3, 4, 61, 62, 63, 64], [1, 2, 3, 11, 12], [1, 2, 4, 62], [1, 2, 21, 22, 61, 62]]
)
def test_two_scales_of_codes_are_told(codes):
    assert has_two_code_scales(codes)


@pytest.mark.parametrize("codes", [[1, 2, 3], [0, 100], [10, 20, 30], [0, 1, 2, 5, 10, 20, 50], [0, 1, 2, 3, 7, 8]])
def test_one_scale_of_codes_passes(codes):
    assert not has_two_code_scales(codes)


@pytest.mark.parametrize(("ratio", "share"), [(10, 0.3), (10, 0.02), (10, 0.9), (1000, 0.5)])
def test_mixed_units_are_told(ratio, share):
    rng = np.random.default_rng(0)
    lengths = rng.gamma(12, 2.5, 1000).round() * np.where(rng.random(1000) < share, ratio, 1)
    assert f"about {'ten' if ratio == 10 else ratio} times apart" in unit_warnings("length", lengths)[0]


def test_skewed_or_tied_values_are_not_taken_for_mixed_units():
    rng = np.random.default_rng(0)
    for size in (30, 100, 3000):
        samples = [rng.lognormal(0, 2, size), rng.exponential(1, size), rng.poisson(3, size), rng.geometric(0.2, size)]
        assert [unit_warnings("x", values.astype(float)) for values in samples] == [[]] * 4
