"""Time columns take the period that their spacing shows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchbnp
from tests.inputs import bound, case, case_frame
from torchbnp import InputError
from torchbnp.data.reading.settings import Reading
from torchbnp.data.reading.table import Table
from torchbnp.data.reading.times.dates import read_dates

MODELS = [
    torchbnp.TrendModel(time="date", response="length"),
    torchbnp.MarkovSwitchingRegression(time="date", response="length"),
]
LENGTHS = case_frame("weekly_dates")["length"]
every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.kind)


@every_model
@pytest.mark.parametrize("name", ["months_as_numbers", "weekly_dates"])
def test_files(model, name):
    assert len(bound(model, case(name)).data.times) == 36


@every_model
@pytest.mark.parametrize(
    "times",
    [
        *(pd.date_range("2010-01-01", periods=36, freq=step) for step in ("QS", "QE", "BME", "2W", "6MS", "5YS")),
        *(pd.period_range("2010", periods=36, freq=step) for step in ("Q", "M", "W")),
        pd.date_range("2010-12-20", periods=36).strftime("%Y%m%d").astype(int),
        (2010 + np.arange(36) / 12).round(3),
        1800 + 5 * np.arange(36),
    ],
)
def test_even_times_leave_no_gap_but_the_one_they_have(model, times):
    frame = pd.DataFrame({"date": times, "length": LENGTHS}).drop(7)
    for data in (frame, frame.set_index("date")):
        series = bound(model, data).data
        assert series.period.tolist() == frame.index.tolist()


@every_model
def test_a_year_with_its_quarter_is_refused(model):
    frame = pd.DataFrame({"date": [10 * (2001 + k // 4) + 1 + k % 4 for k in range(36)], "length": LENGTHS})
    with pytest.raises(InputError, match="Write the times as dates"):
        bound(model, frame)


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_durations_are_in_periods():
    model = torchbnp.MarkovSwitchingRegression(time="date", response="y")
    frame, short = case_frame("quarterly_dates"), {"warmup": 10, "draws": 20, "thin": 1, "progress": False}
    dated, numbered = (model.fit(each, **short) for each in (frame, frame.assign(date=range(60))))
    assert dated.regime_probabilities()["time"].nunique() == 60
    pd.testing.assert_frame_equal(dated.durations(), numbered.durations())


def dates_of(cells, **reading):
    return read_dates(replace(Table.of(pd.DataFrame({"when": cells})), reading=Reading(**reading)), "when")


LAYOUTS = ["%Y-%m-%d", "%Y/%m/%d 08:30", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%B %d, %Y"]
DAYS = st.dates(pd.Timestamp("1700").date(), pd.Timestamp("2200").date())


@given(st.lists(DAYS, min_size=1, max_size=5), st.sampled_from(LAYOUTS))
def test_any_dates_are_read_rightly_or_called_doubtful(days, layout):
    cells = [day.strftime(layout) for day in days]
    assert dates_of(cells, day_first=layout.startswith("%d")).tolist() == days
    if layout in LAYOUTS[2:5] and all(day.day <= 12 for day in days) and any(day.day != day.month for day in days):
        with pytest.raises(InputError, match=r"set data\.day_first"):
            dates_of(cells)
    else:
        assert dates_of(cells).tolist() == days


PIECES = st.sampled_from([*"0139-/.:, TQmz+", "2010", "0000", "31", "feb", "12:30", "٣", "²", "9" * 20, "\n"])


@given(st.lists(st.lists(PIECES, min_size=1, max_size=7).map("".join), min_size=1, max_size=3))
def test_any_text_gives_dates_in_years_that_it_names_or_a_refusal(cells):
    try:
        dates = dates_of(cells)
    except InputError:
        return
    assert all(day is None or f"{day.year:04}" in cell for day, cell in zip(dates.tolist(), cells, strict=True))


HOURS = pd.date_range("2010-03-27 20:00", periods=36, freq="h")


@every_model
@pytest.mark.parametrize(
    "times",
    [
        HOURS,
        HOURS.strftime("%d/%m/%Y %I:%M %p"),
        HOURS.strftime("%d%b%Y:%H:%M:%S").str.upper(),
        HOURS.tz_localize("UTC").tz_convert("Europe/Oslo"),  # across the start of summer time
        pd.date_range("2010-03-27 20:00", periods=36, freq="6h"),
        pd.date_range("2010-03-27 20:00", periods=36, freq="15min"),
    ],
)
def test_times_of_day_make_periods(model, times):
    frame = pd.DataFrame({"date": times, "length": LENGTHS}).drop(7)
    series = bound(model, frame).data
    assert series.period.tolist() == frame.index.tolist()
    assert series.times[0] == "2010-03-27T20:00"


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_an_hourly_series_is_filtered_forecast_and_stored(tmp_path):
    frame = pd.DataFrame({"date": HOURS, "length": LENGTHS})
    assert len(bound(MODELS[0], frame, where={"date": {"from": "2010-03-28 02:00", "to": "2010-03-28"}}).data) == 22
    MODELS[0].fit(frame, warmup=5, draws=8, thin=1, progress=False).save(tmp_path / "fit.nc")
    assert "2010-03-29T09:00" in torchbnp.load(tmp_path / "fit.nc").forecast(2).to_numpy()[-1]


@every_model
def test_one_day_with_two_times_is_a_duplicate(model):
    days = pd.Series(pd.date_range("2010-03-01 09:00", periods=36))
    days[8] = days[7] + pd.Timedelta(hours=3)
    with pytest.raises(InputError, match="duplicate times: 2010-03-08"):
        bound(model, pd.DataFrame({"date": days, "length": LENGTHS}))
