"""Typed files keep their meaning, and a layout reads as its clean table would. The files are made up."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import torchbnp
from tests.inputs import CASES, bound, case, case_frame
from torchbnp.data.reading.reader import read_table
from torchbnp.data.reading.settings import Reading
from torchbnp.modelling.reading import table_for


def read(path, columns, **reading):
    """The rows as a mixture takes them, and the warnings."""
    problem = bound(torchbnp.Mixture(columns=columns), CASES / path, **reading)
    records = problem.records
    frame = pd.DataFrame(records.recorded, columns=[column.name for column in records.columns])
    for column in records.columns:
        if column.labels:
            frame[column.name] = frame[column.name].map(dict(enumerate(column.labels)))
    return frame, " ".join(table_for(problem.model, CASES / path, Reading(**reading)).findings.warnings)


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("footnotes_as_rows.xlsx", "Measured in spring"),
        ("second_table_below.xlsx", "Means by site"),
        ("units_row.xlsx", "cm kg"),
        ("long_preamble.csv", ""),
        ("merged_cells.xlsx", ""),
        ("savetxt_header.txt", ""),
        ("two_row_header.xlsx", ""),
    ],
)
def test_a_layout_gives_the_clean_table(name, warning):
    frame, said = read(name, ["x", "y"])
    assert frame.count().tolist() == [48, 48]
    assert frame.agg(["min", "max"]).to_numpy().T.tolist() == [[4.58, 14.24], [38.75, 56.12]]
    assert warning in said if warning else not said


@pytest.mark.parametrize(
    ("name", "columns", "rows", "known"),
    [
        ("header_rows_as_data.csv", {"a": "nominal", "b": "nominal"}, 48, 48),
        ("one_column_decimal_comma.csv", ["y"], 48, 48),
        ("r_classes.rds", ["x", "y"], 48, 44),
        ("r_scaled_column.rds", ["x", "y"], 48, 48),
        ("r_workspace.RData", ["x", "y"], 48, 48),
        ("r_write_table_subset.txt", ["x", "y"], 38, 38),
        ("uncached_formulas.xlsx", ["x", "y"], 48, 36),
    ],
)
def test_every_row_is_read_and_no_other(name, columns, rows, known):
    frame, _ = read(name, columns)
    assert (len(frame), len(frame.dropna())) == (rows, known)


def test_a_merged_cell_fills_its_rows():
    frame, _ = read("merged_cells.xlsx", {"site": "nominal", "x": "continuous"})
    assert frame["site"].value_counts().tolist() == [16, 16, 16]


def test_formulas_without_values_are_reported():
    assert "12 cell(s)" in read("uncached_formulas.xlsx", ["x", "y"])[1]


def test_single_precision_meets_the_numbers_that_the_user_types():
    frame, _ = read("float32_limits.dta", ["m", "x"], where={"dose": {"from": 0.1, "to": 0.3}}, missing=[99.9])
    assert (len(frame), frame["m"].isna().sum()) == (36, 4)


def test_single_precision_is_rounded_to_the_step_that_was_typed(tmp_path):
    lengths = np.random.default_rng(0).normal(6, 0.8, 150).round(1)
    pd.DataFrame({"length": lengths.astype("float32")}).to_stata(tmp_path / "single.dta")
    (column,) = bound(torchbnp.Mixture(columns=["length"]), tmp_path / "single.dta").records.columns
    assert column.declared.resolution == 0.1


@pytest.mark.parametrize("missing", [[8, 9], ["Don't know", "Refusal"]])
def test_missing_values_are_named_by_code_or_by_label(missing):
    frame, _ = read("labelled_missing_codes.dta", {"q": "ordinal", "y": "continuous"}, missing=missing)
    assert (frame["q"].nunique(), frame["q"].isna().sum()) == (5, 12)


def test_long_whole_numbers_stay_distinct_beside_a_null():
    assert read_table(CASES / "parquet_long_ids.parquet", ["id"]).frame["id"].nunique() == 12


@pytest.mark.parametrize(
    ("name", "last"),
    [("sas_date9.csv", "2010-11-29"), ("spss_month_format.sav", "2013-12"), ("stata_dates_as_numbers.dta", "2013-12")],
)
def test_a_date_format_is_honoured(name, last):
    model = torchbnp.TrendModel(time="t", response="y")
    fit = model.fit(CASES / name, chains=2, warmup=2, draws=4, thin=1, seed=1, progress=False)
    periods = fit.posterior[fit.posterior["trend"].dims[-1]].to_numpy()
    assert len(periods) == 48
    assert str(periods[-1]).startswith(last)


def test_labels_that_differ_in_case_are_merged_aloud_or_kept_apart():
    columns = {"height": "continuous", "genotype": "nominal"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = torchbnp.Mixture(columns=["height"], group="genotype")
        model.fit(case("labels_differ_by_case"), chains=2, warmup=2, draws=4, seed=1, progress=False)
    assert any("match_case" in str(each.message) for each in caught)
    assert set(read("labels_differ_by_case.csv", columns, match_case=True)[0]["genotype"]) == {"AA", "Aa", "aa", "wild"}
    declared = columns | {"genotype": {"type": "nominal", "levels": ["AA", "Aa", "aa", "wild"]}}
    counts = read("labels_differ_by_case.csv", declared)[0]["genotype"].value_counts()
    assert counts.to_dict() == case_frame("labels_differ_by_case")["genotype"].value_counts().to_dict()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("suffix", ["dta", "parquet", "feather", "xlsx", "sav", "xpt", "rds", "rda"])
def test_a_typed_file_gives_what_its_csv_gives(tmp_path, suffix, seed):
    rng = np.random.default_rng(seed)
    dose, y = rng.choice([0.1, 0.2, 0.3, 0.7], 60), np.where(rng.random(60) < 0.1, 99.9, rng.normal(size=60).round(2))
    table = pd.DataFrame({"dose": dose, "y": y, "site": rng.choice(["east", "north", "south"], 60)})
    table.to_csv(tmp_path / "clean.csv", index=False)
    typed, path = table.astype({"dose": "float32", "y": "float32", "site": "category"}), tmp_path / f"typed.{suffix}"
    writers = {
        "dta": lambda: typed.to_stata(path, write_index=False),
        "parquet": lambda: typed.to_parquet(path),
        "feather": lambda: typed.to_feather(path),
        "xlsx": lambda: table.to_excel(path, index=False),
        "sav": lambda: pyreadstat.write_sav(table, path),
        "xpt": lambda: pyreadstat.write_xport(table, path),
        "rds": lambda: rdata.write_rds(path, table.astype({"site": "category"})),
        "rda": lambda: rdata.write_rda(path, {"table": table.astype({"site": "category"})}),
    }
    writers[suffix]()
    reading = {"missing": [99.9], "where": {"dose": {"from": 0.1, "to": 0.3}, "site": ["east", "south"]}}
    clean, found = (
        read(each, {"y": "continuous", "site": "nominal"}, **reading)[0] for each in (tmp_path / "clean.csv", path)
    )
    pd.testing.assert_frame_equal(found, clean)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("by_code", [True, False], ids=["codes", "labels"])
@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_labelled_file_gives_what_its_csv_gives_by_codes_or_by_labels(tmp_path, suffix, by_code, seed):
    rng = np.random.default_rng(seed)
    labels = {"view": {1: "against", 2: "unsure", 3: "for", 9: "refused"}, "area": {10: "town", 20: "farm", 30: "sea"}}
    coded = pd.DataFrame({name: rng.choice(list(own), 80) for name, own in labels.items()})
    coded["y"] = rng.normal(size=80).round(3)
    coded.assign(**{name: coded[name].map(own) for name, own in labels.items()}).to_csv(tmp_path / "clean.csv")
    path = tmp_path / f"labelled.{suffix}"
    getattr(pyreadstat, f"write_{suffix}")(coded, path, variable_value_labels=labels)

    def rows(file, view, area):
        levels = {"not for": [view[1], view[2]], "in favour": [view[3]]}
        columns = {"y": "continuous", "view": {"type": "ordinal", "levels": levels}}
        return read(file, columns, missing={"view": [view[9]]}, where={"area": [area[10], area[30]]})[0]

    codes = {name: {code: code for code in own} for name, own in labels.items()}
    pd.testing.assert_frame_equal(rows(path, **codes if by_code else labels), rows(tmp_path / "clean.csv", **labels))


@pytest.mark.parametrize("layout", ["({})", "{}-"])
def test_an_accountants_negative_number_is_read(tmp_path, layout):
    values = np.random.default_rng(0).normal(size=30).round(4)
    cells = [layout.format(-value) if value < 0 else str(value) for value in values]
    pd.DataFrame({"site": "a", "y": cells}).to_csv(tmp_path / "ledger.csv", index=False)
    np.testing.assert_array_equal(read(tmp_path / "ledger.csv", ["y"])[0]["y"], values)


def test_a_workbooks_number_is_shown_as_it_was_typed(tmp_path):
    y = np.random.default_rng(0).normal(size=30).round(3)
    pd.DataFrame({"plot": [1.101, 1.102, 2.101] * 10, "y": y}).to_excel(tmp_path / "plots.xlsx", index=False)
    frame, _ = read(tmp_path / "plots.xlsx", {"plot": "nominal", "y": "continuous"})
    assert {str(label) for label in frame["plot"]} == {"1.101", "1.102", "2.101"}
    np.testing.assert_array_equal(frame["y"], y)


def test_a_repeated_header_and_a_comment_are_not_rows(tmp_path):
    rows = [f"{i / 7:.3f},{i * i / 11:.3f}" for i in range(20)]
    (tmp_path / "joined.csv").write_text("\n".join(["x,y", *rows[:9], "# the second file", "x,y", *rows[9:]]))
    frame, said = read(tmp_path / "joined.csv", ["x", "y"])
    assert frame.count().tolist() == [20, 20]
    assert "repeat the header" in said


def test_names_that_differ_in_case_are_two_columns(tmp_path):
    pd.DataFrame({"x": np.arange(20) / 7, "X": np.arange(20) / 3}).to_csv(tmp_path / "two.csv", index=False)
    assert read(tmp_path / "two.csv", ["X"])[0]["X"].max() == pytest.approx(19 / 3)
