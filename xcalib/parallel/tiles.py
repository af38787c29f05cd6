"""Between (variable, member, time, *space) arrays and tiles that hold all times of a few cells."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from xcalib.data.reordering import reorder
from xcalib.geometry.tiling import Tiling
from xcalib.parallel.staging import rechunked
from xcalib.parallel.workflow import Workflow


def read_tiles(work: Workflow, values: Any, tiling: Tiling) -> list[TaskRef]:
    """One block for each tile, with all variables, members and times.

    Only tasks of the workflow may use the blocks, since in a write they are `Stored`.
    """
    chunks = (*((size,) for size in values.shape[:3]), *tiling.chunks)
    if tiling.grid.is_stations:
        values = reorder(values, tiling.station_order, 3)
    if isinstance(values, np.ndarray):
        return work.read(da.from_array(values, chunks))
    return work.read(rechunked(values, chunks))


def tiled_array(
    work: Workflow,
    label: str,
    blocks: Sequence[Task],
    leading: tuple[tuple[int, ...], ...],
    tiling: Tiling,
    dtype: Any = np.float32,
) -> da.Array:
    """The array of shape (*leading, *grid.shape) whose blocks these calls return, tile by tile."""
    array = work.array(label, blocks, (*leading, *tiling.chunks), dtype)
    if tiling.grid.is_stations:
        return reorder(array, np.argsort(tiling.station_order), len(leading))
    return array


def as_series(block: np.ndarray, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Some cells of a tile as (cell, variable, step), where steps index (member × time)."""
    flat = block.reshape(len(block), block.shape[1] * block.shape[2], -1)
    series = np.empty((len(rows), len(block), len(steps)), np.float32)
    for variable, maps in enumerate(flat):
        series[:, variable] = maps.take(steps, axis=0).take(rows, axis=1).T
    return series


def as_block(series: np.ndarray, rows: np.ndarray, steps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The reverse of `as_series` for one member. Other cells of the tile are NaN."""
    variables, times = series.shape[1:]
    block = np.full((variables, times, int(np.prod(shape))), np.nan, np.float32)
    for variable in range(variables):
        block[variable][:, rows] = series[:, variable].take(np.argsort(steps), axis=1).T
    return block.reshape(variables, 1, times, *shape)
