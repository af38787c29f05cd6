"""One number for each score and variable: its mean over cells and groups, and how sure a difference is."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from xcalib.errors import InputError
from xcalib.evaluation.catalog import SCORES
from xcalib.evaluation.scoring import Scoring
from xcalib.evaluation.series import half_width, mean

_FOR_RAIN = ("dry_share_error", "dry_spell_error", "wet_spell_error")
_HEADLINES = (
    "wasserstein",
    "dry_share_error",
    "autocorrelation_error",
    "spatial_correlation_error",
    "cross_correlation_error",
    "rmse",
    "crps",
    "coverage",
)
_NEGLIGIBLE = 1e-6  # a relative difference that rounding explains


class Row(NamedTuple):
    subject: str  # a variable, or two
    score: str
    detail: Any  # the quantile or the lag, or None
    units: str

    @property
    def key(self) -> str:
        return self.score if self.detail is None else f"{self.score}_{self.detail:g}"

    @property
    def title(self) -> str:
        title = SCORES[self.score].title
        if self.detail is not None:
            title += f" at {'lag ' * (self.score == 'autocorrelation_error')}{self.detail:g}"
        return f"{title} ({self.units})" if self.units else title

    @property
    def is_headline(self) -> bool:
        return self.score in _HEADLINES


class Judgement(NamedTuple):
    row: Row
    before: float  # NaN if there is no raw run
    after: float
    before_half: float  # half the width of the 95% interval, or NaN
    after_half: float
    outcome: str  # "better", "worse", "unclear", "same", or "" if there is nothing to compare with


def tabulate(scoring: Scoring) -> tuple[list[Row], Any]:
    """The rows, and their values as one Dask array of (row, replicate)."""
    found = []
    for name in scoring.plan.applicable(SCORES):
        values = scoring.overall(name).data.map_blocks(mean, 1, drop_axis=1, meta=np.empty(0))
        found += [(order, row, values[(slice(None), *index)]) for order, row, index in _rows(scoring, name)]
    found.sort(key=lambda item: item[0])
    return [row for _, row, _ in found], np.stack([values for *_, values in found])


def _rows(scoring: Scoring, name: str) -> Iterator[tuple[int, Row, tuple[int, ...]]]:
    """Each row of a score, after its place in the table and before its index in the score."""
    entry, plan, coords = SCORES[name], scoring.plan, scoring.coords
    last = len(plan.presets)
    if entry.dims == ("pair",):
        yield from ((last, Row(pair, name, None, ""), (i,)) for i, pair in enumerate(coords["pair"]))
    elif not entry.dims:
        subject = " and ".join(coords["variable"][i] for i in plan.heat_and_rain or ())
        yield last, Row(subject, name, None, ""), ()
    else:
        for index in product(*(range(len(coords[dim])) for dim in entry.dims)):
            preset = plan.presets[index[0]]
            if preset.intermittent or name not in _FOR_RAIN:
                detail = coords[entry.dims[1]][index[1]] if index[1:] else None
                row = Row(coords["variable"][index[0]], name, detail, entry.units.format(preset.units))
                yield index[0], row, index


def tabulate_runs(runs: Sequence[Scoring]) -> Any:
    """The rows of a run, and then of the raw one if there is one, as a single Dask array."""
    return np.concatenate([tabulate(run)[1] for run in runs])


def judge(runs: Sequence[Scoring], table: np.ndarray) -> list[Judgement]:
    """From the computed result of `tabulate_runs`."""
    values = iter(table)
    after, *others = [{row: next(values) for row in tabulate(run)[0]} for run in runs]
    if all(np.isnan(numbers[0]) for numbers in after.values()):
        raise InputError("No cell has values in both sim and ref. Check their masks and regions.")
    before, blocks = others[0] if others else {}, int(runs[0].plan.block_counts().min())
    return [
        _judge(row, before.get(row, np.nan * new), new, blocks)
        for row, new in after.items()
        if not np.isnan(new[0])
    ]


def _judge(row: Row, old: np.ndarray, new: np.ndarray, blocks: int) -> Judgement:
    """Both runs are resampled with the same years, so their difference is surer than either."""
    best = SCORES[row.score].best
    gain = np.abs(old - best) - np.abs(new - best)
    halves = [float(half_width(values[1:], blocks)) for values in (old, new, gain)]
    outcome = _outcome(gain[0], halves[2], abs(new[0]))
    return Judgement(row, float(old[0]), float(new[0]), halves[0], halves[1], outcome)


def _outcome(gain: float, half: float, size: float) -> str:
    if np.isnan(gain):
        return ""
    if abs(gain) <= _NEGLIGIBLE * size:
        return "same"
    if abs(gain) <= half:
        return "unclear"
    return "better" if gain > 0 else "worse"
