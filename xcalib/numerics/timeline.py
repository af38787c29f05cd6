"""Time steps sorted so that each month and each season is one slice, with the links that lags need."""

from typing import NamedTuple

import numpy as np

WINDOW_YEARS = 31
_BREAK_YEARS = 10  # a longer gap separates two periods, such as a historical and a future slice


class Timeline(NamedTuple):
    """A series is laid out in *columns*: December first, then January and so on, each in time order.

    Ensemble members follow one another as if they were further years, and no lag links them.
    """

    row: np.ndarray  # of each column, in (member × time)
    column: np.ndarray  # of each row
    month: np.ndarray  # 0 is December
    month_edges: np.ndarray  # 13 columns
    previous: np.ndarray  # the column of the step before, or -1 after a gap
    following: np.ndarray
    year: np.ndarray  # counts only the years that are present
    windows: np.ndarray  # (first year, last year, first year served, last year served)
    date: np.ndarray  # in years
    shuffled: np.ndarray  # the columns in a random order, which breaks ties

    def edges(self, groups: int) -> np.ndarray:
        """The columns that bound 12 months, 4 seasons or 1 year."""
        return self.month_edges[:: 12 // groups].copy()

    def slices(self, groups: int) -> list[slice]:
        edges = self.edges(groups).tolist()
        return list(map(slice, edges[:-1], edges[1:]))


def build_timeline(
    year: np.ndarray, month: np.ndarray, position: np.ndarray, step: np.ndarray, members: int, seed: int
) -> Timeline:
    """From sorted times, where rows are consecutive if their `step` differs by 1."""
    follows = np.tile(np.diff(step, prepend=step[0]) == 1, members)
    years, year_index = np.unique(year, return_inverse=True)
    month = np.tile(month % 12, members).astype(np.int64)
    row = np.argsort(month, kind="stable")
    column = np.argsort(row)
    previous = np.where(follows, np.roll(column, 1), -1)
    following = np.where(np.roll(follows, -1), np.roll(column, -1), -1)
    return Timeline(
        row=row,
        column=column,
        month=month[row],
        month_edges=np.searchsorted(month[row], np.arange(13)),
        previous=previous[row],
        following=following[row],
        year=np.tile(year_index, members)[row],
        windows=moving_windows(years),
        date=np.tile(year + position, members)[row],
        shuffled=np.random.default_rng(seed).permutation(len(row)),
    )


def moving_windows(years: np.ndarray) -> np.ndarray:
    """Windows that move a year at a time. Each serves its middle year, and the outer ones serve the ends."""
    windows = []
    for period in np.split(np.arange(len(years)), np.flatnonzero(np.diff(years) > _BREAK_YEARS) + 1):
        first, last = period[0], period[-1]
        for start in range(first, max(first, last - WINDOW_YEARS + 1) + 1):
            stop, middle = min(start + WINDOW_YEARS - 1, last), start + WINDOW_YEARS // 2
            windows.append(
                (start, stop, first if start == first else middle, last if stop == last else middle)
            )
    return np.array(windows, np.int64)
