"""The graph that scores one run, tile by tile, and its results as labelled arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xcalib.data.field import Field
from xcalib.errors import InputError
from xcalib.evaluation import catalog, tasks
from xcalib.evaluation.periods import SEASONS
from xcalib.evaluation.plan import PROBABILITIES, Plan
from xcalib.evaluation.series import half_width, ratio
from xcalib.evaluation.settings import Settings
from xcalib.evaluation.spatial import default_distances
from xcalib.geometry.tiling import Tiling
from xcalib.parallel.tiles import read_tiles, tiled_array
from xcalib.parallel.workflow import Record, Workflow, call

_TILE_VALUES, _LARGEST_TILE, _FAN_IN = 4_000_000, 32, 4
_ENTRIES = catalog.SCORES | catalog.CELL_CURVES | catalog.SPATIAL_CURVES | catalog.CYCLES


@dataclass(frozen=True, eq=False)
class Scoring:
    """All results are lazy, and always have a dimension "group"."""

    plan: Plan
    ref: Field
    run: Field
    _tiling: Tiling
    _work: Workflow
    _tiles: list[TaskRef]
    _totals: TaskRef
    _spatial: TaskRef | None

    @classmethod
    def build(
        cls,
        settings: Settings,
        ref: Field,
        run: Field,
        spread: Field | None = None,
        like: Field | None = None,
    ) -> "Scoring":
        """From fields at the same places and times. With `like`, only the cells that it has are scored."""
        if settings.paired and ref.values.shape[1] > 1:
            raise InputError("paired=True needs one series of observations. Select one member of ref.")
        if run.time.frequency.endswith("year"):
            settings = replace(settings, group="year")
        edges = np.array((settings.distances or default_distances(run.grid)) if run.grid.size > 1 else [])
        has_intervals = spread is not None or run.values.shape[1] > 1
        plan = Plan(settings, run.presets, (ref.time, run.time), edges, has_intervals)
        arrays = [field.values for field in (ref, run, spread) if field is not None]
        mask = None if like is None else like.values[:, :1]
        per_cell = sum(math.prod(array.shape[:3]) for array in arrays)
        tiling = Tiling(run.grid, min(max(math.isqrt(_TILE_VALUES // per_cell), 1), _LARGEST_TILE))
        work = Workflow("evaluate", plan, tiling, mask, *arrays)
        shared, shared_tiling = work.share("plan", plan), work.share("tiling", tiling)
        inputs = [read_tiles(work, array, tiling) for array in arrays]
        if mask is not None:
            pairs = enumerate(zip(inputs[0], read_tiles(work, mask, tiling), strict=True))
            inputs[0] = [work.task("mask", i, tasks.masked_like, *pair) for i, pair in pairs]
        blocks = list(zip(*inputs, strict=True))
        tiles = [work.task("score", i, tasks.score_tile, shared, *each) for i, each in enumerate(blocks)]
        totals, spatial = _merged(work, "total", tiles, tasks.add_up), None
        if edges.size:
            samples = [
                work.task("sample", i, tasks.sample_tile, shared, shared_tiling, i, *each[:2])
                for i, each in enumerate(blocks)
            ]
            sample = _merged(work, "keep", samples, tasks.keep_sample, shared)
            spatial = work.task("spatial", 0, tasks.score_sample, shared, shared_tiling, sample)
        return cls(plan, ref, run, tiling, work, tiles, totals, spatial)

    @property
    def is_lazy(self) -> bool:
        return self.ref.is_lazy or self.run.is_lazy

    @property
    def coords(self) -> dict[str, Any]:
        plan, names = self.plan, [str(name) for name in self.run.names]
        return {
            "variable": names,
            "group": [SEASONS[g] for g in plan.groups] if plan.settings.group == "season" else plan.groups,
            "quantile": list(plan.settings.quantiles),
            "lag": list(plan.settings.lags),
            "pair": [f"{names[i]} and {names[j]}" for i, j in plan.pairs],
            "probability": PROBABILITIES,
            "month": plan.months,
            "distance": plan.distances,
        }

    def map(self, name: str, kind: str = "map") -> xr.DataArray:
        """A score in each cell, or with kind "half", half the width of its interval."""
        dims = ("group", *_ENTRIES[name].dims)
        leading = tuple((len(self.coords[dim]),) for dim in dims)
        shapes = (self._tiling.cells(tile).shape for tile in range(self._tiling.count))
        blocks = [
            call(_tile_map, tile, f"{kind} {name}", s) for tile, s in zip(self._tiles, shapes, strict=True)
        ]
        array = tiled_array(self._work, f"{kind}_{name}", blocks, leading, self._tiling)
        return self.run.label(array, dims).assign_coords({dim: self.coords[dim] for dim in dims})

    def overall(self, name: str) -> xr.DataArray:
        """A score or a curve for the whole domain. Scores keep their replicates, of which 0 is the data."""
        entry, coords = _ENTRIES[name], self.coords
        dims = entry.dims if name in catalog.CYCLES else ("replicate", "group", *entry.dims)
        sizes = {dim: len(labels) for dim, labels in coords.items()}
        sizes["replicate"] = 1 if name in catalog.CELL_CURVES else 1 + self.plan.settings.bootstrap
        block = (
            call(_pick, self._spatial, name) if entry.needs == "space" else call(_mean, self._totals, name)
        )
        array = self._work.array(f"overall_{name}", [block], tuple((sizes[dim],) for dim in dims), np.float64)
        result = xr.DataArray(array, {dim: coords[dim] for dim in dims if dim in coords}, dims)
        return result if name in catalog.SCORES else result.isel(replicate=0, missing_dims="ignore")

    def overall_half_width(self, name: str) -> xr.DataArray:
        resampled = self.overall(name)[1:]
        blocks = self.plan.block_counts().reshape(-1, *[1] * (resampled.ndim - 2))
        half = resampled.data.map_blocks(half_width, blocks=blocks, drop_axis=0, meta=np.empty(0))
        return resampled[0].copy(data=half)

    def computed(self, *results: Any) -> tuple[Any, ...]:
        """Input in memory is scored by this process, whatever the scheduler."""
        return dask.compute(*results, **({} if self.is_lazy else {"scheduler": "threads"}))


def _merged(
    work: Workflow, label: str, parts: Sequence[TaskRef], merge: Callable[..., Record], *first: TaskRef
) -> TaskRef:
    """Merge a few records at a time, so that no task holds many."""
    level = 0
    while len(parts) > 1:
        starts = range(0, len(parts), _FAN_IN)
        parts = [work.task(f"{label}{level}", i, merge, *first, *parts[i : i + _FAN_IN]) for i in starts]
        level += 1
    return parts[0]


def _tile_map(record: Record, key: str, shape: tuple[int, ...]) -> np.ndarray:
    return record[key].reshape(*record[key].shape[:-1], *shape)


def _pick(record: Record, name: str) -> np.ndarray:
    return record[name]


def _mean(totals: Record, name: str) -> np.ndarray:
    return ratio(totals[f"sum {name}"], totals[f"count {name}"])
