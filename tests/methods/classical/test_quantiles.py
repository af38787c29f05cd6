import numpy as np
import pytest
import xarray as xr

import xcalib


def one_cell(climate):
    return [ds.isel(lat=[0], lon=[0]) for ds in climate]


def by_xsdba(method, ref, hist, sim, kind):
    import xsdba

    peer = {"qdm": xsdba.QuantileDeltaMapping, "eqm": xsdba.EmpiricalQuantileMapping}[method]
    trained = peer.train(ref, hist, nquantiles=100, kind=kind, group="time")
    return trained.adjust(sim, interp="linear", extrapolation="constant").transpose(*sim.dims)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["qdm", "eqm"])
@pytest.mark.parametrize(
    ("options", "pooled", "served"),
    [
        ({"group": "month"}, range(182, 213), range(182, 213)),
        ({"group": "season"}, [*range(1, 60), *range(335, 366)], range(1, 60)),
        ({"group": "year"}, range(1, 366), range(1, 366)),
        ({"group": "dayofyear"}, [*range(1, 19), *range(353, 366)], [3]),
    ],
)
def test_textbook_forms_agree_with_xsdba(climate, method, options, pooled, served):
    ref, hist, sim = (ds.assign(pr=(ds.pr + 1).assign_attrs(ds.pr.attrs)) for ds in one_cell(climate))
    ours = sim.calib.adjust(ref=ref, hist=hist, method=method, dry_days=False, **options)
    for name, kind in (("tas", "+"), ("pr", "*")):
        parts = [ds[name].isel(time=ds.time.dt.dayofyear.isin(list(pooled))) for ds in (ref, hist, sim)]
        theirs = by_xsdba(method, *parts, kind)
        theirs = theirs.isel(time=theirs.time.dt.dayofyear.isin(list(served)))
        error = abs(ours[name] - theirs) / (theirs if kind == "*" else parts[0].std())
        # The two read quantiles half a rank apart, which shows only in the sparse tails.
        assert error.notnull().all() and error.size == theirs.size
        assert error.median() < 0.004 and error.mean() < 0.012


@pytest.mark.parametrize("method", ["qdm", "eqm"])
@pytest.mark.parametrize(("group", "too_dry"), [("month", False), ("season", True), ("dayofyear", False)])
def test_held_out_years_get_the_observed_dry_share_and_mean(climate, method, group, too_dry):
    ref, hist = (ds[["pr"]].isel(lat=[0, 2], lon=[0, 3]) for ds in climate[:2])
    hist = hist.where(hist.pr > 5, 0) if too_dry else hist
    odd = hist.time.dt.year % 2 == 1
    halves, adjust = (hist.isel(time=odd), hist.isel(time=~odd)), xcalib.Adjust(method=method, group=group)
    out = xr.concat([adjust.fit(ref=ref, hist=a).apply(b) for a, b in (halves, halves[::-1])], "time")
    assert abs((hist.pr == 0).mean() - (ref.pr == 0).mean()) > 0.15
    assert float((out.pr == 0).mean()) == pytest.approx(float((ref.pr == 0).mean()), abs=0.04)
    assert float(out.pr.mean()) == pytest.approx(float(ref.pr.mean()), rel=0.15)


@pytest.mark.parametrize(("tails", "slope"), [("constant", 1), ("linear", 2)])
def test_eqm_carries_on_beyond_training(climate, tails, slope):
    hist = one_cell(climate)[1].tas
    fit = xcalib.Adjust(method="eqm", tails=tails).fit(ref=hist.copy(data=2 * hist.values), hist=hist)
    for far in (40, -30):
        a, b = (fit.apply(xr.full_like(hist, value)) for value in (far, far + 1))
        np.testing.assert_allclose(b - a, slope, atol=1e-3)


@pytest.mark.parametrize("method", ["qdm", "eqm"])
def test_a_short_run_of_wind_has_no_false_calms(climate, method):
    hist = np.exp(one_cell(climate)[1].tas / 20).rename("sfcWind").drop_attrs().assign_attrs(units="m s-1")
    sim = hist[:40].copy(data=hist.values[:40] / 2)
    out = sim.calib.adjust(ref=hist.copy(data=3 * hist.values), hist=hist, method=method)
    np.testing.assert_allclose(out, 3 * sim, rtol=1e-4)


@pytest.mark.parametrize("method", ["qdm", "schaake", "mbcn"])
def test_a_long_run_keeps_its_warming_and_the_observed_spread(climate, repeated, method):
    ref, hist, _ = one_cell(climate)
    sim = repeated(hist, 96)
    sim["tas"] = sim.tas.copy(data=sim.tas.values + np.linspace(0, 8, sim.sizes["time"])[:, None, None])
    out = sim.calib.adjust(ref=ref, hist=hist, method=method)
    before, after = (ds.tas.values.reshape(4, -1).mean(axis=1) for ds in (sim, out))
    np.testing.assert_allclose(after - after[0], before - before[0], atol=0.15)
    last = out.tas[-12 * 365 :]
    spreads = [float(a[a.time.dt.month == 1].std()) for a in (last, ref.tas)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.15)
