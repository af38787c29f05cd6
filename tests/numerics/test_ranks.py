import numpy as np
import pandas as pd

from xcalib.numerics.ranks import month_order
from xcalib.numerics.timeline import build_timeline


def timeline(dates, members=1):
    step = (dates - dates[0]).days.values
    return build_timeline(
        dates.year.values, dates.month.values, dates.day_of_year.values / 366, step, members, 0
    )


def test_order_agrees_with_lexsort_for_signs_ties_and_missing_values():
    line = timeline(pd.date_range("2000", periods=900))
    values = np.random.default_rng(0).choice([-np.inf, -2.5, -0.0, 0, 1e-30, 3, np.nan, -np.nan], 900)
    values[::2] = np.random.default_rng(1).normal(size=450).astype(np.float32)
    np.testing.assert_array_equal(
        month_order(values, line), np.lexsort((np.argsort(line.shuffled), values, line.month))
    )


def test_no_lag_reaches_across_a_gap_or_from_one_member_to_the_next():
    line = timeline(pd.DatetimeIndex(["2000-11-29", "2000-11-30", "2000-12-01", "2000-12-03"]), members=2)
    previous = [line.row[c] if c >= 0 else None for c in line.previous[line.column]]
    assert previous == [None, 0, 1, None, None, 4, 5, None]


def test_each_year_is_served_once_and_separate_periods_share_no_window():
    windows = timeline(
        pd.date_range("1950", "1999", freq="YS").append(pd.date_range("2080", "2099", freq="YS"))
    ).windows
    assert [year for *_, first, last in windows for year in range(first, last + 1)] == list(range(70))
    assert windows[-2:, :2].tolist() == [[19, 49], [50, 69]]
