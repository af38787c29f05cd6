"""The series that scores work on, and their block bootstrap."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from flox import groupby_reduce
from scipy.special import stdtrit

from xcalib.data.calendars import TimeAxis
from xcalib.evaluation.periods import group_of, month_keys
from xcalib.evaluation.plan import Plan

_MEMBER_GAP = 10**6  # steps between members, which no lag bridges


class Series(NamedTuple):
    """Members follow one another along the last axis."""

    values: np.ndarray  # (variable, cell, step)
    anomalies: np.ndarray  # from each calendar month's mean, so that correlations describe weather
    step: np.ndarray
    row: np.ndarray  # in the time axis

    def take(self, columns: np.ndarray) -> "Series":
        return Series(*(part.take(columns, axis=-1) for part in self))


def mean(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """np.nanmean, without its warning where all values are missing."""
    present = ~np.isnan(values)
    return ratio(values.sum(axis=axis, where=present), present.sum(axis=axis))


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """NaN where `below` is not positive."""
    return above / np.where(below > 0, below, np.nan)


def by_cell(block: np.ndarray) -> np.ndarray:
    """(variable, member, time, *space) as a new array of (variable, cell, member, time)."""
    return np.array(block.reshape(*block.shape[:3], -1).transpose(0, 3, 1, 2), np.float64, order="C")


def mask_unshared(plan: Plan, ref: np.ndarray, run: np.ndarray) -> None:
    """Blank, cell by cell, the months or paired dates that one side lacks: a short record is no bias."""
    settings = plan.settings
    keys = [np.arange(len(t)) if settings.paired else month_keys(t, settings.period) for t in plan.times]
    present = [~np.isnan(values).all(axis=2) for values in (ref, run)]
    if all(side.all() for side in present):
        return
    counts = [_reduce(side, key, "sum") for side, key in zip(present, keys, strict=True)]
    lacking = (counts[0] == 0) | (counts[1] == 0)
    for values, key in zip((ref, run), keys, strict=True):
        np.copyto(values, np.nan, where=lacking[:, :, None, np.unique(key, return_inverse=True)[1]])


def series_of(values: np.ndarray, time: TimeAxis) -> tuple[Series, np.ndarray]:
    """From (variable, cell, member, time): the series, and its monthly means as (variable, cell, month)."""
    variables, cells, members, steps = values.shape
    flat, row = values.reshape(variables, cells, members * steps), np.tile(np.arange(steps), members)
    month = np.unique(group_of(time, "month"), return_inverse=True)[1][row]
    means = _reduce(flat, month, "nanmean")
    step = time.step[row] + np.repeat(np.arange(members), steps) * (np.ptp(time.step) + _MEMBER_GAP)
    return Series(flat, flat - means[..., month], step, row), means


def _reduce(values: np.ndarray, labels: np.ndarray, how: str) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.asarray(groupby_reduce(values, labels, func=how, engine="flox")[0])


def replicates(plan: Plan, group: int, ref: Series, run: Series) -> Iterator[tuple[Series, Series]]:
    """One group's steps as they are, and then resampled. Every cell gets the same draws."""
    settings, sides = plan.settings, []
    for series, time in zip((ref, run), plan.times, strict=True):
        sides.append(series.take(np.flatnonzero(group_of(time, settings.group)[series.row] == group)))
    yield sides[0], sides[1]
    labels = [block[side.row] for block, side in zip(plan.blocks(), sides, strict=True)]
    columns = [[np.flatnonzero(label == block) for block in np.unique(label)] for label in labels]
    in_step = set(labels[0]) == set(labels[1])  # then both sides draw the same years
    for replicate in range(settings.bootstrap):
        drawn = []
        for index, (side, blocks) in enumerate(zip(sides, columns, strict=True)):
            rng = np.random.default_rng([settings.seed, replicate, 0 if in_step else index])
            picks = rng.integers(len(blocks), size=len(blocks))
            drawn.append(side.take(np.concatenate([blocks[pick] for pick in picks])))
        yield drawn[0], drawn[1]


def half_width(resampled: np.ndarray, blocks: np.ndarray | int) -> np.ndarray:
    """Of the 95% interval, from replicates along the first axis: Student's t times their standard error.

    Percentiles would not do: resampling adds noise to a distance, and lifts them all above the estimate.
    """
    count = (~np.isnan(resampled)).sum(axis=0)
    variance = ratio(count * mean((resampled - mean(resampled, 0)) ** 2, 0), count - 1)
    freedom = np.where(np.asarray(blocks) > 1, np.asarray(blocks) - 1, np.nan)
    return stdtrit(freedom, 0.975) * np.sqrt(variance * blocks / freedom)
