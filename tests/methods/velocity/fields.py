"""Climates whose motion is known."""

import numpy as np
import pyproj
import xarray as xr

QUICK = {"chains": 2, "warmup": 10, "draws": 40, "knots": 6}
SHORT_CHAINS = "ignore:The chains for"
GLOBE = pyproj.Geod(a=6371e3, b=6371e3)


def moving_plane(lat=45.0, lon=10.0, speed=3.0, bearing=60.0, steepness=-0.5, noise=2.0, sites=40):
    """Annual rain at stations within 150 km of a point. `steepness` is in mm a km, along the bearing."""
    rng = np.random.default_rng(0)
    azimuth, km = rng.uniform(0, 360, sites), 150 * np.sqrt(rng.random(sites))
    lons, lats, _ = GLOBE.fwd(np.full(sites, lon), np.full(sites, lat), azimuth, 1000 * km)
    ahead, years = km * np.cos(np.radians(azimuth - bearing)), np.arange(1981, 2011)
    values = 800 + steepness * (ahead - speed * (years[:, None] - 1995.5))
    coords = {"year": years, "lat": ("site", lats), "lon": ("site", lons)}
    values += noise * rng.standard_normal(values.shape)
    return xr.DataArray(values, coords, ("year", "site"), "pr", {"units": "mm"})


def points(lat, lon):
    return xr.Dataset(coords={"lat": ("place", np.ravel(lat)), "lon": ("place", np.ravel(lon))})


def turn(a, b):
    return np.abs((a - b + 180) % 360 - 180)
