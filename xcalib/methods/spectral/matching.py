"""Factors for a few bands of the weights, which make the corrected hist's variogram the observed one.

Real spectra are not Matérn. The likelihood then follows the finest scales, which most coefficients belong
to, and the ratio of two such fits can be far off at the scales that hold the variance.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from xcalib.geometry.sphere import distance_km

BANDS = 5
_BINS = 10
_SHRINKAGE, _SMOOTHING = 0.02, 0.03  # against errors in the log variogram


def factors_at(fineness: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """For each coefficient, whose `fineness` runs from 0 to 1."""
    return np.interp(fineness, np.linspace(0, 1, BANDS), factors)


def match(bands: np.ndarray, common: np.ndarray, observed: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The factors of (band, time, cell) anomalies, whose sum with `common` is the corrected hist."""
    variogram = _variogram_of(points)
    target = variogram(observed)

    def errors(logs: np.ndarray) -> np.ndarray:
        misfit = np.log(variogram(np.tensordot(np.exp(logs), bands, 1) + common) / target)
        return np.concatenate([np.nan_to_num(misfit), _SHRINKAGE * logs, _SMOOTHING * np.diff(logs)])

    return np.exp(least_squares(errors, np.zeros(BANDS), bounds=(-3, 3), ftol=1e-6, max_nfev=20).x)


def _variogram_of(points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The semivariogram of scaled (time, cell) anomalies, in bins of log distance. NaN without pairs."""
    distance = distance_km(points[:, None], points).ravel()
    apart = distance > 1e-3
    edges = np.geomspace(distance.min(where=apart, initial=2e4), max(distance.max(), 1e-3), _BINS + 1)
    bins = np.where(apart, np.searchsorted(edges[1:-1], distance), _BINS)

    def variogram(maps: np.ndarray) -> np.ndarray:
        present, maps = 1.0 - np.isnan(maps), np.nan_to_num(maps).astype(np.float64)
        maps /= np.sqrt((np.sum(maps**2, axis=0) + 1e-30) / np.maximum(present.sum(axis=0), 1))
        if present.all():
            sums, counts = len(maps) - maps.T @ maps, np.full(len(bins), len(maps))
        else:
            sums, counts = maps.T**2 @ present - maps.T @ maps, present.T @ present
        total, count = (np.bincount(bins, x.ravel(), _BINS + 1)[:-1] for x in (sums, counts))
        return total / np.where(count > 0, count, np.nan) + 1e-6

    return variogram
