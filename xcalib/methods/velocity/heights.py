"""The heights of places."""

from typing import Any

import numpy as np

from xcalib.data import axes, units
from xcalib.data.maps import read_map
from xcalib.data.space import Space
from xcalib.errors import InputError

_LOWEST_KM, _HIGHEST_KM = -0.5, 9.0


def read_heights(obj: Any, name: str, space: Space, role: str) -> np.ndarray:
    """In km, for each cell in canonical order."""
    ds = axes.as_dataset(obj, role)
    variable = ds.variables.get(name)
    if variable is None or not set(space.dims) <= set(variable.dims):
        raise InputError(
            f"{role} has no elevation {name!r} for each of its places. Add it, or correct the name."
        )
    stated = axes.attribute(variable, "units")
    if not (stated and units.between(stated, "km")):
        raise InputError(
            f"The elevation {name!r} in {role} has units {stated!r}. State a length, such as 'm'."
        )
    heights = read_map(ds, name, space, role, "km")
    if ((heights < _LOWEST_KM) | (heights > _HIGHEST_KM)).any():
        raise InputError(
            f"The elevation {name!r} in {role} is {np.nanmin(heights):g} to {np.nanmax(heights):g} km, "
            "which no land is. Correct its units, or mask fill values and the sea floor."
        )
    return heights
