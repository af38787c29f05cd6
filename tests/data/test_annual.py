import numpy as np
import pytest
import xarray as xr

from xcalib import InputError
from xcalib.data.annual import annual, with_dates
from xcalib.data.field import read_field


def series(name, units, freq="D", calendar="standard", **attrs):
    time = xr.date_range(
        "1999-01-01", "2002-12-30" if calendar == "360_day" else "2002-12-31T23", freq=freq, calendar=calendar
    )
    values = np.random.default_rng(0).uniform(1, 2, (len(time), 2))
    coords = {"time": time, "lat": ("site", [1.0, 2.0]), "lon": ("site", [0.0, 0.0])}
    return xr.DataArray(values, coords, ("time", "site"), name, {"units": units, **attrs})


def by_year(array, **rule):
    return annual(read_field(array, role="the data"), 0, **rule)


@pytest.mark.parametrize(
    ("name", "units", "freq", "calendar", "size", "amount", "factor"),
    [
        ("pr", "mm/day", "D", "standard", 1, "mm", 1),
        ("pr", "kg m-2 s-1", "D", "noleap", 1e-5, "kg m-2", 86400),
        ("pr", "m d-1", "D", "360_day", 1e-3, "m", 1),
        ("pr", "cm", "MS", "standard", 1, "cm", 1),
        ("pr", "mm/month", "MS", "standard", 50, "mm", 1),
        ("pr", "mm h-1", "6h", "standard", 1, "mm", 6),
        ("runoff", "m3 s-1", "D", "standard", 1, "m3", 86400),
        ("burnt", "km2/month", "MS", "standard", 1, "km2", 1),
        ("frosts", "1", "MS", "standard", 1, "1", 1),
    ],
)
def test_a_total_is_an_amount_in_the_stated_unit(name, units, freq, calendar, size, amount, factor):
    array = series(name, units, freq, calendar, **({} if name == "pr" else {"cell_methods": "time: sum"}))
    array = array.copy(data=size * array.values)
    result = by_year(array.isel(time=slice(None, None, -1)))
    assert (result.units, result.statistic, list(result.years)) == (amount, "total", [1999, 2000, 2001, 2002])
    np.testing.assert_allclose(result.values[0], factor * array.groupby("time.year").sum(), rtol=1e-6)


def test_a_mean_weighs_months_by_their_days_and_keeps_its_unit():
    array = series("tas", "degF", "MS")
    days = array.time.dt.days_in_month
    result = by_year(array)
    assert (result.units, result.statistic) == ("degF", "mean")
    expected = (array * days).groupby("time.year").sum() / days.groupby("time.year").sum()
    np.testing.assert_allclose(result.values[0], expected, atol=1e-5)


def test_a_lost_winter_month_does_not_warm_the_year_and_two_lose_it():
    array = series("tas", "degC", "MS", "noleap")
    array[:] = -10 * np.cos(2 * np.pi * (array.time.dt.month.values[:, None] - 1) / 12)
    whole = by_year(array).values
    array[12, 0] = array[24:26, 1] = np.nan
    whole[0, 2, 1] = np.nan
    np.testing.assert_allclose(by_year(array).values, whole, atol=1e-6)
    assert np.isnan(by_year(array, completeness=1).values[0, 1, 0])


def test_days_that_are_not_on_the_axis_count_as_missing():
    totals = by_year(series("pr", "mm/day").isel(time=slice(100, None))).values[0]
    assert np.isnan(totals[0]).all() and np.isfinite(totals[1:]).all()


def test_a_winter_belongs_to_the_year_in_which_it_ends():
    array = series("pr", "mm/day")
    result = by_year(array.sel(time=array.time.dt.season == "DJF"))
    assert list(result.years[np.isfinite(result.values[0, :, 0])]) == [2000, 2001, 2002]
    np.testing.assert_allclose(
        result.values[0, 1], array.sel(time=slice("1999-12", "2000-02")).sum("time"), 1e-6
    )


def test_chunks_change_nothing_and_nothing_is_computed(no_compute):
    array = series("pr", "mm/day").expand_dims(member=2)
    array = array.where(array < 1.97)
    with no_compute():
        lazy = by_year(array.chunk(time=100, site=1))
    np.testing.assert_allclose(lazy.values.compute(), by_year(array).values, rtol=1e-12)


def test_annual_values_pass_through_even_on_an_axis_of_year_numbers():
    array = series("pr", "mm").groupby("time.year").sum().assign_attrs(units="mm")
    result = by_year(with_dates(array.to_dataset()))
    assert (result.units, list(result.years)) == ("mm", [1999, 2000, 2001, 2002])
    np.testing.assert_allclose(result.values[0], array, rtol=1e-6)


def test_steps_that_straddle_months_are_refused():
    with pytest.raises(InputError, match=r"5day.*Resample"):
        by_year(series("tas", "degC", "5D"))
