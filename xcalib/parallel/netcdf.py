"""NetCDF output: a resumable Zarr store beside the file, converted and renamed into place at the end."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
import xarray as xr

from xcalib.data.locations import Location
from xcalib.errors import InputError
from xcalib.parallel import outputs, writing
from xcalib.parallel.fingerprints import FINGERPRINT

_MAGIC = (b"CDF", b"\x89HD")


def inspect(file: Location, *, overwrite: bool, resume: bool | None) -> outputs.Existing | None:
    """The file that is there, if any. Refuses all that can be refused without the fingerprint."""
    if not file.is_local:
        raise InputError(f"NetCDF cannot be written to {file}. Choose a local path, or write Zarr.")
    outputs.inspect(_staging(file), overwrite=overwrite, resume=resume)
    if not Path(file.url).exists():
        return None
    if not _is_netcdf(Path(file.url)):
        raise InputError(
            f"{file} exists and is not a NetCDF file, so it is never replaced. Choose another path."
        )
    found = outputs.Existing(file, True, _fingerprint(file) if resume else None)
    outputs.require_usable(found, overwrite=overwrite, resume=resume)
    return found


@contextmanager
def written(
    obj: xr.Dataset | xr.DataArray, file: Location, *, overwrite: bool, resume: bool | None, progress: bool
) -> Iterator[writing.Compute]:
    """Like `writing.written`."""
    identity = writing.fingerprint_of(obj, file)
    found = inspect(file, overwrite=overwrite, resume=resume)
    if outputs.decide(found, identity, overwrite=overwrite, resume=resume) is outputs.Action.NOTHING:
        yield lambda array: array.compute()
        return
    staging = _staging(file)
    with writing.written(obj, staging, overwrite=overwrite, resume=resume, progress=progress) as compute:
        _convert(staging, file)
        yield compute
    staging.remove()


def _staging(file: Location) -> Location:
    return Location(f"{file.url}.staging.zarr")


def _is_netcdf(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(3) in _MAGIC


def _fingerprint(file: Location) -> str | None:
    try:
        with xr.open_dataset(file.url, engine="netcdf4", decode_cf=False) as ds:
            return ds.attrs.get(FINGERPRINT)
    except OSError:
        return None


def _convert(staging: Location, file: Location) -> None:
    """A NetCDF file has one writer, so this process copies the values, a chunk at a time."""
    partial = Path(staging.url) / ".netcdf.partial"
    ds = xr.open_zarr(staging.url, decode_cf=False)
    for variable in ds.variables.values():
        variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
        if variable.chunks and variable.size and variable.dtype.kind in "fiu":
            variable.encoding["chunksizes"] = variable.data.chunksize
    try:
        with dask.config.set(scheduler="synchronous"):
            ds.to_netcdf(partial, engine="netcdf4")
        partial.replace(file.url)
    except (TypeError, ValueError) as error:
        raise InputError(f"NetCDF cannot hold this data ({error}). The result is in {staging}.") from None
    except RuntimeError as error:  # how the NetCDF library reports a full disk
        raise OSError(f"Writing {file} failed ({error})") from None
    finally:
        partial.unlink(missing_ok=True)
