"""Opening Zarr stores, and telling finished ones from unfinished ones."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xcalib.data.locations import ZARR_DOCUMENTS, Location, PathLike, StorageOptions, locate
from xcalib.errors import InputError

if TYPE_CHECKING:
    import zarr

UNFINISHED = "xcalib_unfinished"  # an attribute of the root and of every variable, until the write ends


class UnreadableError(InputError):
    """Input that failed to read. Unlike a bad value, it may read well the next time."""


def require_finished(attributes: Iterable[Mapping[Any, Any]], what: object) -> None:
    if any(UNFINISHED in attrs for attrs in attributes):
        raise InputError(
            f"{what} is unfinished: its write was interrupted or is still running, so values are missing. "
            "Repeat that write to finish it (with --resume on the command line), then open the store again."
        )


def is_zarr(location: Location) -> bool:
    return any((location / name).read() is not None for name in ZARR_DOCUMENTS)


def zarr_store(location: Location, *, read_only: bool) -> Any:
    from zarr.storage import LocalStore

    from xcalib.data.remote_store import RemoteStore

    if location.is_local:
        return LocalStore(Path(location.url), read_only=read_only)
    return RemoteStore.at(location, read_only)


def open_zarr(path: PathLike, *, storage_options: StorageOptions = None) -> "zarr.Group":
    """A finished store, read-only. It can be pickled, so that workers read from it themselves."""
    return open_group(locate(path, storage_options))


def open_group(location: Location) -> "zarr.Group":
    import zarr

    store = zarr_store(location, read_only=True)
    try:
        group = zarr.open_group(store, mode="r")
    except FileNotFoundError:
        raise InputError(f"There is no Zarr group at {location}. Check the path.") from None
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{location} is not a readable Zarr group ({error}). Check the path, or copy the store again."
        ) from None
    require_finished([group.attrs], location)
    return group


def read_array(group: Any, name: str) -> np.ndarray:
    """A whole array. Older versions of xarray store booleans as integers, and mark them so."""
    array = group[name]
    return np.asarray(array[...], bool if array.attrs.get("dtype") == "bool" else None)
