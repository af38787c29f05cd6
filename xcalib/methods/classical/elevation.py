"""The elevation of the model's cells, from a named variable of hist or ref."""

from typing import Any

import xarray as xr

from xcalib.data import axes
from xcalib.data.field import Field, read_field
from xcalib.data.presets import Preset
from xcalib.data.remapping import remap
from xcalib.errors import InputError


def read_elevation(name: str, observed: Any, modelled: Any, hist: Field) -> Any:
    """Of shape (1, 1, 1, *grid.shape), in any unit. That of ref is remapped as its values are."""
    for role, obj in (("hist", modelled), ("ref", observed)):
        ds = axes.as_dataset(obj, role)
        if name in ds.variables:
            field = _as_field(ds, name, role)
            field = field if field.grid.matches(hist.grid) else remap(field, hist, roles=(role, "hist"))
            return field.values[:, :1]
    raise InputError(f"Neither hist nor ref has the elevation {name!r}. Add it to one, or drop the option.")


def _as_field(ds: xr.Dataset, name: str, role: str) -> Field:
    time = axes.read_timing(ds, role)[0]
    ds = ds.isel({time: slice(1)})
    heights = xr.Variable(ds.variables[name].dims, ds.variables[name].data, {"units": "1"})  # any will do
    ds = ds.drop_vars(name).assign({name: heights.set_dims({time: 1, **heights.sizes})})
    return read_field(ds, role=role, names=[name], presets=[Preset(name, "1")])
