import numpy as np
import pytest
import xarray as xr

from xcalib.data.calendars import read_times
from xcalib.errors import InputError


def stamps(start, periods, freq="D", **calendar):
    return xr.date_range(start, periods=periods, freq=freq, **calendar).values


@pytest.mark.parametrize(("calendar", "days"), [("360_day", 360), ("noleap", 365), ("standard", 366)])
def test_position_follows_the_calendar_past_2262(calendar, days):
    axis = read_times(stamps("2296-01-01", days + 1, calendar=calendar, use_cftime=True), "sim").axis
    np.testing.assert_allclose(
        axis.position, np.r_[(np.arange(days) + 0.5) / days, axis.position[0]], atol=1e-5
    )
    assert (axis.year[-2:] == [2296, 2297]).all() and axis.month[-2] == 12
    assert (np.diff(axis.step) == 1).all() and axis.frequency == "day"


def test_noon_midnight_numpy_and_cftime_agree():
    midnight = read_times(stamps("1967-12-20", 500), "sim").axis
    noon = read_times(stamps("1967-12-20 12:00", 500, use_cftime=True), "sim").axis
    for name in ("year", "month", "position", "step"):
        np.testing.assert_array_equal(getattr(noon, name), getattr(midnight, name))


def test_a_dropped_leap_day_is_a_gap():
    axis = read_times(np.delete(stamps("2000-02-27", 5), 2), "sim").axis
    assert np.diff(axis.step).tolist() == [1, 2, 1]
    assert axis.take(axis.month == 3).step.tolist() == axis.step[2:].tolist()


@pytest.mark.parametrize(
    ("freq", "name"),
    [("30min", "30min"), ("6h", "6h"), ("5D", "5day"), ("ME", "month"), ("QS", "3month"), ("YS", "year")],
)
def test_frequencies(freq, name):
    axis = read_times(stamps("2000-01-01", 30, freq), "sim").axis
    assert axis.frequency == name and (np.diff(axis.step) == 1).all()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([("2000-01-01", 5), ("2000-01-05", 5)], "repeated times, such as 2000-01-05"),
        ([("2000-01-01", 100), ("2001-01-01", 12, "MS")], "mixed frequencies.*monthly"),
        ([("2000-01-01", 100), ("2001-01-01", 12, "h")], "mixed frequencies"),
        ([("2000-01-01", 20), ("2001-01-01", 99, "h")], "mixed frequencies.*daily"),
        ([("2000-01-01", 0)], "no time steps"),
    ],
)
def test_refusals(parts, message):
    with pytest.raises(InputError, match=message):
        read_times(np.concatenate([stamps(*part) for part in parts]), "ref")


def test_means_stamped_at_the_end_of_their_month():
    timing = read_times(stamps("2001-02-01", 12, "MS"), "sim", stamps("2001-01-01", 2, "MS"))
    assert timing.axis.month.tolist() == list(range(1, 13))
    assert timing.step_days[:2].tolist() == [31, 28]


@pytest.mark.parametrize("use_cftime", [False, True])
def test_dates_are_named_by_the_step_that_they_stand_for(use_cftime):
    days = stamps("2000-02-29", 2, use_cftime=use_cftime)
    assert read_times(days, "sim").dates.tolist() == [200002290000, 200003010000]
    ended = read_times(days, "sim", stamps("2000-02-28", 2, use_cftime=use_cftime))
    assert ended.dates.tolist() == [200002280000, 200002290000]
    early = stamps("2000-12-31 23:29:59.9", 2, "30min", use_cftime=use_cftime)
    assert read_times(early, "sim").dates.tolist() == [200012312330, 200101010000]
    assert read_times(stamps("2000-01-01", 2, "ME"), "sim").dates.tolist() == [200001000000, 200002000000]
