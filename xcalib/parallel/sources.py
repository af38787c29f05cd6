"""The files and stores that a Dask graph reads."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from dask.task_spec import Alias, DataNode, Task, TaskRef

from xcalib.data.locations import Location, locate
from xcalib.data.stores import require_finished
from xcalib.errors import InputError

_PLAIN = {str, int, float, bool, slice, type(None), np.ndarray, TaskRef, Alias}
# How xarray's lazy arrays lead to their file: wrapper, backend array, store, file manager, its arguments.
_LINKS = ("array", "_array", "datastore", "_manager", "_args")


def find_sources(holders: Iterable[Any]) -> set[Location]:
    """Where these tasks, data nodes or lazy arrays read from."""
    found: set[Location] = set()
    seen: dict[int, Any] = {}  # holds the objects, so that no id is used twice
    stack = list(holders)
    while stack:
        item = stack.pop()
        if type(item) in _PLAIN or id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, Location):
            found.add(item)
        else:
            stack.extend(_parts(item))
    return found


def require_apart(output: Location, inputs: Iterable[Location]) -> None:
    for source in inputs:
        if output.contains(source) or source.contains(output):
            raise InputError(
                f"The output {output} overlaps the input {source}, which writing would damage. "
                "Choose another output path."
            )


def _parts(item: Any) -> Iterable[Any]:
    if isinstance(item, Task):
        return (*item.args, *item.kwargs.values())
    if isinstance(item, DataNode):
        return (item.value,)
    if isinstance(item, tuple | list):
        return item
    if isinstance(item, dict):
        return item.values()
    package = type(item).__module__.partition(".")[0]
    if package == "zarr" and hasattr(item, "store_path"):
        require_finished([item.attrs], item.store_path)
        return [root / item.store_path.path for root in _store_root(item.store_path.store)]
    if package == "xarray":
        return _behind_xarray(item)
    if package == "xcalib":
        return getattr(item, "__dict__", {}).values()
    if hasattr(type(item), "read") and hasattr(item, "fs"):  # a file opened through fsspec
        return [_in_filesystem(item.fs, item.path)]
    return ()


def _behind_xarray(item: Any) -> Iterator[Any]:
    if type(item).__name__ in ("Dataset", "DataArray"):
        return
    for link in _LINKS:
        part = getattr(item, link, None)
        if link == "_args" and part and isinstance(part[0], str | Path):
            part = locate(part[0])
        yield part


def _store_root(store: Any) -> list[Location]:
    if hasattr(store, "location"):
        return [store.location]
    if hasattr(store, "fs"):
        return [_in_filesystem(store.fs, store.path)]
    if hasattr(store, "_store"):
        return _store_root(store._store)
    root = getattr(store, "root", getattr(store, "path", None))
    return [locate(root)] if isinstance(root, Path) else []


def _in_filesystem(fs: Any, path: str) -> Location:
    fs = getattr(fs, "sync_fs", fs)
    options = {key: value for key, value in fs.storage_options.items() if key not in ("asynchronous", "loop")}
    return locate(fs.unstrip_protocol(path), options)
