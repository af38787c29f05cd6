"""The climate of a run that is being corrected, in moving windows of years."""

from typing import NamedTuple

import numpy as np

from xcalib.methods.spectral import rain
from xcalib.methods.spectral.model import HIST, Model
from xcalib.methods.spectral.moments import Moments, moments
from xcalib.numerics.timeline import Timeline
from xcalib.parallel.workflow import Record

_WINDOW_STEP = 10


class Dates(NamedTuple):
    """Of some maps of one group of months."""

    month: np.ndarray  # from 0 within the group
    held: np.ndarray  # (window, map)
    place: np.ndarray  # among the windows, as a fractional index


class Climate(NamedTuple):
    """(map, cell) arrays. Moments are NaN where the run has too few values."""

    mean: np.ndarray
    sd: np.ndarray  # of the anomalies, so without the trend
    drift: np.ndarray  # the mean of the anomalies, which is not 0 where a trend bends or ends
    usual: np.ndarray  # amount of rain; 1 for other variables


def windows_of(line: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """`held` and `place` of every time step. A window every ten years is enough to interpolate between."""
    first, last, first_served, last_served = line.windows.T
    kept = (np.arange(len(first)) % _WINDOW_STEP == 0) | (first == first_served) | (last == last_served)
    year, windows = line.year[line.column], line.windows[kept]
    place = np.interp(year, windows[:, 2:].ravel(), np.repeat(np.arange(len(windows)), 2))
    return (windows[:, :1] <= year) & (year <= windows[:, 1:2]), place


def window_moments(model: Model, dates: Dates, *parts: np.ndarray) -> Record:
    values, months = np.concatenate(parts), model.method._months_in_group
    mean, sd = zip(*(moments(values[held], dates.month[held], months) for held in dates.held), strict=True)
    return {"mean": np.array(mean, np.float32), "sd": np.array(sd, np.float32)}


def window_climate(model: Model, fitted: Record, dates: Dates, *parts: np.ndarray) -> Record:
    values = np.concatenate(parts)
    usual = np.ones((len(dates.held), 1), np.float32)
    if model.preset.intermittent:
        enough = ~np.isnan(window_moments(model, dates, values)["sd"])
        own = [rain.usual_amount(values[held]) for held in dates.held]
        usual = np.where(enough, own, fitted["usual"][HIST]).astype(np.float32)
        values = rain.to_logs(values, _at(usual, dates))
    mean = window_moments(model, dates, values)["mean"]
    rest = window_moments(model, dates, values - _at(mean, dates))
    return {"mean": mean, "sd": rest["sd"], "drift": rest["mean"], "usual": usual}


def moments_at(windows: Record, dates: Dates) -> Moments:
    return Moments(*(_at(windows[name], dates) for name in Moments._fields))


def climate_at(windows: Record, dates: Dates) -> Climate:
    return Climate(*(_at(windows[name], dates) for name in Climate._fields))


def _at(windows: np.ndarray, dates: Dates) -> np.ndarray:
    """(window, cell) or (window, month, cell) values, interpolated to each map."""
    result = np.empty((len(dates.month), windows.shape[-1]), np.float32)
    for row, month, place in zip(result, dates.month, dates.place.tolist(), strict=True):
        series, below, share = windows[:, month] if windows.ndim == 3 else windows, int(place), place % 1
        row[:] = series[below] + share * (series[below + 1] - series[below]) if share else series[below]
    return result
