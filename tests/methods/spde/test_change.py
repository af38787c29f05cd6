import numpy as np
import pytest
import xarray as xr

import xcalib
from tests.spde_truths import weather

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")
FAR = xr.Dataset(coords={"lat": [-25.0, -33.0], "lon": [-71.0]})  # the first is 800 km from any site


@pytest.fixture(scope="module")
def run():
    days = np.concatenate([np.datetime64(f"{year}-01-01") + np.arange(2) for year in range(2001, 2025)])
    return weather(48, rho=0.3).drop_vars("orog").assign_coords(time=days.astype("M8[ns]"))


@pytest.fixture(scope="module")
def fit(run):
    return xcalib.SPDE(variant="S", cells=200, draws=0, training_steps=16).fit(run)


def test_a_change_of_climate_reaches_places_far_from_the_sites(run, fit):
    later = run.copy(data={"tas": run.tas.values + 8, "pr": 3 * run.pr.values})
    before, after = (fit.apply(ds, FAR).mean("time") for ds in (run, later))
    np.testing.assert_allclose(after.tas - before.tas, 8, atol=0.3)
    np.testing.assert_allclose(after.pr / before.pr, 3, rtol=0.08)
    np.testing.assert_allclose(after.pr_probability, before.pr_probability, atol=1e-3)
    drawn = [fit.simulate(ds, FAR).tas.mean(["time", "realization"]) for ds in (run, later)]
    np.testing.assert_allclose(drawn[1] - drawn[0], 8, atol=0.3)


def test_a_run_without_rain_is_dry_far_from_the_sites(run, fit):
    out = fit.apply(run.assign(pr=run.pr.copy(data=0 * run.pr.values)), FAR)
    assert np.isfinite(out.pr).all() and out.pr_probability.max() < 0.02
