"""The kinds of data and arguments that people pass from Python."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest

import torchbnp
from tests.inputs import bound

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["x", "y"])
TABLES = {
    "array": FRAME.to_numpy(),
    "polars": polars.from_pandas(FRAME),
    "lazy": polars.from_pandas(FRAME).lazy(),
    "arrow": pyarrow.table(FRAME),
    "lists": FRAME.to_dict("list"),
}
RATED = FRAME.assign(rating=[3.0, 1.0, 2.0] * 10)
LABELS = {"rating": {1: "poor", 2: "fair", 3: "good", 9: "refused"}}


@pytest.mark.parametrize("data", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("columns", [None, FRAME.columns], ids=["all", "named"])
def test_any_table_gives_the_same_rows(data, columns):
    model = torchbnp.Mixture() if columns is None else torchbnp.Mixture(columns=columns)
    assert np.array_equal(bound(model, data).records.recorded, FRAME)


@pytest.mark.parametrize("data", [FRAME["y"], FRAME["y"].to_numpy(), polars.Series("y", FRAME["y"])], ids=type)
def test_one_column(data):
    assert np.array_equal(bound(torchbnp.Mixture(), data).records.recorded, FRAME[["y"]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: torchbnp.Mixture(["x"]), "columns="),
        (lambda: torchbnp.Mixture(colums=["x"]), "did you mean 'columns'"),
        (lambda: torchbnp.TrendModel(time="x", respons="y"), "did you mean 'response'"),
        (lambda: torchbnp.Mixture().fit(3), "got int"),
        (lambda: torchbnp.Mixture().fit(np.zeros((2, 2, 2))), "not a table"),
    ],
)
def test_a_mistaken_argument_gets_one_line(call, words):
    with pytest.raises(torchbnp.InputError, match=words) as caught:
        call()
    assert "\n" not in str(caught.value)


def write_spss(path):
    refused = RATED.assign(rating=[9.0, *RATED["rating"][1:]])
    pyreadstat.write_sav(refused, path, variable_value_labels=LABELS, missing_ranges={"rating": [9.0]})


def write_stata(path):
    refused = RATED.assign(rating=["a", *RATED["rating"][1:].astype(int)])
    pyreadstat.write_dta(refused, path, variable_value_labels=LABELS, missing_user_values={"rating": ["a"]})


@pytest.mark.parametrize(("suffix", "write"), [("sav", write_spss), ("dta", write_stata)])
def test_value_labels_name_the_levels_and_declared_codes_are_missing(suffix, write, tmp_path):
    write(path := tmp_path / f"survey.{suffix}")
    model = torchbnp.Mixture(columns={"x": "continuous", "rating": "ordinal"})
    records = bound(model, path).records
    assert list(records.columns[1].declared.levels) == ["poor", "fair", "good"]
    assert np.array_equal(records.recorded[:, 1], [np.nan, *RATED["rating"][1:] - 1], equal_nan=True)
    assert list(bound(model, path, value_labels=False).records.columns[1].declared.levels) == [1, 2, 3]


WRITERS = {"xpt": pyreadstat.write_xport, "feather": pd.DataFrame.to_feather, "sav": pyreadstat.write_sav}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_is_read_whole_or_refused_when_cut_short(suffix, tmp_path):
    WRITERS[suffix](FRAME, path := tmp_path / f"rows.{suffix}")
    assert bound(torchbnp.Mixture(), path).records.recorded == pytest.approx(FRAME.to_numpy())
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(torchbnp.InputError, match=r"rows\."):
        bound(torchbnp.Mixture(), path)
