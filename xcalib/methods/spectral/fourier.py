"""Reweighting in the Fourier basis.

A transform needs a value everywhere on the torus. Zeros would ring at coasts, so masked cells and the
padding are drawn from the model's own process, given the map. The result then has the target's covariance
right up to the coast.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from xcalib.methods.spectral.conditionals import Imputation, whitening_rows
from xcalib.methods.spectral.layouts import Lattice
from xcalib.methods.spectral.process import Shape
from xcalib.numerics.compiling import kernel

_NEIGHBORS, _BATCH = 24, 4096


class FourierBasis:
    """Turns maps of these cells that have the correlation `shape` into maps with the spectrum `target`."""

    def __init__(self, lattice: Lattice, cells: np.ndarray, shape: Shape, target: np.ndarray) -> None:
        self._torus, self._places = lattice.torus, lattice.places(cells)
        self.weights = np.sqrt(target / (lattice.signal(shape) + shape.nugget))
        self.fineness = lattice.fineness()
        self._lagged = np.tile(lattice.lagged(shape), (2, 2)).ravel()
        self._offsets = _nearest_first(lattice)
        self._known = np.zeros(self._torus[0] * self._torus[1], bool)
        self._known[self._places] = True
        self._surround = self._imputation(self._known, np.flatnonzero(~self._known))

    def filtered(
        self, maps: np.ndarray, rngs: Sequence[np.random.Generator], filters: np.ndarray, kept: np.ndarray
    ) -> np.ndarray:
        """The maps under each set of weights, as (filter, time, kept cell)."""
        result, whole = np.empty((len(filters), len(maps), len(kept)), np.float32), np.zeros(len(self._known))
        places = self._places[kept]
        gaps, inside = self._places[:0], None
        for row, (values, rng) in enumerate(zip(maps, rngs, strict=True)):
            whole[self._places] = values
            if (lacking := self._places[np.isnan(values)]).size:
                if inside is None or not np.array_equal(lacking, gaps):
                    gaps, inside = lacking, self._imputation(self._known, lacking)
                inside.fill(whole, rng)
            self._surround.fill(whole, rng)
            coefficients = fft.rfft2(whole.reshape(self._torus))
            for out, weights in zip(result, filters, strict=True):
                out[row] = fft.irfft2(coefficients * weights, self._torus).take(places)
        return result

    def _imputation(self, known: np.ndarray, wanted: np.ndarray) -> Imputation:
        rows, columns = self._torus
        known = known.copy()
        known[wanted] = False
        table = _search(
            known.reshape(self._torus), _coarse_to_fine(wanted, columns), self._offsets, _NEIGHBORS
        )
        weights = np.empty(table.shape)
        for start in range(0, len(table), _BATCH):
            part = table[start : start + _BATCH]
            # In the tiled correlations, the index of a lag is a difference of these codes.
            code = part + part // columns * columns
            ahead = np.where(part < 0, -(2**30), code + (2 * rows + 1) * columns).astype(np.int32)
            weights[start : start + _BATCH] = whitening_rows(self._lagged, ahead[:, :, None] - code[:, None])
        return Imputation(table, weights)


def _nearest_first(lattice: Lattice) -> np.ndarray:
    """All offsets on the torus, as (row, column)."""
    north, east = (
        np.minimum(np.arange(size), size - np.arange(size)) * step
        for size, step in zip(lattice.torus, lattice.spacing, strict=True)
    )
    # Rounded, so that noise in the coordinates cannot reorder equal distances.
    distance = np.round(np.hypot(north[:, None], east) / min(lattice.spacing), 2)
    return np.column_stack(divmod(np.argsort(distance, axis=None, kind="stable"), lattice.torus[1]))


def _coarse_to_fine(places: np.ndarray, columns: int) -> np.ndarray:
    """Close to a max-min order, in n log n: every 2^k-th row and column, by falling k."""
    places = np.random.default_rng(0).permutation(places)
    bits = (places // columns) | (places % columns) | 2**20
    return places[np.argsort(-(bits & -bits), kind="stable")]


@kernel
def _search(known: np.ndarray, order: np.ndarray, offsets: np.ndarray, count: int) -> np.ndarray:
    """The table of the nearest known places. Each place is known once it has had its turn."""
    rows, columns = known.shape
    table = np.full((len(order), count + 1), -1, np.int32)
    for turn in range(len(order)):
        row, column, slot = order[turn] // columns, order[turn] % columns, count - 1
        for k in range(len(offsets)):
            y, x = row + offsets[k, 0], column + offsets[k, 1]
            y, x = y - rows if y >= rows else y, x - columns if x >= columns else x
            if known[y, x]:
                table[turn, slot] = y * columns + x
                slot -= 1
                if slot < 0:
                    break
        table[turn, count], known[row, column] = order[turn], True
    return table
