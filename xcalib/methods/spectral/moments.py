"""Means by month and standard deviations about them."""

from typing import NamedTuple

import numpy as np

LEAST_IN_MONTH = 3
LEAST_SPARE = 5  # values in a group, besides one for each monthly mean


class Moments(NamedTuple):
    """NaN where there are too few values."""

    mean: np.ndarray  # (month, cell)
    sd: np.ndarray


def moments(values: np.ndarray, month: np.ndarray, months: int) -> Moments:
    """Of (time, cell) values, where `month` counts from 0 within the group."""
    mean = np.full((months, values.shape[1]), np.nan)
    squares, spare = np.zeros((2, values.shape[1]))
    for each in np.unique(month):
        rows = values[month == each]
        count = np.sum(~np.isnan(rows), axis=0)
        enough = count >= LEAST_IN_MONTH
        np.divide(np.nansum(rows, axis=0, dtype=np.float64), count, out=mean[each], where=enough)
        squares += np.nansum((rows - mean[each].astype(rows.dtype)) ** 2, axis=0, dtype=np.float64)
        spare += enough * (count - 1)
    sd = np.sqrt(squares / np.where(spare >= LEAST_SPARE, spare, np.nan))
    return Moments(np.where(np.isnan(sd), np.nan, mean), sd)


def usable_months(month: np.ndarray, months_in_group: int) -> np.ndarray:
    """The calendar months of which these time steps have enough."""
    counts = np.bincount(month % 12, minlength=12).reshape(-1, months_in_group)
    enough = counts >= LEAST_IN_MONTH
    enough &= np.sum(enough * (counts - 1), axis=1, keepdims=True) >= LEAST_SPARE
    return np.sort((np.flatnonzero(enough) - 1) % 12 + 1)


def standardised(values: np.ndarray, month: np.ndarray, of: Moments) -> np.ndarray:
    result = values - of.mean.astype(np.float32)[month]
    result /= np.where(of.sd > 0, of.sd, np.nan).astype(np.float32)
    return result
