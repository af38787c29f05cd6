"""Sparse weights from one grid to another, and their application to data with gaps."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xcalib.errors import InputError
from xcalib.geometry.grid import Grid
from xcalib.geometry.remap_locate import containing_cells, fractional_indices, nearest_points

if TYPE_CHECKING:
    from scipy.sparse import csr_array

METHODS = ("conservative", "bilinear", "nearest")
SAME_STATION_KM = 2.0  # coordinates written to the minute of arc still match
_HALF = 0.5 - 1e-6
_BATCH_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class Weights:
    """A target is the weighted mean of its valid sources, or NaN if they weigh less than `least`."""

    matrix: "csr_array"  # (target, source); for cells, the share of the target's area
    source_shape: tuple[int, ...]
    target_shape: tuple[int, ...]
    least: float = _HALF

    @property
    def covered(self) -> np.ndarray:
        """The targets that get a value when no source is missing."""
        return (self.matrix.sum(axis=1) >= self.least).reshape(self.target_shape)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Remap the last axes. Each map is summed on its own, so batching cannot change a value."""
        leading = values.shape[: values.ndim - len(self.source_shape)]
        maps = values.reshape(-1, self.matrix.shape[1])
        result = np.full((len(maps), self.matrix.shape[0]), np.nan, np.result_type(values.dtype, np.float32))
        batch = max(_BATCH_VALUES // max(self.matrix.shape), 1)
        for start in range(0, len(maps), batch):
            rows = slice(start, start + batch)
            columns = np.array(maps[rows].T, np.float64, order="C")
            valid = ~np.isnan(columns)
            columns[~valid] = 0
            weight = self.matrix @ valid.astype(np.float64)
            np.divide(self.matrix @ columns, weight, out=result[rows].T, where=weight >= self.least)
        return result.reshape(*leading, *self.target_shape)

    def source_window(self) -> tuple[slice, ...]:
        """The smallest box that holds all sources with a weight."""
        used = np.unravel_index(np.flatnonzero(np.bincount(self.matrix.indices)), self.source_shape)
        return tuple(slice(int(index.min()), int(index.max()) + 1) for index in used)

    def windowed(self) -> "Weights":
        """The same weights, for sources cut down to `source_window()`."""
        kept = np.arange(self.matrix.shape[1]).reshape(self.source_shape)[self.source_window()]
        return replace(self, matrix=self.matrix[:, kept.ravel()].sorted_indices(), source_shape=kept.shape)


def remap_weights(source: Grid, target: Grid, how: str = "conservative") -> Weights:
    """Weights by one of `METHODS`. Nothing is extrapolated beyond the source's cells.

    A station takes its containing cell unless `how` is bilinear. A cell takes the mean of the stations
    in it, and a station takes the one at the same place, whatever `how` is.
    """
    if how not in METHODS:
        raise InputError(f"Unknown remapping {how!r}. Choose from {', '.join(METHODS)}.")
    if not source.has_area and target.has_area:
        matrix = _selection(containing_cells(target, source), target.size).T.tocsr()
    elif not source.has_area:
        matrix = _selection(nearest_points(source, target, SAME_STATION_KM), source.size)
    elif how == "bilinear":
        matrix = _bilinear(source, target)
    elif how == "nearest" or not target.has_area:
        matrix = _selection(containing_cells(source, target), source.size)
    else:
        from xcalib.geometry.remap_overlap import area_shares

        matrix = area_shares(source, target)
    matrix.eliminate_zeros()
    return Weights(matrix.sorted_indices(), source.shape, target.shape)


def _selection(chosen: np.ndarray, columns: int) -> "csr_array":
    """A one in each row at its chosen column, and none where that is -1."""
    from scipy.sparse import csr_array

    rows = np.flatnonzero(chosen >= 0)
    return csr_array((np.ones(rows.size), (rows, chosen[rows])), shape=(chosen.size, columns))


def _bilinear(source: Grid, target: Grid) -> "csr_array":
    from scipy.sparse import csr_array

    y, x = fractional_indices(source, target)
    rows = np.flatnonzero(~np.isnan(y))
    ny, nx = source.shape
    pieces = [
        (weight_y * weight_x, rows, j * nx + i)
        for j, weight_y in _neighbours(y[rows], ny, periodic=False)
        for i, weight_x in _neighbours(x[rows], nx, source.is_periodic)
    ]
    weights, rows, columns = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return csr_array((weights, (rows, columns)), shape=(target.size, source.size))


def _neighbours(index: np.ndarray, size: int, periodic: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """The two indices around each fractional one, with weights. The outer half cell is flat."""
    index = index if periodic else np.clip(index, 0, size - 1)
    below = np.floor(index).astype(np.int64)
    return [(below % size, 1 - (index - below)), ((below + 1) % size, index - below)]
