"""The maps that the generator takes: regions and elevation, on the fine grid."""

from typing import Any

import numpy as np
import xarray as xr

from xcalib.data import axes
from xcalib.data.field import Field
from xcalib.data.maps import read_map, read_numbers
from xcalib.data.places import read_places
from xcalib.errors import InputError
from xcalib.methods.downscaling.stage import object_of

_MOST_REGIONS = 1000


def fine_map(given: Any, role: str, ref: Field) -> np.ndarray:
    """Flat and in the canonical order, from a DataArray or the name of a variable of ref."""
    read = read_numbers if role == "regions" else read_map
    if isinstance(given, str):
        return read(axes.as_dataset(object_of(ref), "ref"), given, ref.space, "ref")
    if not isinstance(given, xr.DataArray):
        raise InputError(
            f"{role} is a {type(given).__name__}. Give a DataArray on the grid of ref, or a name."
        )
    ds = given.to_dataset(name="the map")
    space = read_places(ds, role)
    if not space.grid.matches(ref.grid):
        raise InputError(f"{role} is on another grid ({space.grid}) than ref ({ref.grid}). Regrid it first.")
    return read(ds, "the map", space, role)


def number_regions(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels that occur, and each cell's place among them or -1."""
    inside = labels >= 0
    found, region = np.unique(labels[inside], return_inverse=True)
    if not 0 < len(found) <= _MOST_REGIONS or (found % 1).any():
        raise InputError(
            f"regions has {len(found)} labels. Give 1 to {_MOST_REGIONS} whole numbers from 0 up, "
            "with NaN or a negative number for the cells to leave out."
        )
    result = np.full(len(labels), -1)
    result[inside] = region
    return found, result
