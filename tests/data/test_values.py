"""Dates, plus groups, missing codes and dropped rows, as the models meet them."""

import numpy as np
import pandas as pd
import pytest

import torchbnp
from tests.external import external, needs
from tests.fish import small_survey
from tests.inputs import bound
from tests.runs import run, summary_of, table_of
from torchbnp import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.reading.times.dates import read_dates
from torchbnp.data.structures.covariates import read_factor

FISH = torchbnp.DynamicOrdinalRegression(
    time="year", response="maturity", covariates={"age": "years", "length": "continuous"}
)
TREND = torchbnp.TrendModel(time="when", response="y", forecast=2)
SHORT = "sampler: {chains: 2, warmup: 5, draws: 10, thin: 1}\n"


@pytest.mark.parametrize(
    "cells",
    [
        ["2010-03-04", "2010-03-14T08:30:00Z"],
        ["04/03/2010", "14/3/2010"],
        ["3/4/2010 8:30 PM", "3/14/2010"],
        ["4.3.2010", "14.03.2010"],
        ["4-Mar-2010", "March 14, 2010"],
        pd.to_datetime(["2010-03-04", "2010-03-14"]),
    ],
)
def test_dates(cells):
    assert read_dates(Table.of(pd.DataFrame({"when": cells})), "when").astype(str).tolist() == [
        "2010-03-04",
        "2010-03-14",
    ]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1/2/2010", "1/3/2010"], "day or its month first; set data.day_first"),
        (["14/3/2010", "15/3/2010", "3/16/2010"], "row 2, column 'when': '3/16/2010' is not a date with its day first"),
        (["2010-02-28", "2010-02-30"], "row 1.*is not a date"),
        (["14/3/10", "15/3/10"], "four-digit year"),
    ],
)
def test_doubtful_dates(cells, message):
    with pytest.raises(InputError, match=message):
        bound(TREND, pd.DataFrame({"when": cells, "y": range(len(cells))}))


@pytest.mark.parametrize(
    ("frequency", "first", "ahead"),
    [("D", "2010-01-01", "2010-01-21"), ("ME", "2010-01", "2011-09"), ("YS", 2010, 2030)],
)
def test_a_series_keeps_the_period_of_its_dates(frequency, first, ahead):
    frame = pd.DataFrame({"when": pd.date_range("2010-01-01", periods=20, freq=frequency), "y": np.sin(range(20))})
    series = bound(TREND, frame.drop(5)).data
    assert (len(series.times), series.times[0], series.later(1, 1)[0]) == (20, first, ahead)


def test_a_messy_survey_reads_as_the_clean_one(tmp_path):
    clean = small_survey().astype({"length": float})
    clean.loc[3, "length"] = np.nan
    messy = clean.assign(
        year=[f"{1 + row % 12}/{1 + row % 7}/{year}" for row, year in enumerate(clean["year"])],
        age=[f"{age}" if age < 8 else "8+" for age in clean["age"]],
        length=clean["length"].fillna(-999),
        maturity=clean["maturity"].astype(float),
    )
    messy.rename(columns=str.upper).to_csv(tmp_path / "fish.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    declared = FISH.model_dump() | {"covariates": {"age": {"type": "years", "plus_group": 8}, "length": "continuous"}}
    expected = bound(type(FISH)(**declared), clean).data
    found = bound(FISH, tmp_path / "fish.csv", missing=-999).data
    assert found.columns == expected.columns
    assert found.to_dataset().equals(expected.to_dataset())


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("age", -9, "row 7, column 'age': '-9' looks like a code for a missing value; set data.missing to"),
        ("length", 9999, "looks like a code"),
        ("maturity", -9, "looks like a code"),
        ("year", 20004, "row 7, column 'year': '20004' makes 18,00. periods"),
        ("age", "3+", "give the column 'plus_group: 3'"),
    ],
)
def test_a_doubtful_value_stops_the_run(column, value, message):
    frame = small_survey().astype(object)
    frame.loc[7, column] = value
    with pytest.raises(InputError, match=message):
        bound(FISH, frame)


def test_a_possible_code_warns_and_a_genuine_value_passes():
    frame = small_survey()
    frame.loc[7, ["age", "length"]] = 99, 9999
    assert any("'age' has 99, which is fitted" in text for text in bound(FISH, frame, genuine="length").source.warnings)


def test_dropped_rows_are_counted_and_labels_stay_text(tmp_path):
    frame = pd.DataFrame(
        {"who": [f"=<i>{n // 4}$_$" for n in range(60)], "x": np.sin(range(60)), "y": np.cos(range(60))}
    )
    frame.loc[[2, 3], "x"], frame.loc[[3, 9, 10, 11], "y"] = np.nan, np.nan
    frame.rename(columns={"x": "../<b>x"}).to_csv(tmp_path / "rows.csv", index=False)
    model = "model: {kind: mixed, response: y, subject: who, fixed: '`../<b>x`'}\n"
    (tmp_path / "a.yaml").write_text("data: rows.csv\n" + model + SHORT)
    out = tmp_path / "run"
    assert run(tmp_path / "a.yaml", "--out", out) == 0
    data, report = summary_of(out)["data"], (out / "report.html").read_text()
    assert (data["rows_read"], data["rows_used"]) == (60, 55)
    assert data["rows_dropped"] == {"no value in column '../<b>x'": 2, "no value in column 'y'": 3}
    assert "3 left out: no value in column" in report
    assert "<b>x" not in report
    assert table_of(out, "subject_effects")["subject"].str.startswith("'=<i>").all()


@needs("as_saved")
def test_real_files(tmp_path):
    folder, settings = external("as_saved"), FISH.model_dump() | {"time": "date", "response": "stage"}
    with pytest.raises(InputError, match=r"column 'stage': '8' is not one of the codes"):
        bound(type(FISH)(**settings | {"levels": range(1, 8)}), folder / "YERockfish.csv")
    assert bound(type(FISH)(**settings), folder / "YERockfish.csv", missing={"stage": 8}).data.times[0] == 2000
    records = bound(torchbnp.Mixture(columns=["ozone", "solar.r"]), folder / "airquality.tab").records
    assert np.isnan(records.recorded).sum(0).tolist() == [37, 7]

    regimes = "regimes: {winter: {periods: [[2010-01, 2010-03-15]]}, other: {periods: rest}}"
    model = f"model: {{kind: markov_switching, time: date, response: ndead, covariates: temp, {regimes}}}\n"
    (tmp_path / "a.yaml").write_text(model + SHORT)
    assert run(tmp_path / "a.yaml", "--data", folder / "traffic_semicolon.csv", "--out", tmp_path / "run") == 0
    assert table_of(tmp_path / "run", "forecast")["time"].tolist() == ["2011-01-01"]
    assert torchbnp.load(tmp_path / "run").forecast(2)["time"].tolist() == ["2011-01-01", "2011-01-02"]


def test_copied_rows_draw_a_warning():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["x", "y"])
    model = torchbnp.Mixture(columns=["x", "y"])
    assert bound(model, frame).source.warnings == []
    assert "90% of the rows repeat" in bound(model, pd.concat([frame] * 10)).source.warnings[0]


def test_identifiers_that_python_would_read_as_equal_numbers_stay_apart():
    names = ["11", "1_1", "2000", "2e3", "12345678901234567", "12345678901234568", "inf", "infinity"]
    assert len(read_factor(Table.of(pd.DataFrame({"who": [*names, "11.0"]})), "who").categories) == len(names)
