"""``calib.downscale``: onto the grid of the observations, or with their stations."""

from typing import Any

import xarray as xr
from dask.base import is_dask_collection

from xcalib.data.field import maps_in, space_of
from xcalib.data.limits import require_room
from xcalib.data.pairing import Variables
from xcalib.data.training import training_run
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
    hist = training_run(obj, ref, hist)
    if not any(map(is_dask_collection, (obj, ref, hist))):  # of one variable, to spare the fit
        require_room(maps_in(obj, "sim") * space_of(ref, "ref").grid.size * (method.realizations or 1))
    return method.fit(ref=ref, hist=hist, variables=variables, **maps).apply(obj)


def is_stations(ref: Data) -> bool:
    return space_of(ref, "ref").grid.is_stations
