"""Longitudes, axes and grids."""

import datetime

import numpy as np
import pyproj
import pytest
import xarray as xr

from tests.contract import inputs as make
from tests.contract.rows import case
from tests.contract.verbs import assert_same
from xcalib import InputError

_NAMES = {"time": "t", "lat": "row", "lon": "column"}
_MAPPINGS = {
    "rotated": {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    },
    "projected": {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": 52.0,
        "longitude_of_projection_origin": 10.0,
        "false_easting": 0.0,
        "false_northing": 0.0,
    },
}


def _from_greenwich(ds):
    return make.moved(ds, lon=ds.lon % 360).sortby("lon")


def _disguised(ds, seed):
    random = np.random.default_rng(seed)
    ds = make.moved(ds, lat=ds.lat + random.uniform(-2e-6, 2e-6, ds.lat.shape))
    ds = _from_greenwich(ds).sortby("lat", ascending=False).isel(time=random.permutation(ds.sizes["time"]))
    ds = ds.assign_coords(time=ds.indexes["time"] + datetime.timedelta(hours=12 * (seed % 2)))
    return ds.expand_dims(height=[2.0]).transpose(*reversed(ds.tas.dims), "height").rename(_NAMES)


def _undisguised(out):
    out = out.rename({new: old for old, new in _NAMES.items() if new in out.variables})
    out = out.squeeze("height") if "height" in out.dims else out
    out = make.moved(out, lon=(out.lon + 180) % 360 - 180)
    return out.sortby([name for name in ("time", "lat", "lon", "station") if name in out.dims])


@case("longitudes", "layouts", "time order", "calendars")
def order_names_conventions_and_rounding_of_axes_change_nothing(verb):
    seeds = iter(range(3))
    given = verb.clean.map(lambda ds: _disguised(ds, next(seeds)))
    out = verb.run(given)
    assert_same(_undisguised(out), verb.result, 1e-6 if verb.name == "velocity" else 0)
    if "t" in out.dims:
        np.testing.assert_array_equal(out.t, given.sim.t)
    if verb.name in ("specd", "adjust", "spectral"):
        xr.testing.assert_identical(
            out.coords.to_dataset().drop_attrs(), given.sim.coords.to_dataset().drop_attrs()
        )
        assert out.tas.dims == given.sim.tas.dims


@case("longitudes")
def a_grid_may_cross_the_date_line(verb):
    given = verb.clean.only("tas").map(lambda ds: make.moved(ds, lon=180 + ds.lon))
    split = given.map(lambda ds: make.moved(ds, lon=(ds.lon + 180) % 360 - 180).sortby("lon"), "sim")
    out = verb.run(split)
    verb.check(out if "station" in out.dims else _from_greenwich(out), given)


@case("longitudes")
def a_grid_may_reach_the_pole(verb):
    def polar(ds):
        lat = np.interp(ds.lat, [40, 40.25, 40.5, 41, 41.25, 41.5], [83, 84, 85.5, 88, 90, 90])
        return make.moved(ds, lat=lat, lon=20 * ds.lon)

    given = verb.clean.only("tas").map(polar)
    verb.check(verb.run(given), given)


def _geographic(kind, y, x):
    """Latitude and longitude, by formulas that do not go through the CF attributes."""
    if kind == "projected":
        return pyproj.Proj("+proj=laea +lat_0=52 +lon_0=10 +ellps=WGS84")(1e5 * x, 1e5 * y, inverse=True)[
            ::-1
        ]
    y, x, tilt = np.radians(y), np.radians(x), np.radians(90 - 39.25)
    out, east, up = np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)
    out, up = out * np.cos(tilt) - up * np.sin(tilt), out * np.sin(tilt) + up * np.cos(tilt)
    return np.degrees(np.arcsin(up)), 18 + np.degrees(np.arctan2(east, out))


def curvilinear(ds, kind):
    y, x = xr.broadcast(ds.lat - 45, ds.lon + 8)
    lat, lon = _geographic(kind, y.values, x.values)
    ds = ds.drop_vars(["lat", "lon"])
    ds = ds if "station" in ds.dims else ds.rename(lat="y", lon="x")
    dims = make.space_of(ds.tas)
    north, east = (
        {"standard_name": name, "units": units}
        for name, units in (("latitude", "degrees_north"), ("longitude", "degrees_east"))
    )
    return ds.assign_coords(lat=(dims, lat, north), lon=(dims, lon, east))


def mapped(ds, kind):
    scale, units, names = (1, "degrees", ("grid_latitude", "grid_longitude"))
    if kind == "projected":
        scale, units, names = (1e5, "m", ("projection_y_coordinate", "projection_x_coordinate"))
    axes = {"y": ds.lat.values - 45, "x": ds.lon.values + 8}
    coords = {
        dim: (dim, scale * values, {"standard_name": name, "units": units, "axis": dim.upper()})
        for (dim, values), name in zip(axes.items(), names, strict=True)
    }
    ds = ds.rename(lat="y", lon="x").assign_coords(coords)
    ds = ds.assign({name: array.assign_attrs(grid_mapping="crs") for name, array in ds.items()})
    return ds.assign(crs=((), np.int32(0), _MAPPINGS[kind]))


@case("layouts")
def rotated_and_projected_grids_meet_their_curvilinear_coordinates(verb):
    clean = verb.clean.only("tas")
    for kind in _MAPPINGS:
        given = clean.map(lambda ds, kind=kind: curvilinear(ds, kind))
        given = given._replace(sim=mapped(clean.sim, kind))
        if verb.name in ("spde", "velocity"):
            out = verb.run(given, to=curvilinear(clean.sim, kind))
        else:
            out = verb.run(given)
        verb.check(out, given)


@case("mismatch")
def grids_that_do_not_overlap_are_refused(verb, no_compute):
    given = verb.clean.map(lambda ds: make.moved(ds, lon=ds.lon + 90), "ref").map(lambda ds: ds.chunk())
    with no_compute(), pytest.raises(InputError, match="do not overlap"):
        verb.run(given)
