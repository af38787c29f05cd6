"""Gaussian fields with an exponential variogram on a regular lattice, by FFT.

Plain circulant embedding fails when the range is long. Only differences between cells matter here, so this
is the intrinsic embedding of Stein (2002), which is exact at any range: the covariance is bent down to 0 at
the lattice's diameter by a quadratic, and a random plane puts that quadratic back.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from xcalib.geometry.grid import Grid
from xcalib.geometry.sphere import distance_km, unit_vectors
from xcalib.methods.downscaling.generator.clouds import Cloud

_NEGLIGIBLE_RANGES = 10  # beyond so many, the covariance is under 0.00005 and is simply cut off
_RANGE_STEP = 0.02  # days whose ranges are this close, as a ratio, share one spectrum
_MOST_STRETCH = 2.0


class Lattice(NamedTuple):
    """Cells of a grid, taken to lie on a plane with even spacing."""

    rows: np.ndarray
    columns: np.ndarray
    spacing: tuple[float, float]  # in km

    @property
    def places(self) -> np.ndarray:
        return np.column_stack([self.rows, self.columns]) * self.spacing

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.rows.max()) + 1, int(self.columns.max()) + 1

    def sampler(self, longest: float) -> "Sampler":
        return Sampler(self, longest)


def layout_of(grid: Grid, cells: np.ndarray) -> Lattice | Cloud:
    """A lattice, unless the cells are too uneven for one, as near a pole, or meet across the grid's seam."""
    rows, columns = np.divmod(cells, grid.shape[1])
    steps = [_steps(grid, rows, columns, axis) for axis in (0, 1)]
    has_seam = grid.is_periodic and np.ptp(columns) == grid.shape[1] - 1
    spacing = [float(np.median(own)) for own in steps]
    if has_seam or any(own.max() > _MOST_STRETCH * own.min() for own in steps) or _is_pole(grid, cells):
        return Cloud.of(grid.points[cells])
    north, east = (own or other for own, other in zip(spacing, spacing[::-1], strict=True))
    return Lattice(rows - rows.min(), columns - columns.min(), (north, east))


def _is_pole(grid: Grid, cells: np.ndarray) -> bool:
    return bool((np.abs(grid.lat.flat[cells]) == 90).sum() > 1)


def _steps(grid: Grid, rows: np.ndarray, columns: np.ndarray, axis: int) -> np.ndarray:
    """From each cell to the one beside it, in km."""
    if grid.shape[axis] == 1:
        return np.zeros(1)
    here, beside = (rows, columns), [rows, columns]
    beside[axis] = np.abs(here[axis] - 1)
    return distance_km(*(unit_vectors(grid.lat[i, j], grid.lon[i, j]) for i, j in (here, beside)))


@dataclass(eq=False)
class Sampler:
    """Draws fields on a lattice, for ranges up to `longest`."""

    lattice: Lattice
    longest: float

    def __post_init__(self) -> None:
        shape, spacing = self.lattice.shape, self.lattice.spacing
        diameter = float(np.hypot(*np.multiply(shape, spacing)))
        self._support = min(diameter, _NEGLIGIBLE_RANGES * self.longest)
        self._is_bent = self._support == diameter
        margins = [int(np.ceil(self._support / step)) for step in spacing]
        self._torus = [
            fft.next_fast_len(n + margin, real=True) for n, margin in zip(shape, margins, strict=True)
        ]
        self._places = self.lattice.places
        self._last: tuple[float, np.ndarray] | None = None

    def draw(self, nugget: float, sill: float, reach: float, rng: np.random.Generator) -> np.ndarray:
        """A field with this variogram, and with mean zero over the cells."""
        rounded = float(np.exp(_RANGE_STEP * np.round(np.log(reach) / _RANGE_STEP)))
        if self._last is None or self._last[0] != rounded:
            self._last = rounded, self._amplitudes(rounded)
        lattice, (ny, nx) = self.lattice, self.lattice.shape
        noise = rng.standard_normal(self._torus, np.float32) * self._last[1]
        # The sum of the two parts is the Hartley transform, which makes a real field from real noise.
        waves = fft.fft(fft.fft(noise, axis=1)[:, :nx], axis=0)[:ny]
        field = (waves.real + waves.imag)[lattice.rows, lattice.columns]
        field = field + np.sqrt(2 * self._bend(rounded)) * (self._places @ rng.standard_normal(2))
        field = np.sqrt(sill) * field + np.sqrt(nugget) * rng.standard_normal(len(field), np.float32)
        return field - field.mean()

    def _bend(self, reach: float) -> float:
        """The coefficient of distance² that makes the covariance level at the end of its support."""
        return float(self._is_bent * np.exp(-self._support / reach) / (2 * reach * self._support))

    def _amplitudes(self, reach: float) -> np.ndarray:
        """Roots of the eigenvalues. Distances beyond half the torus wrap around and add up."""
        (ny, nx), (north, east) = self._torus, self.lattice.spacing
        distance = np.minimum(
            np.hypot(north * np.arange(ny + 1)[:, None], east * np.arange(nx + 1)), self._support
        )
        covariance = np.exp(-distance / reach) + self._bend(reach) * distance**2
        covariance -= covariance[-1, -1]
        covariance = covariance[:-1] + covariance[:0:-1]
        covariance = covariance[:, :-1] + covariance[:, :0:-1]
        return np.sqrt(np.maximum(fft.fft2(covariance).real, 0) / covariance.size).astype(np.float32)
