"""One fit inside the store of another. Its arrays and dimensions have a prefix, and its attributes a key."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

_KEY = "inner"


def as_section(parameters: xr.Dataset) -> xr.Dataset:
    names = {name: f"{_KEY}_{name}" for name in (*parameters.variables, *parameters.dims)}
    return parameters.rename(names).drop_attrs(deep=False).assign_attrs({_KEY: parameters.attrs})


@dataclass(frozen=True, eq=False)
class Section:
    """What `as_section` saved, with as much of a Zarr group's interface as fits use."""

    group: Any

    @property
    def attrs(self) -> Any:
        return self.group.attrs[_KEY]

    def get(self, name: str) -> Any:
        return self.group.get(f"{_KEY}_{name}")

    def __getitem__(self, name: str) -> Any:
        return self.group[f"{_KEY}_{name}"]

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None
