"""The heights of places."""

from typing import Any

import numpy as np

from xcalib.data import axes, units
from xcalib.data.space import Space
from xcalib.errors import InputError

_LOWEST_KM, _HIGHEST_KM = -0.5, 9.0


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
