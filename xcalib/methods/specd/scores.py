"""The series that the default form works on: anomalies, and their normal scores by month."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xcalib.numerics.compiling import kernel
from xcalib.numerics.ranks import count_by_month, month_order, place, sorted_normal_scores
from xcalib.numerics.timeline import Timeline

_NEVER_DRY = -9.0


class Dry(NamedTuple):
    """By month: the normal score below which a step is dry, and the mean score that all dry steps get."""

    limit: np.ndarray
    score: np.ndarray

    @classmethod
    def of_share(cls, share: np.ndarray) -> "Dry":
        if not share.any():
            return cls(np.full(12, _NEVER_DRY), np.full(12, _NEVER_DRY - 1))
        share = np.clip(np.asarray(share, np.float64), 1e-9, 1 - 1e-4)
        limit = ndtri(share)
        score = -np.exp(-0.5 * limit**2) / np.sqrt(2 * np.pi) / share
        return cls(np.where(share > 1e-9, limit, _NEVER_DRY), np.where(share > 1e-9, score, _NEVER_DRY - 1))


@kernel
def censoring(scores: np.ndarray, dry: Dry, month: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each step, whether it is dry, and the limit. The margin allows for scores stored as float16."""
    is_dry, limit = np.empty(len(scores), np.bool_), np.empty(len(scores), np.float32)
    for t in range(len(scores)):
        limit[t] = dry.limit[month[t]]
        is_dry[t] = scores[t] < (limit[t] + dry.score[month[t]]) / 2
    return is_dry, limit


def dry_share(series: np.ndarray, trace: float, timeline: Timeline) -> np.ndarray:
    present = count_by_month(~np.isnan(series), timeline.month_edges)
    return count_by_month(series < trace, timeline.month_edges) / np.maximum(present, 1)


def normal_scores(series: np.ndarray, share: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Normal scores by month, in which the driest `share` of steps all have their common mean."""
    return scores_in_order(month_order(series, timeline), ~np.isnan(series), share, timeline)


def scores_in_order(
    order: np.ndarray, present: np.ndarray, share: np.ndarray, timeline: Timeline
) -> np.ndarray:
    scores = sorted_normal_scores(count_by_month(present, timeline.month_edges), timeline)
    if share.any():
        dry = Dry.of_share(share)
        month = timeline.month
        scores = np.where(scores < dry.limit[month], dry.score[month], scores).astype(np.float32)
    return place(scores, order)


@kernel
def standardised(series: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Mean 0 and variance 1 between each pair of edges. A constant stretch becomes 0."""
    result = np.empty(len(series), np.float32)
    for group in range(len(edges) - 1):
        part = series[edges[group] : edges[group + 1]]
        count = total = squares = 0.0
        for value in part:
            if not np.isnan(value):
                count, total, squares = count + 1, total + value, squares + np.float64(value) ** 2
        mean = total / max(count, 1)
        variance = squares / max(count, 1) - mean**2
        scale = 1 / np.sqrt(variance) if variance > 1e-10 * mean**2 else 0.0
        for t in range(len(part)):
            result[edges[group] + t] = (part[t] - mean) * scale
    return result
