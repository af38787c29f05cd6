"""Opening NetCDF files, globs, Zarr stores, station tables and URLs as lazy Datasets."""

import math
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xcalib.data import stores
from xcalib.data.locations import Location, PathLike, StorageOptions, locate
from xcalib.errors import InputError

CHUNK_BYTES = 32 * 2**20
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dly", ".dat", ".xls", ".xlsx")  # workbooks get their own refusal
_CLASSIC = (b"CDF\x01", b"CDF\x02")
# cftime throughout, so that dates past 2262 work and the files of a glob agree.
_DECODING: dict[str, Any] = {
    "decode_times": xr.coders.CFDatetimeCoder(use_cftime=True),
    "decode_timedelta": False,
    "chunks": None,
    "cache": False,
}


def open_input(
    path: PathLike, *, storage_options: StorageOptions = None, tables: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Coordinates, bounds and labels in memory, and data in Dask arrays that are named after their files.

    `tables` holds options of `read_stations`, for a path that names station tables.
    """
    pattern = locate(path, storage_options)
    matches = pattern.matches()
    if matches and all(location.name.lower().endswith(_TABLE_SUFFIXES) for location in matches):
        return _open_tables(path, storage_options, tables or {})
    parts = {location: _open_one(location) for location in matches}
    if not parts:
        raise InputError(f"No file matches {pattern}. Check the pattern.")
    return next(iter(parts.values())) if len(parts) == 1 else _combined(parts, pattern)


def _open_tables(path: PathLike, storage_options: StorageOptions, options: Mapping[str, Any]) -> xr.Dataset:
    from xcalib.data.stations.reading import read_stations

    ds = read_stations(path, storage_options=storage_options, **options)
    # Named after their values, so that a run does not resume with other options.
    return ds.assign({name: array.variable.chunk() for name, array in ds.data_vars.items()})


def _open_one(location: Location) -> xr.Dataset:
    with _reading(location), warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # remarks on decoding that went well
        ds = _open_zarr(location) if stores.is_zarr(location) else _open_netcdf(location)
        stores.require_finished([v.attrs for v in ds.variables.values()], location)
        if not ds.variables:
            raise InputError(f"{location} holds no variables. Check the path.")
        token = tokenize(location.url, location.version())
        described = {*ds.coords, *(str(v.attrs.get("bounds")) for v in ds.variables.values())}
        for name, variable in ds.variables.items():
            if (
                name in described
                or variable.dtype.kind not in "fiub"
                or not variable.ndim
                or not variable.size
            ):
                variable.load()
            else:
                variable.data = _lazy(name, variable, location, token)
            variable.encoding["source"] = location.url
    ds.encoding["source"] = location.url
    return ds


def _open_zarr(location: Location) -> xr.Dataset:
    group = stores.open_group(location)
    consolidated = group.metadata.consolidated_metadata is not None
    return xr.open_dataset(group.store, engine="zarr", consolidated=consolidated, **_DECODING)  # type: ignore[arg-type]


def _open_netcdf(location: Location) -> xr.Dataset:
    if not location.is_file():
        if location.children():
            raise InputError(
                f"{location} is a folder, not a Zarr store. Name its files, as in 'folder/*.nc'."
            )
        raise InputError(f"{location} does not exist. Check the path.")
    if location.is_local:  # netCDF4 is given absolute paths only, since it would fetch a URL itself
        _require_whole(location)
        return xr.open_dataset(location.url, engine="netcdf4", **_DECODING)
    with location.filesystem() as (fs, path):
        file = fs.open(path, "rb")
        is_classic = file.read(3) == b"CDF"
        file.seek(0)
    if is_classic:
        raise InputError(
            f"{location} is a NetCDF-3 file, which cannot be read in parts from a URL. Download it."
        )
    if not (find_spec("h5netcdf") and find_spec("h5py")):
        raise InputError(f"Reading {location} from a URL needs h5netcdf: pip install h5netcdf h5py")
    return xr.open_dataset(file, engine="h5netcdf", **_DECODING)


def _require_whole(location: Location) -> None:
    """HDF5 notices that a file was cut short, but netCDF4 reads the lost end of a classic file as zeros."""
    import netCDF4
    from scipy.io import netcdf_file

    with Path(location.url).open("rb") as file:
        magic = file.read(4)
    if magic in _CLASSIC:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            netcdf_file(location.url, mmap=True).close()  # fails if an array reaches past the end
    elif magic == b"CDF\x05":
        with netCDF4.Dataset(location.url) as ds:
            needed = sum(math.prod(v.shape) * v.dtype.itemsize for v in ds.variables.values())
        if Path(location.url).stat().st_size < needed:
            raise ValueError("it is shorter than its variables")


@contextmanager
def _reading(location: Location) -> Iterator[None]:
    """Damage is bad input. A failing disk or service stays an OSError."""
    try:
        with location.hiding_credentials():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        is_netcdf_code = (getattr(error, "errno", None) or 0) < 0
        if isinstance(error, OSError) and not (is_netcdf_code or isinstance(error, PermissionError)):
            raise
        raise stores.UnreadableError(
            f"{location} cannot be read ({error}). Check that it is a whole NetCDF file or Zarr store, "
            "not a truncated one, and that you may read it."
        ) from None


@dataclass(frozen=True, eq=False, repr=False)
class _Reader:
    variable: xr.Variable
    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        with _reading(self.location):
            return self.variable[key].values


def _lazy(name: Hashable, variable: xr.Variable, location: Location, token: str) -> da.Array:
    """Whole stored chunks, joined up to CHUNK_BYTES. A file without chunks is cut along its first axis."""
    preferred = variable.encoding.get("preferred_chunks") or {variable.dims[0]: 1}
    stored = [min(preferred.get(dim, size), size) for dim, size in variable.sizes.items()]
    for axis in reversed(range(variable.ndim)):
        room = max(CHUNK_BYTES // (math.prod(stored) * variable.dtype.itemsize), 1)
        stored[axis] = min(stored[axis] * room, variable.shape[axis])
    reader = _Reader(variable.copy(deep=False), location, variable.shape, variable.dtype)
    meta = np.empty((0,) * variable.ndim, variable.dtype)
    return da.from_array(
        reader, tuple(stored), name=f"open-{tokenize(token, name, stored)}", meta=meta, fancy=False
    )


def _combined(parts: dict[Location, xr.Dataset], pattern: Location) -> xr.Dataset:
    _require_alike(parts)
    try:
        ds = xr.combine_by_coords(
            parts.values(),
            data_vars="minimal",
            coords="minimal",
            compat="override",
            join="exact",
            combine_attrs="override",
        )
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The {len(parts)} files of {pattern} do not join into one data set ({error}). "
            "Narrow the pattern to one run on one grid, without overlapping times."
        ) from None
    assert isinstance(ds, xr.Dataset)
    return ds


def _require_alike(parts: dict[Location, xr.Dataset]) -> None:
    """Joining keeps the units and the unindexed positions of one file, and would hide a difference."""
    first: dict[Hashable, tuple[Location, xr.Dataset]] = {}
    for location, ds in parts.items():
        for name, variable in ds.variables.items():
            origin, other = first.setdefault(name, (location, ds))
            same_axes = all(
                ds[dim].variable.equals(other[dim].variable) for dim in variable.dims if dim in other.dims
            )
            is_position = (
                variable.chunks is None and variable.ndim and variable.dtype.kind == "f" and same_axes
            )
            if str(variable.attrs.get("units")) != str(other[name].attrs.get("units")):
                problem = "units"
            elif is_position and not variable.equals(other.variables[name]):
                problem = "values"
            else:
                continue
            raise InputError(
                f"{name!r} has other {problem} in {location} than in {origin}. "
                "Narrow the pattern to files that agree."
            )
