"""The elevation of the model's cells, from a named variable of hist or ref."""

from dataclasses import replace
from typing import Any

import numpy as np

from xcalib.data import axes
from xcalib.data.field import Field, space_of
from xcalib.data.maps import read_map
from xcalib.data.remapping import remap
from xcalib.errors import InputError


def read_elevation(name: str, observed: Any, modelled: Any, hist: Field) -> np.ndarray:
    """Of shape (1, 1, 1, *grid.shape), in any unit. That of ref is remapped as its values are."""
    for role, obj in (("hist", modelled), ("ref", observed)):
        if name in (ds := axes.as_dataset(obj, role)).variables:
            space = hist.space if role == "hist" else space_of(obj, role)
            heights = read_map(ds, name, space, role).astype(np.float32).reshape(1, 1, 1, *space.grid.shape)
            return remap(replace(hist, values=heights, space=space), hist, roles=(role, "hist")).values
    raise InputError(f"Neither hist nor ref has the elevation {name!r}. Add it to one, or drop the option.")
