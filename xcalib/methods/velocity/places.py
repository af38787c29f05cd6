"""The places and heights of an object that may have no time axis and no variables."""

from typing import Any

import numpy as np
import xarray as xr

from xcalib.data import axes, units
from xcalib.data.space import Space, read_space
from xcalib.errors import InputError

_MOST_PLACES = 10**7
_LOWEST_KM, _HIGHEST_KM = -0.5, 9.0


def read_places(obj: Any) -> Space:
    ds = axes.as_dataset(obj, "to")
    try:
        time = ds.variables[axes.find_time(ds, "to")].dims[0]
    except InputError:
        time = None
    dims = dict.fromkeys([*(dim for array in ds.data_vars.values() for dim in array.dims), *ds.dims])
    space = read_space(ds, xr.Variable(tuple(dims), np.empty((0,) * len(dims))), time, "to")
    if not space.is_located:
        raise InputError("to has no latitude and longitude. Add coordinates named lat and lon.")
    if space.grid.size > _MOST_PLACES:
        raise InputError(
            f"to has over {_MOST_PLACES:,} places, the limit. Use a coarser grid, or parts of it."
        )
    return space


def read_heights(obj: Any, name: str, space: Space, role: str) -> np.ndarray:
    """In km, for each cell in canonical order."""
    variable = axes.as_dataset(obj, role).variables.get(name)
    if variable is None or not set(space.dims) <= set(variable.dims):
        raise InputError(
            f"{role} has no elevation {name!r} for each of its places. Add it, or correct the name."
        )
    stated = axes.attribute(variable, "units")
    if not (stated and (to_km := units.between(stated, "km"))):
        raise InputError(
            f"The elevation {name!r} in {role} has units {stated!r}. State a length, such as 'm'."
        )
    variable = variable.isel({dim: 0 for dim in variable.dims if dim not in space.dims})
    heights = to_km.scale * axes.load(variable.transpose(*space.dims)).astype(np.float64)
    if ((heights < _LOWEST_KM) | (heights > _HIGHEST_KM)).any():
        raise InputError(
            f"The elevation {name!r} in {role} is {np.nanmin(heights):g} to {np.nanmax(heights):g} km, "
            "which no land is. Correct its units, or mask fill values and the sea floor."
        )
    return np.ravel(heights[np.ix_(*space.orders)])
