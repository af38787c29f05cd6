"""``calib.downscale``: onto the grid of the observations, or with their stations."""

from typing import Any

import xarray as xr

from xcalib.data import axes
from xcalib.data.pairing import Variables
from xcalib.data.space import read_space
from xcalib.data.training import training_run
from xcalib.data.variables import data_names
from xcalib.errors import InputError
from xcalib.methods.downscaling.method import Downscaler
from xcalib.methods.options import make_method

Data = xr.Dataset | xr.DataArray


def downscale(
    obj: Any,
    *,
    ref: Data,
    hist: Data | None = None,
    variables: Variables = None,
    to: Data | None = None,
    **options: Any,
) -> Any:
    if is_stations(ref):
        from xcalib.methods.gauges.verb import downscale_to_gauges

        return downscale_to_gauges(obj, ref=ref, to=to, hist=hist, variables=variables, **options)
    if to is not None:
        raise InputError("With a gridded ref the result is on the grid of ref. Drop to, or give stations.")
    maps = {name: options.pop(name, None) for name in ("regions", "elevation")}
    method = make_method(Downscaler, options)
    return method.fit(ref=ref, hist=training_run(obj, ref, hist), variables=variables, **maps).apply(obj)


def is_stations(ref: Data) -> bool:
    ds = axes.as_dataset(ref, "ref")
    time = ds.variables[axes.find_time(ds, "ref")].dims[0]
    names = data_names(ds, "ref")
    return bool(names) and read_space(ds, ds.variables[names[0]], time, "ref").grid.is_stations
