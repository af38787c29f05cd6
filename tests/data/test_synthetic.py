import numpy as np
import pytest
import xarray as xr

from xcalib import InputError
from xcalib.data.synthetic import synthetic_climate


@pytest.fixture(scope="module")
def climate():
    return synthetic_climate()


def anomaly(values):
    return values.groupby("time.dayofyear") - values.groupby("time.dayofyear").mean()


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def test_labels_units_and_calendars(climate):
    ref, hist, future = climate
    assert dict(ref.sizes) == {"time": 7305, "lat": 8, "lon": 10}
    assert hist.sizes["time"] == future.sizes["time"] == 7300
    assert (ref.tas.units, ref.pr.units, hist.tas.units, hist.pr.units) == (
        "degC",
        "mm/day",
        "K",
        "kg m-2 s-1",
    )
    assert ref.time.dtype.kind == "M" and hist.time.dt.calendar == future.time.dt.calendar == "noleap"
    for data in climate:
        assert "synthetic" in data.source and "Synthetic" in data.title
        assert data.tas.dtype == data.pr.dtype == np.float32


def test_the_model_has_biased_marginals(climate):
    ref, hist, _ = climate
    bias = hist.tas.mean("time") - 273.15 - ref.tas.mean("time")
    assert 1.5 < bias.mean() < 2.5 and bias.std() > 0.7
    assert 0.55 < (ref.pr == 0).mean() < 0.7 and ref.pr.min() == 0
    assert hist.pr.min() > 0
    assert ref.tas[ref.time.dt.month == 7].mean() - ref.tas[ref.time.dt.month == 1].mean() > 12


def test_the_model_has_biased_dependence(climate):
    ref, hist, _ = climate
    observed, model = anomaly(ref.tas).values, anomaly(hist.tas).values
    np.testing.assert_allclose(observed.std(axis=0), 2.45, rtol=0.06)  # at the edges too
    assert model.std() > 1.25 * observed.std()
    assert correlation(observed[1:], observed[:-1]) == pytest.approx(0.7, abs=0.02)
    assert correlation(model[1:], model[:-1]) == pytest.approx(0.88, abs=0.02)
    assert 0.4 < correlation(observed[:, 2:], observed[:, :-2]) < 0.6
    assert correlation(model[:, 2:], model[:, :-2]) > 0.8
    assert correlation(observed, ref.pr) < -0.3 < -0.15 < correlation(model, hist.pr)


def test_the_future_is_warmer_and_wetter(climate):
    _, hist, future = climate
    assert float(future.tas.mean() - hist.tas.mean()) == pytest.approx(3, abs=0.4)
    assert 1.03 < future.pr.mean() / hist.pr.mean() < 1.25


def test_the_seed_fixes_the_values():
    first, again, other = (
        synthetic_climate(shape=(1, 2), train_years=1, future_years=2, seed=seed) for seed in (1, 1, 2)
    )
    for a, b, c in zip(first, again, other, strict=True):
        xr.testing.assert_identical(a, b)
        assert not a.tas.equals(c.tas)


def test_an_empty_period_is_refused():
    with pytest.raises(InputError, match="train_years"):
        synthetic_climate(train_years=0)
