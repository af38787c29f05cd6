"""A run's slow change since the fit, which goes around the interpolation and the regression.

Both are fitted to weather, and would pass on too little or too much of a change of climate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from xcalib.data.presets import Preset
from xcalib.methods.spde.forecast import Steps
from xcalib.methods.spde.objective import Sealed
from xcalib.methods.spde.parts import Part
from xcalib.methods.spde.regression import seasonal_design
from xcalib.methods.spde.trend import Local, Places
from xcalib.numerics.timeline import build_timeline
from xcalib.parallel.workflow import Record, Workflow

_WEATHER_SPREADS = 2.0


class Climate(NamedTuple):
    """The fit's seasonal means at the field's sites, of the variables whose change is a difference."""

    variables: int
    means: dict[int, Local]

    @classmethod
    def of(cls, parts: Sequence[Sequence[Part]], presets: Sequence[Preset], sites: Places) -> "Climate":
        added = [i for i, preset in enumerate(presets) if not (preset.relative or preset.intermittent)]
        return cls(len(presets), {i: parts[i][0].trend.at(sites, sites) for i in added})

    def survey(self, work: Workflow, blocks: Sequence[TaskRef], steps: Sequence[Steps]) -> TaskRef:
        """The step that finds the change of each variable, member and year."""
        climate = work.share("climate", Sealed(self))
        departures = [
            work.task("departures", i, _departures, climate, *pair)
            for i, pair in enumerate(zip(blocks, steps, strict=True))
        ]
        dates = np.concatenate([own.date for own in steps if own.member == 0])
        return work.step("change", 0, _change, climate, dates, *departures)


def change_on(steps: Steps, found: Record) -> np.ndarray:
    """(variable, day), from the record of `Climate.survey`."""
    return found["change"][:, steps.member, np.searchsorted(found["years"], steps.year)]


def _departures(climate: Sealed, block: np.ndarray, steps: Steps) -> np.ndarray:
    """(variable, day): the mean over the sites that have a value, or else NaN."""
    result = np.full((climate.value.variables, len(steps.date)), np.nan)
    for index, local in climate.value.means.items():
        usual = seasonal_design(steps.position, local.coefficients.shape[1] // 2) @ local.coefficients.T
        departure = block[index].reshape(usual.shape) - usual
        count = np.count_nonzero(~np.isnan(departure), axis=1)
        np.divide(np.nansum(departure, axis=1), count, out=result[index], where=count > 0)
    return result


def _change(climate: Sealed, dates: np.ndarray, *blocks: np.ndarray) -> Record:
    departures = np.concatenate(blocks, axis=1).reshape(climate.value.variables, -1, len(dates))
    years, year = np.unique(dates // 10**8, return_inverse=True)
    change = np.zeros((*departures.shape[:2], len(years)))
    once = np.ones(len(years), int)
    for first, last, start, stop in build_timeline(years, once, 0 * once, years, 1, 0).windows:
        inside = (first <= year) & (year <= last)
        for index, local in climate.value.means.items():
            change[index, :, start : stop + 1] = [
                [_beyond_weather(own[inside], dates[inside] // 10**6, np.nanmean(local.spread))]
                for own in departures[index]
            ]
    return {"years": years, "change": change}


def _beyond_weather(departures: np.ndarray, months: np.ndarray, spread: float) -> float:
    """The mean, shrunk to nothing where weather could explain it, with a month as one draw of weather."""
    known = ~np.isnan(departures)
    if not known.any():
        return 0.0
    mean, noise = departures[known].mean(), _WEATHER_SPREADS * spread / np.sqrt(len(np.unique(months[known])))
    return float(mean - noise**2 / mean) if abs(mean) > noise else 0.0
