"""Data that break other samplers either fit, with finite results and figures, or get a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

import torchbnp
from tests.fish import COVARIATES, short_fit, small_survey

FRAME = small_survey()
RNG = np.random.default_rng(0)


def changed(column, value, rows=0):
    frame = FRAME.astype({column: object})
    frame.loc[rows, column] = value
    return frame


FITS = {
    "unused levels": (FRAME, {"levels": [0, 1, 2, 3, 4]}),
    "a year with one level": (changed("maturity", 1, FRAME["year"] == 2000), {}),
    "a year with one fish": (changed("year", 2004), {}),
    "one year": (FRAME.assign(year=2000), {"forecast": 1}),
    "an outlier 1,000 sd away": (changed("length", 80_000), {}),
    "heavy ties": (FRAME.assign(length=FRAME["length"].round(-2)), {}),
    "fewer rows than columns": (FRAME.drop_duplicates("maturity")[:2], {"levels": [1, 2, 3]}),
    "missing cells": (FRAME.mask((RNG.random(FRAME.shape) < 0.2) & (FRAME.columns != "year")), {}),
    "age 0 and a plus group": (changed("age", 0), {"covariates": {"age": {"type": "years", "plus_group": 8}}}),
    "binary response, common atoms": (FRAME, {"levels": {"immature": 1, "mature": [2, 3]}, "atoms": "common"}),
    "ordinal covariate": (FRAME.assign(big=FRAME["length"] > 330), {"covariates": {"big": "ordinal", "age": "years"}}),
    "no covariates": (FRAME, {"covariates": {}}),
}


@pytest.mark.parametrize("case", FITS)
def test_it_fits(case):
    frame, settings = FITS[case]
    fit, _ = short_fit(frame, {"warmup": 20, "draws": 10}, **settings)
    results = fit.results(0.9)
    assert np.isfinite(results.metrics["lpml"])
    assert np.isfinite(fit.sample_stats["lp"]).all()
    for name, table in results.tables.items():
        if name == "thresholds":
            assert (np.isfinite(table["mean"]) == (table["status"] == "estimated")).all()
            assert (np.isfinite(table["limit"]) != (table["lower"] <= table["upper"])).all()
        else:
            known = table.drop(columns="time") if name == "ogive_matrix" else table[["mean", "lower", "upper"]]
            assert np.isfinite(known.to_numpy(float)).all(), name
    assert all(len(exhibit.table) for exhibit in fit.exhibits(results.tables, results.metrics, 0.9))
    assert all(chart.draw().axes for chart in fit.charts(results.tables, 0.9))


def test_a_year_with_one_fish_has_wider_bands():
    shares = short_fit(changed("year", 2004))[0].level_shares()
    width = (shares["upper"] - shares["lower"]).groupby(shares["time"]).mean()
    assert width[2004] > 1.5 * width[2002]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (changed("length", 80_000), "'length' has 1 value.* far from the rest"),
        (FITS["heavy ties"][0], "'length' is heavily tied.* nearest 100"),
        (changed("year", None), r"1 row\(s\) were left out: no value in column 'year'"),
    ],
)
def test_what_was_done_to_the_data_is_said(frame, message):
    assert pd.Series([short_fit(frame, {"warmup": 0, "draws": 1})[1]]).str.contains(message).item()


def test_six_groups_with_three_components_ask_for_more():
    frame = FRAME.assign(length=100 * (FRAME.index % 6) + RNG.standard_normal(len(FRAME)))
    fit, warned = short_fit(frame, truncation=3)
    assert "Raise model.truncation" in warned
    np.testing.assert_allclose(np.exp(fit.posterior["log_weights"]).sum("component"), 1)
    assert "truncation" not in short_fit(FRAME, truncation=None)[1]


@pytest.mark.parametrize(
    ("frame", "settings", "message"),
    [
        (FRAME.assign(length=300), {}, "'length' is 300 in every row"),
        (FRAME.assign(length=None), {}, "'length' has no values"),
        (FRAME.assign(cm=FRAME["length"] / 10), {"covariates": COVARIATES | {"cm": "continuous"}}, "'length' and 'cm'"),
        (FRAME.rename(columns={"length": "lenght"}), {}, "no column 'length'; did you mean 'lenght'"),
        (FRAME[:0], {}, "no rows"),
        (changed("age", -9, 5), {}, "row 5, column 'age': '-9' looks like a code"),
        (changed("age", 3.5), {}, "declare exact ages 'continuous'"),
        (changed("length", np.inf), {}, "not a finite number"),
        (changed("maturity", 8), {"levels": [1, 2, 3]}, "'8' is not one of the codes 1, 2, 3"),
        (changed("maturity", "ripe"), {}, "list its 'levels' in order"),
        (changed("year", 20004), {}, "'20004' makes 18,006 periods"),
        (changed("year", 2000.5), {}, "set 'time_step'"),
        (FRAME, {"thresholds_from": {"age": 500}}, "beyond the data"),
        (FRAME, {"checks": [{"where": {"maturity": 9}}]}, "no value of column 'maturity'"),
    ],
)
def test_it_is_refused(frame, settings, message):
    with pytest.raises(torchbnp.InputError, match=message):
        short_fit(frame, **settings)
