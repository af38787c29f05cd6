"""Plain named arrays in a saved fit, with a checksum: Zarr reads a lost chunk as fill values."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcalib.data.stores import read_array
from xcalib.errors import InputError

Arrays = dict[str, np.ndarray]


def named(prefix: str, fields: Mapping[str, Any]) -> Arrays:
    return {f"{prefix}_{name}": np.asarray(value) for name, value in fields.items()}


def restored(kind: Any, prefix: str, arrays: Arrays) -> Any:
    """A named tuple from the arrays that `named` made of it."""
    found = (arrays[f"{prefix}_{name}"] for name in kind._fields)
    return kind(*(array if array.ndim else array.item() for array in found))


def checksum(arrays: Arrays) -> str:
    crc = 0
    for name in sorted(arrays):
        crc = zlib.crc32(np.nan_to_num(arrays[name].astype("<f8"), nan=-1.5).tobytes(), crc)
    return f"{crc:08x}"


def to_dataset(arrays: Arrays) -> xr.Dataset:
    """Empty arrays go into an attribute, as their shapes."""
    variables = {
        name: ([f"{name}_{axis}" for axis in range(a.ndim)], a) for name, a in arrays.items() if a.size
    }
    empty = {name: list(array.shape) for name, array in arrays.items() if not array.size}
    return xr.Dataset(
        variables, attrs={"arrays": list(variables), "empty_arrays": empty, "checksum": checksum(arrays)}
    )


def from_store(group: Any) -> Arrays:
    arrays = {name: read_array(group, name) for name in group.attrs["arrays"]}
    arrays |= {name: np.zeros(shape) for name, shape in group.attrs["empty_arrays"].items()}
    if checksum(arrays) != group.attrs["checksum"]:
        raise InputError("The saved fit is damaged: its checksum differs. Copy it again, or fit again.")
    return arrays
