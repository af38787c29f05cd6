import numpy as np
import pytest
import xarray as xr
from scipy import signal

import xcalib
from tests.measures import cells, dependence


def gaussian_climate(seed, mean, spatial, cross, persistence, years=60):
    """Junes at three stations, with known correlations. Rain is a censored latent Gaussian."""
    near = spatial ** np.abs(np.subtract.outer(np.arange(3), np.arange(3)))
    root = np.linalg.cholesky(np.kron([[1, cross], [cross, 1]], near))
    noise = np.random.default_rng(seed).normal(size=(years * 40, 6)) @ root.T
    z = signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], noise, axis=0)[-30 * years :]
    time = xr.date_range("1700", f"{1699 + years}-12-31")
    return xr.Dataset(
        {
            "tas": (("time", "site"), mean + 2 * z[:, :3], {"units": "degC"}),
            "pr": (
                ("time", "site"),
                np.maximum(np.exp(z[:, 3:] / 2) - 0.8, 0) * mean / 4,
                {"units": "mm/day"},
            ),
        },
        {"time": time[time.month == 6], "lat": ("site", [40.0, 41, 42]), "lon": ("site", [0.0, 0, 0])},
    )


@pytest.fixture(scope="module")
def runs():
    return gaussian_climate(0, 20, 0.8, 0.6, 0.7), *(gaussian_climate(s, 18, 0.3, 0.0, 0.2) for s in (1, 2))


def corrected(runs, **options):
    return xcalib.SPECD.published(**options).fit(ref=runs[0], hist=runs[1]).apply(runs[2])


def test_the_single_cell_variant_corrects_marginals_and_the_link_but_not_space(runs):
    out = corrected(runs, neighbors=0)
    got = dependence(out)
    assert cells(out, "tas").mean() == pytest.approx(20, abs=0.35)
    assert cells(out, "tas").std() == pytest.approx(2, abs=0.2)
    assert (cells(out, "pr") == 0).mean() == pytest.approx(0.33, abs=0.07)
    assert got["cross"].mean() > 0.35
    assert got["tas_spatial"][0] == pytest.approx(0.3, abs=0.08)


def test_the_spatial_variant_corrects_space_but_not_persistence(runs):
    got = dependence(corrected(runs))
    assert got["tas_spatial"][0] == pytest.approx(0.8, abs=0.08)
    assert got["tas_lag"].mean() == pytest.approx(0.2, abs=0.08)


def test_the_space_time_variant_corrects_persistence():
    # The network needs many days to tell the two persistences fully apart.
    ref, hist = (
        gaussian_climate(0, 20, 0.8, 0.6, 0.7, years=500),
        gaussian_climate(1, 18, 0.3, 0, 0.2, years=500),
    )
    got = dependence(corrected([ref, hist, hist], lag=True))
    assert got["tas_lag"][1] == pytest.approx(0.7, abs=0.06)  # the first cell of the order
    assert got["tas_spatial"][0] == pytest.approx(0.8, abs=0.1)


def test_a_missing_day_affects_only_itself(runs):
    sim = runs[2].copy(deep=True)
    sim.tas[100, 1] = np.nan
    xr.testing.assert_equal(corrected([*runs[:2], sim], lag=True, max_epochs=3).isnull(), sim.isnull())


@pytest.mark.parametrize("method", [xcalib.SPECD, xcalib.SPECD.published])
def test_the_torch_engine_gives_nearly_the_same_result(runs, method):
    outs = [
        method(engine=engine, max_epochs=4).fit(ref=runs[0], hist=runs[1]).apply(runs[2])
        for engine in ("numba", "torch")
    ]
    assert np.abs(outs[0].tas - outs[1].tas).mean() < 0.02
