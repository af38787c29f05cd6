"""The gauges of a fit, and the tasks that regress them on blocks of interpolated days."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xcalib.methods.gauges.change import change_on
from xcalib.methods.gauges.relation import Relation, Sites
from xcalib.methods.spde.forecast import Forecaster, Steps, physical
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


def field_of_block(forecaster: Forecaster, block: np.ndarray, steps: Steps) -> np.ndarray:
    """(part, day, place): the regressor of each part of each variable."""
    days = [
        [part.link_of_expectation() for own in day for part in own]
        for day in forecaster.marginals(block, steps)
    ]
    return np.stack(days, axis=1)


def downscale_block(
    forecaster: Forecaster,
    block: np.ndarray,
    steps: Steps,
    relations: Relations,
    record: Record,
    gauges: Sites,
    places: Sites | None,
    surveyed: dict[str, np.ndarray] | None = None,
) -> np.ndarray:
    """Statistics at the places, or at each gauge from the others. The forecaster has the gauges first."""
    outside = record.lacks(steps.date)[..., None]
    change = np.zeros(outside.shape, block.dtype)
    if surveyed is not None:
        change[:] = outside * change_on(steps, surveyed)[..., None]
    fields, statistics = iter(field_of_block(forecaster, block - change, steps)), []
    for index, (own, values) in enumerate(zip(relations, record.on(steps.date), strict=True)):
        given = [(next(fields), values, steps.position) for _ in own]
        parts = [
            part.leave_out(gauges, *day) if places is None else part.predict(gauges, places, *day)
            for part, day in zip(own, given, strict=True)
        ]
        shifts = [change[index] + outside[index] * part.monthly[steps.month - 1, None] for part in own]
        statistics.append(
            summarize([p._replace(mean=p.mean + shift) for p, shift in zip(parts, shifts, strict=True)])
        )
    return physical(statistics, forecaster.presets)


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
