"""The places of an object that may have no time axis and no variables."""

from typing import Any

import numpy as np
import xarray as xr

from xcalib.data import axes
from xcalib.data.space import Space, read_space
from xcalib.errors import InputError

MOST_PLACES = 5_000_000


def read_places(obj: Any, role: str = "to") -> Space:
    """Where any object with latitude and longitude lies. Its time axis and its values are ignored."""
    ds = axes.as_dataset(obj, role)
    try:
        time = ds.variables[axes.find_time(ds, role)].dims[0]
    except InputError:
        time = None
    found = [axes.find_geographic(ds, kind, list(ds.dims)) for kind in ("latitude", "longitude")]
    widest = max(ds.variables.values(), key=lambda variable: variable.ndim, default=xr.Variable((), 0))
    if None not in found:
        own = [dim for name in found for dim in ds.variables[name].dims if dim != time]
        dims = [dim for dim in dict.fromkeys([*widest.dims, *own]) if dim in own]
        widest = xr.Variable(dims, np.broadcast_to(0, [ds.sizes[dim] for dim in dims]))
    if (size := widest.size // widest.sizes.get(time, 1)) > MOST_PLACES:
        raise InputError(
            f"{role} has {size:,} places, and the limit is {MOST_PLACES:,}. Apply the fit piece by piece."
        )
    space = read_space(ds, widest, time, role)
    if not space.is_located:
        raise InputError(f"{role} has no latitude and longitude. Add coordinates named lat and lon.")
    return space
