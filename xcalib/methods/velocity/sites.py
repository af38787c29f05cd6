"""The data, reduced to a straight line in time at each site."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xcalib.errors import InputError
from xcalib.geometry.tangents import latitude_longitude

LEAST_YEARS = 3
_SAME_PLACE = np.cos(np.radians(1e-5))
_ROUNDING = 1e-6  # values were read in single precision
_THIN = 0.005  # sites this much longer than wide are a line


class Lines(NamedTuple):
    """Each site's least-squares line. They are sufficient: the likelihood needs nothing else."""

    years: np.ndarray  # how many have a value
    time: np.ndarray  # their mean
    spread: np.ndarray  # their sum of squares about it
    mean: np.ndarray
    slope: np.ndarray
    squares: np.ndarray  # of the residuals


@dataclass(frozen=True, eq=False)
class Sites:
    """Times are years since `centre`, and values are (stated − `origin`) / `unit`."""

    points: np.ndarray
    heights: np.ndarray | None  # km
    lines: Lines
    centre: float
    origin: float
    unit: float  # about the size of a year's noise, which frees priors and sampler from the stated units
    weather: np.ndarray  # (2, site, year): each year's share of the error in each mean and slope

    @classmethod
    def of(
        cls, values: np.ndarray, years: np.ndarray, points: np.ndarray, heights: np.ndarray | None
    ) -> Self:
        """`values` is (year, site), NaN where missing. Every site has a value, and years may repeat."""
        used = np.isfinite(values).any(axis=1)
        values, years = values[used].T.astype(np.float64), years[used]
        centre, origin = float(years.min() + years.max()) / 2, float(np.nanmean(values))
        lines, _ = _fit_lines(values - origin, years - centre)
        noise = np.sqrt(lines.squares.sum() / np.maximum(lines.years - 2, 0).sum())
        unit = float(max(noise, 1e-3 * np.nanstd(values)))  # exact data have no noise
        lines, weather = _fit_lines((values - origin) / unit, years - centre)
        return cls(points, heights, lines, centre, origin, unit, weather)


def _fit_lines(values: np.ndarray, times: np.ndarray) -> tuple[Lines, np.ndarray]:
    present = np.isfinite(values)
    values, count = np.where(present, values, 0), present.sum(axis=1, keepdims=True).astype(float)
    time, mean = (present @ times)[:, None] / count, values.sum(axis=1, keepdims=True) / count
    since = present * (times - time)
    spread = np.square(since).sum(axis=1, keepdims=True)
    pull = since / np.where(spread > 0, spread, np.inf)
    slope = (pull * values).sum(axis=1, keepdims=True)
    residuals = present * (values - mean - slope * since)
    squares = np.square(residuals).sum(axis=1, keepdims=True)
    # A line bends towards its own data, so residuals understate the errors.
    errors = residuals / np.sqrt(np.maximum(1 - 1 / count - pull * since, 1e-6))
    lines = Lines(*(column[:, 0] for column in (count, time, spread, mean, slope, squares)))
    return lines, np.stack([errors / count, errors * pull])


def require_record(values: np.ndarray, years: np.ndarray, what: str) -> None:
    """Refuse values, (year, site), that cannot show a trend."""
    present = np.isfinite(values)
    longest = np.sum([present[years == year].any(axis=0) for year in np.unique(years)], axis=0).max()
    if longest < LEAST_YEARS:
        raise InputError(
            f"{what} has at most {longest} complete year(s) at any site, and a trend needs at least three "
            "years. Give a longer record, or lower `completeness`."
        )
    low, high = np.nanmin(values), np.nanmax(values)
    if high - low <= _ROUNDING * abs(high):
        raise InputError(f"{what} is constant, so it has no contours to move. Choose another variable.")


def require_area(points: np.ndarray, what: str) -> None:
    """Refuse sites that cannot show a gradient: on one great circle, or in line on a map."""
    lat, lon = latitude_longitude(points)
    east = ((lon - lon[0] + 180) % 360 - 180) * np.cos(np.radians(lat)).mean()
    if len(points) < 3 or _is_line(np.column_stack([east, lat])) or _is_great_circle(points):
        raise InputError(
            f"The {len(points)} site(s) of {what} lie on one line, so the gradient across it is unknown. "
            "Give sites that cover an area."
        )


def _is_line(places: np.ndarray) -> bool:
    length, width = np.linalg.svd(places - places.mean(axis=0), compute_uv=False)
    return bool(width <= _THIN * length)


def _is_great_circle(points: np.ndarray) -> bool:
    _, length, width = np.linalg.svd(points, compute_uv=False)
    return bool(width <= _THIN * length)


def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Indices of up to `count` distinct points, each the farthest from those before it."""
    chosen, nearness = [0], points @ points[0]
    while len(chosen) < count and nearness.min() < _SAME_PLACE:
        chosen.append(int(np.argmin(nearness)))
        np.maximum(nearness, points @ points[chosen[-1]], out=nearness)
    return np.array(chosen)
