"""What a store was made from, so that a write never resumes with other inputs or options."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from xcalib.data.locations import Location

FINGERPRINT = "xcalib_fingerprint"


def fingerprint(ds: xr.Dataset, sources: Iterable[Location]) -> str:
    """JSON with one digest for each input, each variable and the attributes."""
    versions: dict[str, list[str]] = {}
    for source in sources:
        versions.setdefault(_label(source), []).append(source.version())
    parts = {f"the input {name}": digest(sorted(found)) for name, found in versions.items()}
    parts |= {f"the variable {name}": _of_variable(variable) for name, variable in ds.variables.items()}
    parts["the attributes"] = digest(ds.attrs)
    return json.dumps(parts, sort_keys=True)


def differences(old: str, new: str) -> str:
    """The parts that differ. Changed inputs explain the rest, so then only they are named."""
    try:
        before, now = dict(json.loads(old)), json.loads(new)
    except (ValueError, TypeError):
        return "its fingerprint"
    changed = sorted(part for part in {*before, *now} if before.get(part) != now.get(part))
    changed = [part for part in changed if part.startswith("the input ")] or changed
    return ", ".join(changed[:5]) + (f" and {len(changed) - 5} more" if len(changed) > 5 else "")


def digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=lambda item: np.asarray(item).astype(str).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _label(source: Location) -> str:
    """The name of a file, or of an array with its store. Folders above stay private."""
    folder = source.url.rpartition("/")[0].rpartition("/")[2]
    return f"{folder}/{source.name}" if folder.endswith(".zarr") else source.name


def _of_variable(variable: xr.Variable) -> str:
    if variable.chunks is not None:
        content = [variable.data.name, variable.chunks]
    elif variable.dtype.kind in "OT":  # cftime and strings, whose bytes are addresses
        content = [repr(item) for item in variable.values.flat]
    else:
        content = [hashlib.sha256(variable.values.ravel().view(np.uint8).data).hexdigest()]
    dims = [str(dim) for dim in variable.dims]
    return digest([content, dims, variable.shape, str(variable.dtype), variable.attrs])
