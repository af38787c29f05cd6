"""A run's slow change since the fit, as a shift of each part's offsets.

The latent field is fitted to weather. Left to it, a change of climate would fade away from the sites.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef
from scipy.special import logit

from xcalib.methods.spde.forecast import Conditioner, Forecaster, Steps
from xcalib.numerics.timeline import moving_windows
from xcalib.parallel.workflow import Record, Workflow

_WEATHER_ERRORS, _FEWEST_MONTHS = 2.0, 6


class Change(NamedTuple):
    """Both are (part, day), with the parts of all variables in turn."""

    shift: np.ndarray  # on the scale of the link
    usual: np.ndarray  # the fit's mean over the window


def survey(work: Workflow, forecaster: TaskRef, blocks: Sequence[TaskRef], steps: Sequence[Steps]) -> TaskRef:
    """The step that finds the change of each part, member and year."""
    totals = [
        work.task("totals", i, _totals, forecaster, *pair)
        for i, pair in enumerate(zip(blocks, steps, strict=True))
    ]
    dates = np.concatenate([own.date for own in steps if own.member == 0])
    return work.step("change", 0, _change, forecaster, dates, *totals)


def change_on(forecaster: Forecaster, steps: Steps, surveyed: Record | None) -> Change:
    if surveyed is None:
        return Change(*np.zeros((2, len(forecaster.parts), len(steps.date))))
    return Change(*surveyed["change"][:, :, steps.member, np.searchsorted(surveyed["years"], steps.year)])


def _totals(forecaster: Forecaster, block: np.ndarray, steps: Steps) -> np.ndarray:
    """(part, 3, day)"""
    block = block.reshape(len(block), len(steps.date), -1)
    return np.array([part.totals(block[variable], steps.position) for variable, part in forecaster.parts])


def _change(forecaster: Forecaster, dates: np.ndarray, *blocks: np.ndarray) -> Record:
    totals = np.concatenate(blocks, axis=2).reshape(len(forecaster.parts), 3, -1, len(dates))
    months, starts = np.unique(dates // 10**6, return_index=True)
    monthly = np.add.reduceat(totals, starts, axis=3)
    years, year = np.unique(months // 100, return_inverse=True)
    change = np.zeros((2, len(totals), totals.shape[2], len(years)))
    for first, last, start, stop in moving_windows(years):
        inside = (first <= year) & (year <= last)
        for index, member in np.ndindex(change.shape[1:3]):
            found = _beyond_weather(forecaster.parts[index][1], monthly[index, :, member][:, inside])
            change[:, index, member, start : stop + 1] = np.array(found)[:, None]
    return {"years": years, "change": change}


def _beyond_weather(part: Conditioner, monthly: np.ndarray) -> tuple[float, float]:
    """The shift, shrunk to nothing where weather could explain it, with a month as one draw of weather."""
    count, observed, usual = monthly = monthly[:, monthly[0] > 0]
    if not count.size:
        return 0.0, 0.0
    total, after, before = monthly.sum(axis=1)
    shift = excess = (after - before) / total
    if part.family == "gaussian":
        error = part.typical_spread / np.sqrt(len(count))
    elif len(count) < _FEWEST_MONTHS:
        error = np.inf
    else:
        error = np.linalg.norm(observed - usual - excess * count) / total
        link = logit if part.family == "bernoulli" else np.log
        half = 0.5 * (part.family == "bernoulli")  # for a run that is always dry or always wet
        shift = np.subtract(*link((np.array([after, before]) + half) / (total + 2 * half)))
    noise = _WEATHER_ERRORS * error
    return float(shift * (1 - (noise / excess) ** 2)) if abs(excess) > noise else 0.0, before / total
