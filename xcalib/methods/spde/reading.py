"""What the SPDE reads beside the values: maps that do not change in time, and dates."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xcalib.data import axes, units
from xcalib.data.field import Field
from xcalib.data.space import Space
from xcalib.errors import InputError


def find_map(ds: xr.Dataset, names: Sequence[str], standard_names: Sequence[str]) -> Hashable | None:
    """The first variable with one of these names, or else with one of these standard names."""
    by_name = [name for wanted in names for name in ds.variables if str(name).lower() == wanted]
    by_meaning = [
        name for name, v in ds.variables.items() if axes.attribute(v, "standard_name") in standard_names
    ]
    return next(iter(by_name + by_meaning), None)


def read_map(ds: xr.Dataset, name: Hashable, space: Space, role: str, unit: str | None = None) -> np.ndarray:
    """A value for each place, in canonical order, and in `unit` if the map states its own."""
    if name not in ds.variables or ds.variables[name].dtype.kind not in "fiub":
        raise InputError(f"{role} has no numeric variable {name!r}. Add it, with one value for each place.")
    variable = ds.variables[name]
    others = [dim for dim in variable.dims if dim not in space.dims]
    # Joining files copies a map along time.
    first, last = (axes.load(variable.isel(dict.fromkeys(others, end))).astype(float) for end in (0, -1))
    if (
        not np.array_equal(first, last, equal_nan=True)
        or (np.abs(first) > 1e19).any()
        or (first == -9999).any()
    ):
        raise InputError(
            f"{name!r} in {role} must have one value for each place, and NaN for none. "
            "Select one map, and mask its fill values."
        )
    flat = xr.Variable([dim for dim in variable.dims if dim in space.dims], first)
    values = flat.set_dims({dim: ds.sizes[dim] for dim in space.dims}).transpose(*space.dims).values
    values = np.ravel(values[np.ix_(*space.orders)])
    stated = axes.attribute(variable, "units")
    if not (unit and stated):
        return values
    if (conversion := units.between(stated, unit)) is None:
        raise InputError(
            f"{name!r} in {role} has units {stated!r}, which do not convert to {unit!r}. Correct them."
        )
    return values * conversion.scale + conversion.offset


def land_fraction(ds: xr.Dataset, space: Space) -> np.ndarray | None:
    name = find_map(ds, ("sftlf", "lsm", "landfrac"), ("land_area_fraction", "land_binary_mask"))
    if name is None:
        return None
    fraction = read_map(ds, name, space, "the data")
    return fraction / 100 if (fraction > 1.001).any() else fraction


def dates_of(field: Field) -> np.ndarray:
    """Whole numbers that name the steps alike in any calendar, such as 198302280000 for a day."""
    assert field.source is not None
    ds = axes.as_dataset(field.source.obj, "the data")
    return axes.read_timing(ds, "the data", field.time.frequency)[1].dates
