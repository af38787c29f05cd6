"""Scores of each cell's distribution. Samples lie along the last axis, and NaN is missing."""

import numpy as np

from xcalib.evaluation.series import mean, ratio
from xcalib.numerics.compiling import kernel

_DISTANCES = ("wasserstein", "iqd", "iqd_upper", "iqd_middle", "iqd_lower")


def quantiles(ordered: np.ndarray, levels: np.ndarray | tuple[float, ...]) -> np.ndarray:
    """Of sorted samples, by linear interpolation, along the last axis."""
    last = np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
    position = last * np.asarray(levels, float)
    below = position.astype(np.intp)
    low, high = (np.take_along_axis(ordered, index, -1) for index in (below, np.minimum(below + 1, last)))
    return low + (position - below) * (high - low)


def standard_deviation(values: np.ndarray) -> np.ndarray:
    count = (~np.isnan(values)).sum(axis=-1)
    return np.sqrt(ratio(count * mean((values - mean(values)[..., None]) ** 2), count - 1))


def distances(run: np.ndarray, ref: np.ndarray) -> dict[str, np.ndarray]:
    """Between the empirical distributions F and G of sorted samples.

    Wasserstein's is the integral of |F − G|, and the integrated quadratic distance that of (F − G)²
    (Thorarinsdottir et al. 2013). Its weightings are those of Yuan et al., equations 16 to 18.
    """
    flat = [np.ascontiguousarray(side.reshape(-1, side.shape[-1]), np.float64) for side in (run, ref)]
    found = _integrate(*flat).reshape(len(_DISTANCES), *ref.shape[:-1])
    return dict(zip(_DISTANCES, found, strict=True))


@kernel
def _integrate(run: np.ndarray, ref: np.ndarray) -> np.ndarray:
    result = np.empty((5, len(ref)))
    for cell in range(len(ref)):
        x, y = run[cell], ref[cell]
        n, m = len(x), len(y)
        while n and np.isnan(x[n - 1]):
            n -= 1
        while m and np.isnan(y[m - 1]):
            m -= 1
        absolute = whole = upper = middle = lower = 0.0 if n and m else np.nan
        i, j, here = 0, 0, min(x[0], y[0])
        while n and m and i + j < n + m:
            from_run = j == m or (i < n and x[i] <= y[j])
            following = x[i] if from_run else y[j]
            gap = abs(i * m - j * n) / (n * m)
            absolute += gap * (following - here)
            area = gap * gap * (following - here)
            whole += area
            # G is j / m on this stretch, and x >= G⁻¹(p) exactly where G(x) >= p.
            upper += area * (20 * j >= 19 * m)
            middle += area * (9 * m <= 20 * j < 11 * m)
            lower += area * (20 * j < m)
            i, j, here = i + from_run, j + (not from_run), following
        result[0, cell], result[1, cell], result[2, cell] = absolute, whole, upper
        result[3, cell], result[4, cell] = middle, lower
    return result
