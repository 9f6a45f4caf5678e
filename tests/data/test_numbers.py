"""Numbers as people write and record them."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchbnp
from tests.inputs import bound, case, case_frame
from torchbnp import InputError
from torchbnp.data.reading.cells.numerals import parse_numbers
from torchbnp.data.structures.ties import rounding_step


def parsed(text, mark):
    return parse_numbers(pd.Series([text], dtype="string"), mark)[0]


@given(st.floats(-1e12, 1e12), st.integers(0, 6), st.sampled_from([".,", ",.", ", ", ".'", ",\u00a0"]))
def test_any_number_is_read_as_written(value, places, marks):
    text = f"{value:,.{places}f}".translate(str.maketrans(".,", marks))
    assert parsed(text, marks[0]) == float(f"{value:.{places}f}")
    assert parsed(repr(value).replace(".", marks[0]), marks[0]) == value


@given(st.lists(st.sampled_from([*"019.,-+eE _x٣²\n", "000", "inf", "nan"]), max_size=7).map("".join))
def test_any_text_is_no_number_or_the_one_that_python_reads(text):
    value = parsed(text, ".")
    assert math.isnan(value) or (text.isascii() and value == float(text.replace(",", "").replace(" ", "")))


def test_full_width_digits():
    assert parsed("\uff0d\uff12\uff16\uff0e\uff15", ".") == -26.5


def test_dotted_thousands_stop_until_the_mark_is_given():
    model = torchbnp.Mixture(columns=["length", "weight"])
    with pytest.raises(InputError, match=r"data\.decimal"):
        bound(model, case("dotted_thousands"))
    weights = bound(torchbnp.Mixture(columns=["weight"]), case("dotted_thousands"), decimal=",").records.recorded
    assert 1687 in weights


@pytest.mark.parametrize("written", ["<0.5", "< 0.5", "<LOD", "ND"])
def test_cells_below_a_limit_are_censored(written):
    model = torchbnp.Mixture(columns={"length": {"type": "continuous", "left_censored": 0.5}})
    frame = case_frame("below_detection_limit").replace("<0.5", written)
    lower, upper = bound(model, frame).records.intervals()
    assert np.isinf(lower[:, 0]).sum() == 3
    assert np.array_equal(np.isinf(lower[:, 0]), frame["length"] == written)
    assert np.isfinite(upper).all()
    with pytest.raises(InputError, match="is not a finite number" if written == "ND" else "left_censored"):
        bound(torchbnp.Mixture(columns=["length"]), frame)


def test_heaped_whole_numbers_are_rounded():
    problem = bound(torchbnp.Mixture(columns=["y"]), case("ties_on_grid"))
    assert "rounded to the nearest 1;" in problem.source.warnings[0]


@pytest.mark.parametrize("rows", [30, 1000, 20_000])
def test_finely_recorded_values_are_exact(rows):
    assert rounding_step(np.random.default_rng(0).normal(size=rows).round(3), None) is None
