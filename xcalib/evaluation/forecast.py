"""Date-by-date scores of a run that follows the observed weather."""

from typing import NamedTuple

import numpy as np
from scipy import special

from xcalib.evaluation.dependence import indicator
from xcalib.evaluation.marginal import quantiles
from xcalib.evaluation.series import mean, ratio

_HIGH = 0.95  # the event of a variable without dry steps is to exceed this observed quantile


class Losses(NamedTuple):
    """Each is (..., time), and NaN where it is unknown."""

    squared: np.ndarray
    crps: np.ndarray
    covered: np.ndarray
    probability: np.ndarray
    event: np.ndarray


def losses(members: np.ndarray, spread: np.ndarray | None, y: np.ndarray, wet_above: float | None) -> Losses:
    """Of one variable: `members` is (cell, member, time), `spread` (cell, 4, time) and `y` (cell, time)."""
    ordered = np.sort(members.transpose(0, 2, 1), axis=-1)
    centre = mean(ordered)
    threshold = quantiles(np.sort(y), (_HIGH,)) if wet_above is None else np.array(wet_above)
    crps = ensemble_crps(ordered, y)
    probability = mean(indicator(ordered > threshold[..., None], ordered))
    lower, upper = _ensemble_interval(ordered)
    if spread is not None:
        high, lower, upper, wet = spread.transpose(1, 0, 2)
        sd = np.maximum(high - centre, 0)
        if wet_above is None:
            stated = normal_crps(centre, sd, y), special.ndtr(ratio(centre - threshold, sd))
        else:
            stated = _rain_losses(centre, sd, wet, y, wet_above)
        # Without a spread, the mean is a sure forecast.
        crps, probability = (
            np.where(np.isnan(a), b, a) for a, b in zip(stated, (crps, probability), strict=True)
        )
    covered = indicator((lower <= y) & (y <= upper), lower, upper, y)
    return Losses((centre - y) ** 2, crps, covered, probability, indicator(y > threshold, y))


def paired_scores(found: Losses) -> dict[str, np.ndarray]:
    return {
        "rmse": np.sqrt(mean(found.squared)),
        "crps": mean(found.crps),
        "brier": mean((found.probability - found.event) ** 2),
        "auc": auc(found.probability, found.event),
        "coverage": mean(found.covered),
    }


def auc(score: np.ndarray, event: np.ndarray) -> np.ndarray:
    """The area under the ROC curve along the last axis, from the Mann–Whitney statistic."""
    from scipy.stats import rankdata

    valid = ~np.isnan(score + event)
    ranks = rankdata(np.where(valid, score, np.inf), axis=-1)
    happened = valid & (event == 1)
    hits = happened.sum(axis=-1)
    return ratio(ranks.sum(axis=-1, where=happened) - hits * (hits + 1) / 2, hits * (valid.sum(-1) - hits))


def ensemble_crps(ordered: np.ndarray, y: np.ndarray) -> np.ndarray:
    """E|X − y| − E|X − X'| / 2 for the empirical distribution of sorted members."""
    count = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
    weights = ratio(2 * np.arange(ordered.shape[-1]) + 1 - count, count)
    return mean(np.abs(ordered - y[..., None]) - weights * ordered)


def normal_crps(centre: np.ndarray, sd: np.ndarray, y: np.ndarray) -> np.ndarray:
    z = ratio(y - centre, sd)
    return sd * (z * (2 * special.ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-z * z / 2) - np.pi**-0.5)


def _rain_losses(
    centre: np.ndarray, sd: np.ndarray, wet: np.ndarray, y: np.ndarray, wet_above: float
) -> tuple[np.ndarray, np.ndarray]:
    """The CRPS and wet probability of zero or else a gamma amount, with the stated mean and sd."""
    p = np.where(np.isnan(wet), 1, wet)
    amount = ratio(centre, p)
    scale = ratio(ratio(sd**2 + centre**2, p) - amount**2, amount)
    scale = np.maximum(scale, 1e-6 * amount)  # an sd too small for this probability: the amount is sure
    shape = ratio(amount, scale)
    below, below_next = (special.gammainc(shape + extra, ratio(y, scale)) for extra in (0, 1))
    distance = (1 - p) * y + p * (y * (2 * below - 1) - amount * (2 * below_next - 1))
    crps = distance - p * (1 - p) * amount - p * p * scale / special.beta(0.5, shape)
    return crps, np.where(np.isnan(wet), special.gammaincc(shape, ratio(np.array(wet_above), scale)), wet)


def _ensemble_interval(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At ranks p (n + 1), between which a further member falls 95% of the time if there are 39 or more."""
    count = ordered.shape[-1]
    if count == 1:
        return (np.full(ordered.shape[:-1], np.nan),) * 2
    level = max(0.025 * (count + 1) - 1, 0) / (count - 1)
    bounds = quantiles(ordered, (level, 1 - level))
    return bounds[..., 0], bounds[..., 1]
