"""The maps that the generator takes: regions and elevation, on the fine grid."""

from typing import Any

import numpy as np
import xarray as xr

from xcalib.data import axes
from xcalib.data.field import Field
from xcalib.data.reordering import reorder
from xcalib.data.space import read_space
from xcalib.errors import InputError
from xcalib.methods.downscaling.stage import object_of

_MOST_REGIONS = 1000


def read_map(given: Any, role: str, ref: Field) -> np.ndarray:
    """Flat and in the canonical order, from a DataArray or the name of a variable of ref."""
    if isinstance(given, str):
        ds, name = axes.as_dataset(object_of(ref), "ref"), given
        if name not in ds.variables:
            raise InputError(
                f"ref has no variable {name!r} to take as {role}. Give a name in ref, or a DataArray."
            )
    elif isinstance(given, xr.DataArray):
        ds, name = given.to_dataset(name=role + "_map"), role + "_map"
    else:
        raise InputError(
            f"{role} is a {type(given).__name__}. Give a DataArray on the grid of ref, or a name."
        )
    variable = ds.variables[name].squeeze(
        [d for d, n in ds[name].sizes.items() if n == 1 and d not in ref.space.dims]
    )
    if variable.ndim != 2 or variable.dtype.kind not in "fiub":
        raise InputError(f"{role} must be one map of numbers, not {variable.dtype} along {variable.dims}.")
    space = read_space(ds, variable, None, role)
    if not space.grid.matches(ref.grid):
        raise InputError(f"{role} is on another grid ({space.grid}) than ref ({ref.grid}). Regrid it first.")
    values = axes.load(variable.transpose(*space.dims)).astype(np.float64)
    for axis, order in enumerate(space.orders):
        values = reorder(values, order, axis)
    return values.ravel()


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
