"""The exponential variogram with a nugget: fitted by month, and smoothed over the year.

Parameters are (nugget, partial sill, range in km).
"""

import numpy as np

_BINS, _RANGES = 15, 200
_REACH = 0.5  # of the farthest pair; beyond it the pairs are few and all at the rim
_SMOOTHING = 0.6 / 12  # in years


def fit_months(residuals: np.ndarray, places: np.ndarray, month: np.ndarray) -> np.ndarray:
    """(12, 3), from (cell, step) residuals at (cell, axis) places in km. NaN for a month without pairs."""
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    # The few pairs that crowd around a pole would otherwise outweigh all the others.
    least = np.median(np.where(apart > 0, apart, np.inf).min(axis=1)) / 2
    pairs = np.nonzero(np.triu(apart > least))
    distance, result = apart[pairs], np.full((12, 3), np.nan)
    if not distance.size:
        return result
    # The bins widen with distance, so that the nearest pairs, which show the nugget, have their own.
    edges = np.geomspace(distance.min(), max(_REACH * distance.max(), 3 * distance.min()), _BINS + 1)
    bins = np.searchsorted(edges[1:], distance)
    for number in np.unique(month):
        squares, counts = (part[pairs] for part in _pair_sums(residuals[:, month == number]))
        count, square, lag = (
            np.bincount(bins, w, _BINS + 1)[:-1] for w in (counts, squares, counts * distance)
        )
        if (filled := count > 0).any():
            count = count[filled]
            result[number - 1] = fit_curve(lag[filled] / count, square[filled] / (2 * count), count)
    return result


def _pair_sums(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sums of squared differences and their counts, over the steps that both cells have."""
    present, filled = 1.0 - np.isnan(residuals), np.nan_to_num(residuals).astype(np.float64)
    squares = filled**2 @ present.T
    return np.maximum(squares + squares.T - 2 * filled @ filled.T, 0), present @ present.T


def fit_curve(distance: np.ndarray, semivariance: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Least squares with weights of count / distance², which favour the near pairs."""
    from scipy.optimize import nnls

    root, candidates = np.sqrt(count) / distance, []
    for reach in np.geomspace(distance.min() / 2, 10 * distance.max(), _RANGES):
        design = np.column_stack([root, -root * np.expm1(-distance / reach)])
        sills, misfit = nnls(design, root * semivariance)
        candidates.append((misfit, *sills, reach))
    return np.array(min(candidates)[1:])


def smoothed(monthly: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The parameters at these fractions of the year, (step, 3), by a Gaussian kernel around the year.

    Sill and range trade off against each other, so it is their ratio, the slope at 0, that is smoothed.
    """
    known = np.flatnonzero(~np.isnan(monthly[:, 0]))
    if not known.size:  # a single cell
        return np.tile([0.0, 0.0, 1.0], (len(position), 1))
    apart = (position[:, None] - (known + 0.5) / 12 + 0.5) % 1 - 0.5
    weights = np.exp(-0.5 * (apart / _SMOOTHING) ** 2)
    nugget, sill, reach = monthly[known].T
    nugget, slope, decay = np.array([nugget, sill / reach, 1 / reach]) @ weights.T / weights.sum(axis=1)
    return np.column_stack([nugget, slope / decay, 1 / decay])
