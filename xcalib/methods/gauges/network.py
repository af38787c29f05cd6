"""The gauges of a fit, and the tasks that regress them on blocks of interpolated days."""

import warnings
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from xcalib.methods.gauges.relation import Relation, Sites
from xcalib.methods.spde.blocks import physical
from xcalib.methods.spde.change import Change
from xcalib.methods.spde.forecast import Forecaster, Steps
from xcalib.methods.spde.predictive import summarize
from xcalib.methods.spde.regression import fit_sites, seasonal_design

_LEAST_CORRELATION = 0.2
Relations = Sequence[Sequence[Relation]]


class Record(NamedTuple):
    dates: np.ndarray  # ascending
    values: np.ndarray  # (variable, date, gauge)

    def on(self, dates: np.ndarray) -> np.ndarray:
        """NaN outside the record."""
        rows = np.minimum(np.searchsorted(self.dates, dates), len(self.dates) - 1)
        return np.where((self.dates[rows] == dates)[:, None], self.values[:, rows], np.nan)

    def lacks(self, dates: np.ndarray) -> np.ndarray:
        """(variable, date): whether no gauge has a value."""
        return np.isnan(self.on(dates)).all(axis=2)


def field_of_block(forecaster: Forecaster, block: np.ndarray, steps: Steps, change: Change) -> np.ndarray:
    """(part, day, place): the regressor of each part of each variable, without the change."""
    days = forecaster.marginals(block, steps, change.shift, np.zeros_like(change.shift))
    return np.stack([[part.link_of_expectation() for part in day] for day in days], axis=1)


def downscale_block(
    forecaster: Forecaster,
    block: np.ndarray,
    steps: Steps,
    change: Change,
    relations: Relations,
    record: Record,
    gauges: Sites,
    places: Sites | None,
) -> np.ndarray:
    """Statistics at the places, or at each gauge from the others. The forecaster has the gauges first.

    Outside the record, the run's change goes around the regression, which would rescale it like weather.
    """
    variables = [variable for variable, _ in forecaster.parts]
    outside, values = record.lacks(steps.date)[variables], record.on(steps.date)
    change = change._replace(shift=outside * change.shift)
    fields, forecasts = field_of_block(forecaster, block, steps, change), []
    for i, (variable, part) in enumerate(zip(variables, chain(*relations), strict=True)):
        given = fields[i], values[variable], steps.position
        found = part.leave_out(gauges, *given) if places is None else part.predict(gauges, places, *given)
        found = found._replace(mean=found.mean + (outside[i] * part.monthly[steps.month - 1])[:, None])
        shift, usual = (array[i, :, None] for array in change)
        forecasts.append(found.changed(shift, usual if forecaster.presets[variable].relative else None))
    return physical([summarize(own) for own in forecaster.by_variable(forecasts)], forecaster.presets)


def synchrony(field: np.ndarray, values: np.ndarray, position: np.ndarray) -> tuple[float, int]:
    """The correlation of (day, gauge) departures from each gauge's seasonal cycle, and the number of days."""
    present = ~np.isnan(values)
    design = seasonal_design(position, min(2, len(position) // 12))
    pair = [np.where(present, array, np.nan) for array in (field, values)]
    a, b = ((array - design @ fit_sites(array, design, "gaussian")[:, :-2].T)[present] for array in pair)
    return float(a @ b / max(np.sqrt((a @ a) * (b @ b)), 1e-300)), int(present.any(axis=1).sum())


def warn_unless_synchronous(name: str, correlation: float, days: int) -> None:
    if correlation < max(_LEAST_CORRELATION, min(2 / np.sqrt(days), 0.5)):
        warnings.warn(
            f"{name} in hist and in the gauges does not seem synchronous: their anomalies correlate at "
            f"{correlation:.2f} over {days} steps. Dates outside the gauges' record get little more "
            "than their climate. Check for shifted dates; for a free-running model, use specd or adjust.",
            stacklevel=4,
        )
