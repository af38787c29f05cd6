"""Resumable writes to Zarr: first the steps of the graph, then the chunks of the output."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.blockwise import optimize_blockwise
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import Task, TaskRef
from dask.utils import ensure_dict

from xcalib.data.axes import as_dataset
from xcalib.data.locations import WORK_FOLDER, ZARR_DOCUMENTS, Location, PathLike, StorageOptions, locate
from xcalib.data.stores import UnreadableError, zarr_store
from xcalib.errors import InputError
from xcalib.parallel import outputs
from xcalib.parallel.checkpoints import Graph, Work
from xcalib.parallel.fingerprints import fingerprint
from xcalib.parallel.outputs import Action
from xcalib.parallel.progress import counting
from xcalib.parallel.running import run
from xcalib.parallel.skeleton import ROOT, Skeleton, lazy_arrays, storable
from xcalib.parallel.sources import find_sources, require_apart
from xcalib.parallel.staging import through_work_folder

Compute = Callable[[da.Array], np.ndarray]


def write(
    obj: xr.Dataset | xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> None:
    """Compute `obj` on the active Dask scheduler and write it to the Zarr store at `path`.

    By default an unfinished store is continued and a finished one is refused. With `resume=True` a finished
    store of the same inputs and options is left as it is, and with `resume=False` both kinds are refused.
    `overwrite` replaces a store that would be refused.
    """
    with written(obj, locate(path, storage_options), overwrite=overwrite, resume=resume, progress=progress):
        pass


@contextmanager
def written(
    obj: xr.Dataset | xr.DataArray, store: Location, *, overwrite: bool, resume: bool | None, progress: bool
) -> Iterator[Compute]:
    """Write, then yield a function that computes other arrays from the steps that the write has saved."""
    ds, arrays, graph, sources = _prepared(obj, store)
    found = outputs.inspect(store, overwrite=overwrite, resume=resume)
    identity = fingerprint(ds, sources)
    action = outputs.decide(found, identity, overwrite=overwrite, resume=resume)
    work = Work(store, identity)
    if action is not Action.NOTHING:
        job = _Job(store, work, Skeleton(ds, identity), arrays, graph, progress)
        job.carry_out(action, keep_steps=resume is not False)
    try:
        yield partial(_compute, work)
    finally:
        work.remove()


def fingerprint_of(obj: xr.Dataset | xr.DataArray, output: Location) -> str:
    """What a write would record. Like a write, it refuses an output that overlaps an input."""
    ds, _, _, sources = _prepared(obj, output)
    return fingerprint(ds, sources)


def _prepared(
    obj: xr.Dataset | xr.DataArray, output: Location
) -> tuple[xr.Dataset, dict[str, da.Array], Graph, set[Location]]:
    given = as_dataset(obj, "The data to write")
    require_apart(output, _origins(given))
    ds = storable(given)
    arrays = lazy_arrays(ds)
    graph = _flat_graph(list(arrays.values()))
    sources = find_sources(graph.values())
    require_apart(output, sources)
    return ds, arrays, graph, sources


def _compute(work: Work, array: da.Array) -> np.ndarray:
    work.open(keep=True)
    graph, _ = work.rewrite(_flat_graph([array]))
    return da.Array(graph, array.name, array.chunks, meta=array).compute()


def _origins(ds: xr.Dataset) -> set[Location]:
    """Where the data came from, as far as that shows without a graph."""
    found = find_sources(variable._data for variable in ds.variables.values())
    for encoding in (ds.encoding, *(variable.encoding for variable in ds.variables.values())):
        with suppress(InputError):  # no source, or not one that could be written to
            found.add(locate(encoding.get("source", "")))
    return found


def _flat_graph(arrays: list[da.Array]) -> Graph:
    """All tasks, with blockwise layers fused but every step still a task of its own."""
    keys = [key for array in arrays for key in flatten(array.__dask_keys__())]
    merged = through_work_folder(HighLevelGraph.merge(*(array.dask for array in arrays)))
    return ensure_dict(optimize_blockwise(merged, keys=keys).cull(set(keys))) if keys else {}


class _Job:
    def __init__(
        self,
        store: Location,
        work: Work,
        skeleton: Skeleton,
        arrays: dict[str, da.Array],
        graph: Graph,
        shown: bool,
    ) -> None:
        self._store, self._work, self._skeleton, self._shown = store, work, skeleton, shown
        name = f"xcalib_write-{uuid.uuid4().hex}"
        self._writers: dict[str, Task] = {}
        for number, (variable, array) in enumerate(sorted(arrays.items())):
            for index in np.ndindex(*array.numblocks):
                marker, block = ".".join(map(str, (number, *index))), TaskRef((array.name, *index))
                self._writers[marker] = Task(
                    (name, number, *index), _write_chunk, block, store, variable, index, work.done / marker
                )
        self._graph = graph | {task.key: task for task in self._writers.values()}

    def carry_out(self, action: Action, keep_steps: bool) -> None:
        self._work.open(keep_steps)
        if action is not Action.CONTINUE:
            self._work.forget_chunks()
        if action is not Action.REPLACE:
            self._lay_out()
        with self._undone_on_bad_input(action):
            self._run_steps()
        self._lay_out()
        self._write_chunks()
        self._skeleton.finish(self._store)

    @contextmanager
    def _undone_on_bad_input(self, action: Action) -> Iterator[None]:
        """Mended input has another fingerprint, so what was begun here would only be in its way."""
        try:
            yield
        except UnreadableError:
            raise
        except InputError:
            with suppress(OSError):
                if action is Action.CREATE:
                    self._clear()
                    (self._store / ROOT).remove()
                if action is not Action.CONTINUE:
                    self._work.remove()
                if action is Action.CREATE and self._store.is_local:
                    Path(self._store.url).rmdir()
            raise

    def _lay_out(self) -> None:
        if not self._work.laid_out.is_file():
            self._skeleton.mark_root(self._store)
            self._clear()
            self._skeleton.lay_out(self._store)
            self._work.laid_out.write(b"")

    def _clear(self) -> None:
        """Metadata goes first, so that no half-deleted array can be opened."""
        names = [name for name in self._store.children() if name not in (ROOT, WORK_FOLDER)]
        for name in sorted(names, key=lambda name: name not in ZARR_DOCUMENTS):
            for document in {*(self._store / name).children()} & {*ZARR_DOCUMENTS}:
                (self._store / name / document).remove()
            (self._store / name).remove()

    def _missing_chunks(self) -> list[Any]:
        done = set(self._work.done.children())
        return [task.key for marker, task in self._writers.items() if marker not in done]

    def _run_steps(self) -> None:
        graph, steps = self._work.rewrite(self._graph)
        needed = cull(graph, self._missing_chunks())[0] if steps else {}
        steps = [key for key in steps if key in needed]
        saved = sum(name.endswith(".npz") for name in self._work.steps.children())
        with counting("Computing", saved, saved + len(steps), self._shown) as advance:
            run(needed, steps, advance)

    def _write_chunks(self) -> None:
        missing, total = self._missing_chunks(), len(self._writers)
        with counting("Writing", total - len(missing), total, self._shown) as advance:
            run(self._work.rewrite(self._graph)[0], missing, advance)
        if missing := self._missing_chunks():
            raise OSError(
                f"{len(missing)} chunks that the workers wrote are not in {self._store}. "
                "Write to a place that the workers and this process share."
            )


def _write_chunk(block: Any, store: Location, name: str, index: tuple[int, ...], marker: Location) -> None:
    import zarr

    array = zarr.open_array(zarr_store(store, read_only=False), path=name, mode="r+", zarr_format=3)
    sides = zip(index, array.chunks, array.shape, strict=True)
    region = tuple(slice(i * size, min((i + 1) * size, end)) for i, size, end in sides)
    if np.shape(block) != tuple(part.stop - part.start for part in region):
        raise ValueError(f"Block {index} of {name!r} has shape {np.shape(block)}, unlike its Dask chunks")
    array[region] = np.asarray(block)
    marker.write(b"")  # a chunk of fill values is not stored, so only this shows that it is done
