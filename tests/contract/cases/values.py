"""Units, missing values, rain, extremes and ensembles."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import xarray as xr

from tests.contract import inputs as make
from tests.contract.inputs import celsius, changed, mm_a_day, restated
from tests.contract.rows import case
from tests.contract.verbs import assert_same
from xcalib import InputError

_FILLS_GAPS = ("gauges", "spde")  # predicting where there are no data is what they are for
_LEVELS = ("", "_lower", "_upper")


def converted_back(out, name, scale, offset):
    """A result for input that `restated` changed, in the units before."""
    result = out.copy()
    for key in (key for key in out.data_vars if key.split("_")[0] == name):
        suffix = key.removeprefix(name)
        if not suffix.startswith(("_velocity", "_bearing", "_steepest", "_flag", "_probability")):
            result[key] = (out[key].astype(float) - offset * (suffix in _LEVELS)) / scale
    return result


@case("units")
def other_units_give_the_same_values(verb):
    given = verb.clean.map(lambda ds: restated(restated(ds, "tas", "degF", 1.8, 32), "pr", "cm", 0.1), "ref")
    given = given.map(lambda ds: restated(restated(ds, "tas", "°C", 1, -273.15), "pr", "mm/d", 86400), "hist")
    given = given.map(lambda ds: restated(restated(ds, "tas", "degF", 1.8, -459.67), "pr", "m", 86.4), "sim")
    out = verb.run(given)
    assert verb.name == "evaluate" or "degF" in out["tas_trend" if verb.name == "velocity" else "tas"].units
    rain = 1e-3 if verb.name == "velocity" else 86.4  # whose yearly totals were in kg m-2
    assert_same(converted_back(converted_back(out, "tas", 1.8, -459.67), "pr", rain, 0), verb.result, 1e-3)


@case("units", "missing")
def missing_units_impossible_values_and_undeclared_fills_are_named(verb):
    def with_value(value):
        return lambda ds: changed(ds, tas=ds.tas.where(ds.time != ds.time[3], value))

    faults = [
        (lambda ds: restated(ds, "tas", ""), "has no units"),
        (lambda ds: restated(ds, "tas", "degC" if ds.tas.units == "K" else "K"), "impossible for tas"),
        (with_value(-9999), "holds -9999, which looks like a fill value"),
        (with_value(1e20), "holds 1e.20, which looks like a fill value"),
    ]
    for fault, message in faults:
        with pytest.raises(InputError, match=f"'tas' in .*{message}"):
            verb.rerun(fault(verb.clean.sim))
        if verb.clean.ref is not None:
            with pytest.raises(InputError, match=f"'tas' in ref .*{message}"):
                verb.run(verb.clean.map(fault, "ref"))


@case("mismatch")
def inputs_with_no_variable_in_common_are_refused(verb):
    wind = verb.clean.ref.tas.drop_attrs(deep=False).assign_attrs(units="m s-1").to_dataset(name="uas")
    with pytest.raises(InputError, match=r"(?i)no variable in common"):
        verb.run(verb.clean._replace(ref=wind))


def _south_west(ds):
    return (ds.lat < 40.75) & (ds.lon < -0.25)


def _north_east(ds):
    return (ds.lat > 40.75) & (ds.lon > 0.75)


@case("missing")
def masked_cells_stay_masked_and_a_missing_day_affects_only_itself(verb):
    def scattered(ds):
        return ds.where(xr.DataArray(np.random.default_rng(0).random(ds.tas.shape) > 0.02, dims=ds.tas.dims))

    given = verb.clean.map(lambda ds: ds.where(~_south_west(ds)))
    given = given.map(lambda ds: ds.where(~_north_east(ds)), "ref").map(scattered, "ref", "hist")
    day, cell = given.sim.time[2], (given.sim.lat > 40.75) & (abs(given.sim.lon - 0.25) < 0.5)
    given = given._replace(sim=given.sim.where(~(cell & (given.sim.time == day))))
    out = verb.run(given)
    if verb.name in _FILLS_GAPS:
        assert all(np.isfinite(array).all() for array in out.data_vars.values())
        assert abs(verb.found(out) - verb.expected(given)).max() < verb.tolerance
        return
    verb.check(out, given)
    for name in verb.variables if "time" in out.dims else ():
        lost = (out.lat > 40.75) & (abs(out.lon - 0.25) < 0.5) & (out.time == day)
        # The generator takes no day from the model.
        expected = _south_west(out) | _north_east(out) | (lost & (verb.name != "generator"))
        np.testing.assert_array_equal(out[name].isnull(), expected.transpose(*out[name].dims))


def _awkward_rain(ds):
    """Five times too wet in the west and too dry in the east, with drizzle that dips below zero."""
    rain = mm_a_day(ds.pr) * 5.0 ** -np.sign(ds.lon - 0.25)
    noise = np.random.default_rng(0).uniform(-0.05, 0.02, rain.shape)
    return changed(ds, pr=(rain + noise) / 86400)


@cache
def _with_awkward_rain(verb):
    """The inputs and their fit. It never rains in the observed July, and sim is hist."""
    given = verb.clean.only("pr")
    given = given.map(lambda ds: ds.where(ds.time.dt.month == 1, 0), "sim" if given.ref is None else "ref")
    given = given.model(_awkward_rain)
    given = given if given.hist is None else given._replace(sim=given.hist)
    assert (given.sim.pr < 0).any()
    return given, verb.fit(given)


@case("rain")
def awkward_rain_stays_physical(verb):
    given, fit = _with_awkward_rain(verb)
    out = verb.apply(fit, given.sim)
    if verb.name == "evaluate":
        dry = [(mm_a_day(ds.pr) < 1).mean("time").values for ds in (given.sim, given.ref)]
        np.testing.assert_allclose(out.dry_share_error.squeeze("variable"), dry[0] - dry[1], atol=1e-6)
    elif verb.name == "velocity":
        assert np.isfinite(out.pr_trend).all()
        assert_same(out, verb.run(given.map(lambda ds: changed(ds, pr=ds.pr.clip(0)))))
    else:
        _check_rain(out, given.sim if given.ref is None else given.ref)


@case("rain")
def a_dry_season_stays_dry_in_other_years(verb):
    given, fit = _with_awkward_rain(verb)
    out = verb.apply(fit, make.redated(given.sim, "noleap", later=80))
    _check_rain(out, given.sim if given.ref is None else given.ref)


def _check_rain(out, truth):
    """The amounts and the wet shares of January and July."""
    assert all(np.isfinite(array).all() and (array >= 0).all() for array in out.data_vars.values())
    if "pr_probability" in out:
        wet = out.pr_probability, mm_a_day(truth.pr) >= 0.1
    else:
        wet = (mm_a_day(ds.pr) > 0.001 for ds in (out, truth))
    amounts, shares = (
        [make.monthly(array).mean(make.space_of(array)).values for array in pair]
        for pair in ((mm_a_day(out.pr), mm_a_day(truth.pr)), wet)
    )
    np.testing.assert_allclose(*amounts, rtol=0.15, atol=0.1 * amounts[1][0])
    np.testing.assert_allclose(*shares, atol=0.07)


@case("rain")
def a_constant_cell_stays_finite(verb):
    given, fit = _with_constant_cell(verb)
    out = verb.apply(fit, given.sim)
    assert np.isfinite(verb.found(out)).all()
    if verb.name in ("generator", "gauges", "velocity"):  # smooth surfaces share one odd cell out
        assert abs(verb.found(out).mean() - verb.expected(given).mean()) < verb.tolerance
    else:
        verb.check(out, given)


@case("rain")
def a_constant_cell_is_flagged(verb):
    flags = _with_constant_cell(verb)[1].flags.sel(variable="tas")
    np.testing.assert_array_equal(flags != 0, _south_west(flags))


@cache
def _with_constant_cell(verb):
    def constant(ds):
        return changed(ds, tas=ds.tas.where(~_south_west(ds), ds.tas.mean("time")))

    given = verb.clean.only("tas").map(constant, "sim" if verb.clean.ref is None else "ref")
    return given, verb.fit(given)


@cache
def _for_a_future(verb):
    """What corrects temperature alone. A mesh of 80 triangles would blur any change."""
    if "cells" in verb.options:
        verb = replace(verb, options=verb.options | {"cells": 400})
    return partial(verb.apply, verb.fit(verb.clean.only("tas"))) if verb.name != "velocity" else verb.rerun


@cache
def _responses(verb):
    """To 25 K more, and to 10 K on top of that."""
    sim, correct = verb.clean.sim[["tas"]], _for_a_future(verb)
    usual, hot, hotter = (verb.found(correct(make.warmed(sim, kelvin))) for kelvin in (0, 25, 35))
    return hot - usual, hotter - hot


@case("future")
def a_future_far_outside_the_training_range_is_not_clipped(verb):
    first, second = _responses(verb)
    if verb.name == "velocity":  # trends do not depend on the level
        np.testing.assert_allclose([first, second], 0, atol=1e-3)
    else:
        assert first.mean() > 22 and second.mean().item() == pytest.approx(10, abs=0.3)


@case("future")
def a_far_future_is_followed_at_every_place(verb):
    np.testing.assert_allclose(_responses(verb)[1], 0 if verb.name == "velocity" else 10, atol=0.3)


@case("future")
def the_change_of_150_years_is_kept(verb):
    days = {"velocity": verb.days, "gauges": [1, 2], "spde": [1, 2]}.get(verb.name, range(1, 13))
    steady = make.repeated(make.during(verb.clean.sim[["tas"]], [1], days), 150)
    warming, correct = make.warmed(steady, 0.1 * make.years_in(steady)), _for_a_future(verb)
    if verb.name in ("velocity", "evaluate"):
        verb.check(correct(warming), verb.clean.map(lambda ds: make.during(ds, [1]))._replace(sim=warming))
        return
    yearly = (correct(warming).tas - correct(steady).tas).values.reshape(150, -1).mean(axis=1)
    # Windows cannot be centred on the first and last 15 years.
    np.testing.assert_allclose(yearly[15:-15], 0.1 * np.arange(15, 135), atol=0.6)
    assert yearly[-30:].mean() - yearly[:30].mean() == pytest.approx(12, abs=0.3)
    assert abs(np.diff(yearly) - 0.1).max() < 0.6  # blocks of 30 years would jump by 0.8


def _bounded(ds):
    """Variables that press against their bounds, the more so in the model."""
    is_model, tas = ds.tas.units == "K", celsius(ds.tas)
    weather = (tas - tas.mean("time")) / 8 + make.years_in(ds) / 8
    noise = tas.copy(data=np.random.default_rng(0).random(tas.shape))
    arrays = {
        "tasmax": (tas + noise * (4 if is_model else 0.2) * (3.1 - make.years_in(ds)) / 3, "degC"),
        "tasmin": (tas, "degC"),
        "hurs": ((95 + 20 * weather).clip(0, 100 + 5 * is_model), "%"),
        "sfcWind": ((1 - 2 * weather).clip(0), "m s-1"),
        "rsds": ((20 - 50 * weather).clip(-1 * is_model), "W m-2"),
    }
    return xr.Dataset(
        {name: a.drop_attrs(deep=False).assign_attrs(units=u) for name, (a, u) in arrays.items()}
    )


@case("bounds")
def order_and_bounds_hold(verb):
    given = verb.clean.map(_bounded)
    out = verb.run(given, **({"forecast": [2076, 2100]} if verb.name == "velocity" else {}))
    for level in ("_forecast" * (verb.name == "velocity") + level for level in _LEVELS):
        if level in ("", "_forecast") or f"hurs{level}" in out:
            assert (out[f"tasmin{level}"] <= out[f"tasmax{level}"]).all()
            assert (out[f"hurs{level}"] <= 100).all()
            assert all((out[f"{name}{level}"] >= 0).all() for name in ("hurs", "sfcWind", "rsds"))


def _members(ds, *warmings):
    return make.warmed(ds, xr.DataArray(list(warmings), dims="member"))


@case("ensemble")
def members_are_pooled_for_training(verb):
    given = verb.clean.only("tas")
    if given.hist is not None:  # a fit to either member alone is 1 K off
        given = given.map(lambda ds: _members(ds, -1, 1), "hist")
    else:
        given = given.map(
            lambda ds: make.warmed(ds, xr.DataArray([0, 0.5], dims="member") * make.years_in(ds)), "sim"
        )
    verb.check(verb.run(given), given)


@case("ensemble")
def members_are_corrected_one_by_one(verb):
    sims = [_members(verb.clean.sim, 0, kelvin) for kelvin in (1, -1)]
    outs = [verb.rerun(sim.broadcast_like(sim.tas)) for sim in sims]
    assert_same(*(out.isel(member=0) for out in outs))
    verb.check(outs[0], verb.clean._replace(sim=sims[0]))
    assert (outs[0].tas - outs[1].tas).isel(member=1).mean() > 1
