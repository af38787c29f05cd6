"""Quantile delta mapping (Cannon et al., 2015) of one series, by month and in moving windows of years.

A relative variable is split into dry steps and wet amounts, and the model's change is applied to each.
"""

from typing import NamedTuple

import numpy as np

from xcalib.numerics.compiling import kernel
from xcalib.numerics.ranks import (
    count_by_month,
    month_order,
    quantile_of_sorted,
    sort_by_month,
    window_members,
)
from xcalib.numerics.smoothing import Smoother
from xcalib.numerics.timeline import Timeline

NODES = 100
_LEVELS = (np.arange(NODES) + 0.5) / NODES
_RARE_SHARE = 0.1  # damps the change in wet days where the model has hardly any
_SURE_RATIO = 2.0  # a larger ratio of change must also hold as a difference


class Scale(NamedTuple):
    """How a variable changes, and below which amounts it counts as dry."""

    relative: bool
    trace: float  # in observations and results
    drizzle: float  # in the model


class Tables(NamedTuple):
    """By month, December first. For a relative variable the quantiles are those of the wet steps."""

    ref_quantiles: np.ndarray  # (12, NODES); NaN in a month with too few values
    hist_quantiles: np.ndarray
    ref_dry: np.ndarray  # (12,)
    hist_dry: np.ndarray


def fit_tables(
    ref: np.ndarray, hist: np.ndarray, timelines: tuple[Timeline, Timeline], scale: Scale, least: int
) -> Tables:
    """Tables for the months in which both series have at least `least` values."""
    ref, hist = sort_by_month(ref.copy(), timelines[0]), sort_by_month(hist.copy(), timelines[1])
    edges = [timeline.month_edges for timeline in timelines]
    counts = [count_by_month(~np.isnan(series), e) for series, e in zip((ref, hist), edges, strict=True)]
    usable = np.minimum(*counts) >= least
    ref_dry = hist_dry = np.zeros(12)
    if scale.relative:
        ref_dry = count_by_month(ref < scale.trace, edges[0]) / np.maximum(counts[0], 1)
        hist_dry = count_by_month(hist < scale.drizzle, edges[1]) / np.maximum(counts[1], 1)
    observed = _quantiles(ref, edges[0], counts[0] * usable, ref_dry)
    modelled = _quantiles(hist, edges[1], counts[1] * usable, np.maximum(ref_dry, hist_dry))
    if scale.relative:
        observed, modelled = np.maximum(observed, scale.trace), np.maximum(modelled, scale.drizzle)
        wet = np.minimum(counts[0] * (1 - ref_dry), counts[1] * (1 - hist_dry))
        if (steady := usable & (wet >= least)).any():
            observed[steady] = _steadied(observed[steady], modelled[steady], wet[steady])
    return Tables(observed, modelled, ref_dry, hist_dry)


@kernel
def _quantiles(ordered: np.ndarray, edges: np.ndarray, counts: np.ndarray, dry: np.ndarray) -> np.ndarray:
    table = np.full((12, NODES), np.nan)
    for month in np.flatnonzero(counts):
        values = ordered[edges[month] : edges[month] + counts[month]]
        for k in range(NODES):
            table[month, k] = quantile_of_sorted(values, dry[month] + (1 - dry[month]) * _LEVELS[k])
    return table


@kernel
def _steadied(observed: np.ndarray, modelled: np.ndarray, wet: np.ndarray) -> np.ndarray:
    """Observed quantiles whose ratio to the model's is smooth in the upper part, where single storms rule.

    What the smoothing takes from all months alike is a true difference in shape, and is put back.
    """
    smooth = np.empty_like(observed)
    for month in range(len(observed)):
        bell = np.exp(-0.5 * wet[month] * (np.arange(-NODES, NODES) / NODES) ** 2)
        for k in range(NODES):
            above = below = 0.0
            for j in range(NODES):
                above += bell[NODES + j - k] * observed[month, j]
                below += bell[NODES + j - k] * modelled[month, j]
            smooth[month, k] = modelled[month, k] * above / below
    smooth *= observed.sum(axis=0) / smooth.sum(axis=0)
    weight = np.minimum(np.maximum((_LEVELS - 0.3) / 0.3, 0), 1)
    return observed + weight * (smooth - observed)


def map_quantiles(
    sim: np.ndarray, timeline: Timeline, tables: Tables, scale: Scale, short: int, smoother: Smoother
) -> np.ndarray:
    """The corrected series. A month with fewer than `short` values cannot show a change in wet days."""
    # In a long run, the trend inside a window must not be scaled along with the weather.
    key = sim - smoother.trend(sim) if len(timeline.windows) > 1 and not scale.relative else sim
    return _map_quantiles(sim, month_order(key, timeline), timeline, tables, scale, short)


def at_rank(sim: np.ndarray, timeline: Timeline, table: np.ndarray) -> np.ndarray:
    """A (12, NODES) table, read at the rank that each value has in its month and window of years."""
    tables = Tables(table, np.zeros_like(table), np.zeros(12), np.zeros(12))
    return _map_quantiles(0 * sim, month_order(sim, timeline), timeline, tables, Scale(False, 0.0, 0.0), 0)


@kernel
def _map_quantiles(
    sim: np.ndarray, order: np.ndarray, timeline: Timeline, tables: Tables, scale: Scale, short: int
) -> np.ndarray:
    result = np.full(len(sim), np.nan, np.float32)
    for month in np.flatnonzero(~np.isnan(tables.ref_quantiles[:, 0])):
        observed, modelled = tables.ref_quantiles[month], tables.hist_quantiles[month]
        dry = tables.ref_dry[month], tables.hist_dry[month]
        columns = order[timeline.month_edges[month] : timeline.month_edges[month + 1]]
        for window in timeline.windows:
            members = window_members(columns, sim, timeline.year, window)
            year = timeline.year[members]
            served = np.flatnonzero((window[2] <= year) & (year <= window[3]))
            if not scale.relative:
                mapped = _add_bias(sim[members], served, observed - modelled)
            elif len(members) >= short:
                mapped = _scale_amounts(sim[members], served, observed, modelled, dry, scale)
            else:
                mapped = _look_up_amounts(sim[members], served, observed, modelled, dry)
            result[members[served]] = mapped
    return result


@kernel
def _add_bias(values: np.ndarray, ranks: np.ndarray, bias: np.ndarray) -> np.ndarray:
    result = np.empty(len(ranks))
    for k, rank in enumerate(ranks):
        result[k] = values[rank] + quantile_of_sorted(bias, (rank + 0.5) / len(values))
    return result


@kernel
def _scale_amounts(
    values: np.ndarray,
    ranks: np.ndarray,
    observed: np.ndarray,
    modelled: np.ndarray,
    dry: tuple[float, float],
    scale: Scale,
) -> np.ndarray:
    ref_dry, hist_dry = dry
    sim_dry = float(np.searchsorted(values, np.float32(scale.drizzle)) / len(values))
    if hist_dry <= ref_dry:  # the model's lightest rain counts as dry too
        hist_dry, sim_dry = ref_dry, max(sim_dry, ref_dry)
    damping = _RARE_SHARE * (hist_dry > ref_dry)
    wet = min((1 - ref_dry) * (1 - sim_dry + damping) / max(1 - hist_dry + damping, 1e-9), 1.0)
    result = np.zeros(len(ranks))
    for k, rank in enumerate(ranks):
        above = 1 - (rank + 0.5) / len(values)
        if above < wet:
            level = 1 - above / wet
            amount = max(quantile_of_sorted(values, sim_dry + (1 - sim_dry) * level), scale.drizzle)
            changed = _changed(
                quantile_of_sorted(observed, level), quantile_of_sorted(modelled, level), amount
            )
            result[k] = max(changed, 1.01 * scale.trace)
    return result


@kernel
def _look_up_amounts(
    values: np.ndarray,
    ranks: np.ndarray,
    observed: np.ndarray,
    modelled: np.ndarray,
    dry: tuple[float, float],
) -> np.ndarray:
    """Rank against the training run, so that a dry month stays dry."""
    ref_dry, hist_dry = dry[0], max(dry)
    dry_count = np.searchsorted(values, np.float32(modelled[0]), side="right")
    result = np.zeros(len(ranks))
    for k, rank in enumerate(ranks):
        if rank < dry_count:
            share = hist_dry * (rank + 0.5) / dry_count
        else:
            share = hist_dry + (1 - hist_dry) * np.interp(values[rank], modelled, _LEVELS)
        if rank < dry_count and not hist_dry:  # wind, say, below all of the training run
            result[k] = observed[0] * values[rank] / modelled[0]
        elif share > ref_dry:
            amount = quantile_of_sorted(observed, (share - ref_dry) / (1 - ref_dry))
            result[k] = _changed(amount, modelled[-1], max(values[rank], modelled[-1]))
    return result


@kernel
def _changed(observed: float, before: float, after: float) -> float:
    return min(observed * after / before, max(_SURE_RATIO * observed, observed + after - before))
