"""Everything in a store but the chunks of lazy variables, encoded in memory before anything is touched."""

import json
import warnings
from collections.abc import Hashable
from typing import Any

import dask.array as da
import xarray as xr

from xcalib.data.locations import Location
from xcalib.data.stores import UNFINISHED
from xcalib.errors import InputError
from xcalib.parallel.fingerprints import FINGERPRINT

ROOT = "zarr.json"
_LINKS = ("bounds", "cell_measures", "climatology", "coordinates", "formula_terms", "grid_mapping")
_WARNING = "Values are missing: the write was interrupted or is still running."


def storable(ds: xr.Dataset) -> xr.Dataset:
    """A copy without stale encodings, in which only plain numbers are still lazy."""
    ds = ds.copy()
    ds.attrs.pop(FINGERPRINT, None)
    ds.encoding = {}
    for name, variable in ds.variables.items():
        if not isinstance(name, str) or not name.strip(".") or "/" in name or name.startswith(".xcalib"):
            raise InputError(f"{name!r} cannot name an array in a Zarr store. Rename the variable.")
        if variable.chunks is None or variable.dtype.kind not in "fiucb" or not variable.size:
            variable.load()
        variable.encoding = _lasting_encoding(variable)
    return ds


def _lasting_encoding(variable: xr.Variable) -> dict[str, Any]:
    """Old chunks would clash with the new ones, and old packing would clip the values."""
    old = variable.encoding
    kept = {key: old[key] for key in _LINKS if key in old}
    if variable.dtype.kind in "MO" and " since " in str(old.get("units")):
        kept["units"] = old["units"]
        if getattr(old.get("dtype"), "kind", None) == "f":
            kept["dtype"] = "float64"
        if variable.dtype.kind == "M" and old.get("calendar") in ("standard", "gregorian"):
            kept["calendar"] = old["calendar"]
    return kept


def lazy_arrays(ds: xr.Dataset) -> dict[str, da.Array]:
    """The lazy variables in equal chunks, so that each Zarr chunk has one writer."""
    lazy = {
        str(name): variable.data for name, variable in ds.variables.items() if variable.chunks is not None
    }
    return {name: array.rechunk(array.chunksize, method="tasks") for name, array in lazy.items()}


class Skeleton:
    def __init__(self, ds: xr.Dataset, fingerprint: str) -> None:
        self._files = _encode(ds.assign_attrs({FINGERPRINT: fingerprint}))
        self._documents = [key for key in self._files if key.endswith(f"/{ROOT}")]

    def mark_root(self, store: Location) -> None:
        (store / ROOT).write(_marked(self._files[ROOT]))

    def lay_out(self, store: Location) -> None:
        """Write the variables, each marked as unfinished."""
        for key, content in self._files.items():
            if key != ROOT:
                (store / key.rpartition("/")[0]).make_folder()
                (store / key).write(_marked(content) if key in self._documents else content)

    def finish(self, store: Location) -> None:
        """Lift the marks. The root comes last, and brings the consolidated metadata."""
        for key in (*self._documents, ROOT):
            (store / key).write(self._files[key])


def _encode(ds: xr.Dataset) -> dict[str, bytes]:
    from zarr.storage import MemoryStore

    ds, files = ds.copy(), dict[str, Any]()
    chunks: dict[Hashable, Any] = {}
    for name, variable in ds.variables.items():
        if variable.chunks is not None:  # a stand-in of one task spares xarray the real graph
            chunks[name] = variable.data.chunksize
            variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
            variable.encoding = {**variable.encoding, "chunks": chunks[name]}
    try:
        with warnings.catch_warnings():
            for noise in (
                "Consolidated metadata",
                "The data type",
                "Times can't be",
                "Variable .* has datetime",
            ):
                warnings.filterwarnings("ignore", noise)
            ds.to_zarr(MemoryStore(files), zarr_format=3, consolidated=True, compute=False, safe_chunks=False)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"The data cannot be stored in Zarr: {error}") from error
    return {key: files.pop(key).to_bytes() for key in list(files)}


def _marked(document: bytes) -> bytes:
    metadata = json.loads(document)
    metadata.pop("consolidated_metadata", None)
    metadata["attributes"] = {**metadata.get("attributes", {}), UNFINISHED: _WARNING}
    return json.dumps(metadata).encode()
