"""A few scores of a run before and after correction, on a bounded sample of cells. Private."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcalib.data.calendars import TimeAxis
from xcalib.data.field import Field, read_field
from xcalib.data.pairing import Variables
from xcalib.data.training import read_training

PATCHES, PATCH_CELLS = 8, 16
DRY_BELOW = 1.0  # mm/day, as in the usual climate indices
_LEVELS = (np.arange(500) + 0.5) / 500


class Score(NamedTuple):
    name: str
    before: float
    after: float


@dataclass(frozen=True)
class _Sample:
    values: np.ndarray  # (variable, time, cell)
    time: TimeAxis

    def anomalies(self) -> np.ndarray:
        """Without each month's mean, so that correlations describe weather and not the seasons."""
        result = self.values.copy()
        for month in np.unique(self.time.month):
            rows = self.time.month == month
            result[:, rows] -= _mean(result[:, rows], axis=1)[:, None]
        return result


def summarize(
    raw: xr.Dataset,
    corrected: xr.Dataset,
    ref: xr.Dataset,
    *,
    variables: Variables = None,
    compute: Callable[[Any], np.ndarray] = np.asarray,
) -> list[Score]:
    """Mean absolute errors against `ref`, of the first member. `compute` gets the corrected sample."""
    observed, model = read_training(ref, raw, variables=variables)
    adjusted = read_field(corrected, role="the output", names=model.names, presets=model.presets)
    cells = _sample_cells(observed, model)
    months = np.intersect1d(observed.time.month, model.time.month)
    truth, before = (
        dict(_statistics(_sample(f, cells, months, np.asarray), model)) for f in (observed, model)
    )
    after = dict(_statistics(_sample(adjusted, cells, months, compute), model))
    return [
        Score(name, *(float(_mean(np.abs(run[name] - wanted).ravel(), 0)) for run in (before, after)))
        for name, wanted in truth.items()
        if wanted.size
    ]


def _sample_cells(observed: Field, model: Field) -> np.ndarray:
    """Patches of cells that have data, so that both near and far pairs are in the sample."""
    has_data = [np.isfinite(field.values[:, 0]).any(axis=1).all(axis=0) for field in (observed, model)]
    cells = np.flatnonzero(np.asarray(has_data[0] & has_data[1]))
    if len(cells) <= PATCHES * PATCH_CELLS:
        return cells
    points = model.grid.points[cells]
    centres = points[np.random.default_rng(0).choice(len(cells), PATCHES, replace=False)]
    return cells[np.unique([np.argsort(-points @ centre)[:PATCH_CELLS] for centre in centres])]


def _sample(
    field: Field, cells: np.ndarray, months: np.ndarray, compute: Callable[[Any], np.ndarray]
) -> _Sample:
    where = (slice(None), slice(None), *np.unravel_index(cells, field.grid.shape))
    first = field.values[:, 0]
    values = compute(first.vindex[where].transpose(1, 2, 0)) if field.is_lazy else first[where]
    rows = np.flatnonzero(np.isin(field.time.month, months))
    return _Sample(values[:, rows].astype(np.float64), field.time.take(rows))


def _statistics(sample: _Sample, field: Field) -> Iterator[tuple[str, np.ndarray]]:
    """Arrays whose mean absolute difference between two samples is the named score."""
    anomalies = sample.anomalies()
    follows = np.flatnonzero(np.diff(sample.time.step) == 1)
    for name, preset, values, own in zip(field.names, field.presets, sample.values, anomalies, strict=True):
        units = f" ({preset.units})" if preset.units else ""
        yield f"{name}: Wasserstein distance{units}", np.nanquantile(values, _LEVELS, axis=0)
        if preset.intermittent:
            yield f"{name}: dry-day share", _mean(np.where(np.isnan(values), np.nan, values < DRY_BELOW), 0)
        pairs = [_correlation(own[:, [cell]], own[:, :cell]) for cell in range(own.shape[1])]
        yield f"{name}: spatial correlation", np.concatenate(pairs)
        yield f"{name}: lag-1 correlation", _correlation(own[follows], own[follows + 1])
    for i, j in zip(*np.triu_indices(len(field.names), 1), strict=True):
        yield f"{field.names[i]} and {field.names[j]}: correlation", _correlation(anomalies[i], anomalies[j])


def _correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of anomalies, column by column, over the rows that both have."""
    both = np.isfinite(a) & np.isfinite(b)
    a, b = np.where(both, a, 0), np.where(both, b, 0)
    with np.errstate(invalid="ignore"):
        return (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0))


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """np.nanmean, without its warning where all values are missing."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=axis) / np.isfinite(values).sum(axis=axis)
