"""The seasonal cycle and slow trend of a series on a `Timeline`."""

import numpy as np

from xcalib.numerics.compiling import kernel
from xcalib.numerics.timeline import Timeline

_HARMONICS = 3
_YEARS_PER_DEGREE = 40
_MOST_DEGREES = 4


class Smoother:
    """Least squares on harmonics and a polynomial in time. In a long run the annual cycle may drift."""

    def __init__(self, timeline: Timeline) -> None:
        date = timeline.date
        span = max(np.ptp(date), 3.0)  # a short run's trend is weather
        time = 2 * (date - date.mean()) / span
        degree = min(1 + int(span // _YEARS_PER_DEGREE), _MOST_DEGREES)
        waves = [wave(2 * np.pi * k * date) for k in range(1, _HARMONICS + 1) for wave in (np.sin, np.cos)]
        drifting = [time * wave for wave in waves[:2]] if degree > 1 else []
        self._basis = np.vstack([*waves, np.polynomial.legendre.legvander(time, degree).T, *drifting])
        # The ridge keeps this well posed for a single season.
        gram = self._basis @ self._basis.T + 1e-3 * len(date) * np.eye(len(self._basis))
        self._projection = np.linalg.solve(gram, self._basis)
        self._edges = timeline.month_edges

    def anomalies(self, series: np.ndarray) -> np.ndarray:
        """What is left without the cycle, the trend and each month's mean."""
        rest = series - self._coefficients(series) @ self._basis
        return (rest - _monthly_means(rest, self._edges)).astype(np.float32)

    def trend(self, series: np.ndarray) -> np.ndarray:
        return self._coefficients(series)[2 * _HARMONICS :] @ self._basis[2 * _HARMONICS :]

    def _coefficients(self, series: np.ndarray) -> np.ndarray:
        series = series.astype(np.float64)
        if (missing := np.isnan(series)).any():
            series[missing] = _monthly_means(series, self._edges)[missing]
        return self._projection @ (series - series.mean())


@kernel
def _monthly_means(series: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each step. A month without values gets the mean of the others."""
    totals, counts = np.zeros(12), np.zeros(12)
    for month in range(12):
        total = count = 0.0
        for value in series[edges[month] : edges[month + 1]]:
            if not np.isnan(value):
                total, count = total + value, count + 1
        totals[month], counts[month] = total, count
    result = np.empty(len(series))
    for month in range(12):
        mean = totals[month] / counts[month] if counts[month] else totals.sum() / max(counts.sum(), 1)
        result[edges[month] : edges[month + 1]] = mean
    return result
