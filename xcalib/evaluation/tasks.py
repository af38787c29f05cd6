"""The tasks of an evaluation. Tiles come in as (variable, member, time, *space), and records go out.

A score of a tile is (group, *dims, cell). Sums over cells, and spatial scores, are (replicate, group, *dims),
where replicate 0 is the data as it is.
"""

from collections.abc import Sequence

import numpy as np

from xcalib.evaluation import marginal
from xcalib.evaluation.catalog import CELL_SCORES
from xcalib.evaluation.dependence import correlation, indicator, lagged, mean_spell
from xcalib.evaluation.forecast import Losses, losses, paired_scores
from xcalib.evaluation.periods import group_of
from xcalib.evaluation.plan import PROBABILITIES, Plan
from xcalib.evaluation.series import Series, by_cell, half_width, mask_unshared, mean, replicates, series_of
from xcalib.evaluation.spatial import sampling_keys, spatial_scores
from xcalib.geometry.tiling import Tiling
from xcalib.parallel.workflow import Record

_HOT = 0.9  # the observed quantile above which a step is hot
_SAMPLE_VALUES = 25_000_000  # further members are left out of the spatial sample


def score_tile(plan: Plan, ref: np.ndarray, run: np.ndarray, spread: np.ndarray | None = None) -> Record:
    """Under "map", "half", "sum" and "count": scores, half their intervals, and what their means need."""
    observed, model = by_cell(ref), by_cell(run)
    mask_unshared(plan, observed, model)
    cells = np.flatnonzero(~np.isnan(observed).all(axis=(0, 2, 3)))
    cells = cells if cells.size else np.zeros(1, int)  # an empty tile still gives its NaNs
    count, observed, model = observed.shape[1], observed[:, cells], model[:, cells]
    sides, cycles = zip(*map(series_of, (observed, model), plan.times), strict=True)
    stated = None if spread is None else by_cell(spread)[:, cells]
    groups = [
        _score_group(plan, group, blocks, sides, observed, model, stated)
        for group, blocks in zip(plan.groups, plan.block_counts(), strict=True)
    ]
    record = {}
    for key in groups[0]:
        is_map = key.startswith(("map", "half"))
        values = np.stack([found[key] for found in groups], axis=0 if is_map else 1)
        if is_map:
            record[key] = np.full((*values.shape[:-1], count), np.nan, np.float32)
            record[key][..., cells] = values
        else:
            record[key] = values
    for name, cycle in zip(("annual_cycle_ref", "annual_cycle"), cycles, strict=True):
        record |= _totals(name, cycle.swapaxes(1, 2))
    return record


def _score_group(
    plan: Plan,
    group: int,
    blocks: int,
    sides: Sequence[Series],
    observed: np.ndarray,
    model: np.ndarray,
    spread: np.ndarray | None,
) -> Record:
    rows = np.flatnonzero(group_of(plan.times[0], plan.settings.group) == group)
    found = _losses(plan, rows, observed, model, spread) if plan.settings.paired else None
    record: Record = {}
    scored: list[Record] = []
    for ref, run in replicates(plan, group, *sides):
        ordered = np.sort(ref.values), np.sort(run.values)
        if not scored:
            for name, values in zip(("quantile_curve_ref", "quantile_curve"), ordered, strict=True):
                record |= _totals(name, marginal.quantiles(values, PROBABILITIES).swapaxes(1, 2)[None])
        scores = _cell_scores(plan, ref, run, *ordered)
        if found is not None:
            scores |= paired_scores(Losses(*(part[..., np.searchsorted(rows, ref.row)] for part in found)))
        scored.append(scores)
    for name in plan.applicable(CELL_SCORES):
        values = np.stack([scores[name] for scores in scored])
        record |= {f"map {name}": values[0], **_totals(name, np.abs(values))}
        if plan.settings.bootstrap:
            record[f"half {name}"] = half_width(values[1:], blocks)
    return record


def _losses(
    plan: Plan, rows: np.ndarray, observed: np.ndarray, model: np.ndarray, spread: np.ndarray | None
) -> Losses:
    found = [
        losses(
            model[index][..., rows],
            None if spread is None else spread[index][..., rows],
            observed[index, :, 0][..., rows],
            plan.wet_above if preset.intermittent else None,
        )
        for index, preset in enumerate(plan.presets)
    ]
    return Losses(*map(np.stack, zip(*found, strict=True)))


def _cell_scores(
    plan: Plan, ref: Series, run: Series, ref_sorted: np.ndarray, run_sorted: np.ndarray
) -> Record:
    hot_above = marginal.quantiles(ref_sorted, (_HOT,))
    truth, found = (
        _statistics(plan, ref, ref_sorted, hot_above),
        _statistics(plan, run, run_sorted, hot_above),
    )
    errors = {f"{name}_error": found[name] - truth[name] for name in truth}
    return marginal.distances(run_sorted, ref_sorted) | errors


def _statistics(plan: Plan, series: Series, ordered: np.ndarray, hot_above: np.ndarray) -> Record:
    values, anomalies, step, _ = series
    lags = [correlation(*lagged(anomalies, step, lag)) for lag in plan.settings.lags]
    found = {
        "mean": mean(values),
        "sd": marginal.standard_deviation(values),
        "quantile": marginal.quantiles(ordered, plan.settings.quantiles).swapaxes(1, 2),
        "autocorrelation": np.stack(lags, axis=1),
    }
    if plan.pairs:
        found["cross_correlation"] = np.stack(
            [correlation(anomalies[i], anomalies[j]) for i, j in plan.pairs]
        )
    found |= {name: np.full(values.shape[:2], np.nan) for name in ("dry_share", "dry_spell", "wet_spell")}
    for index in np.flatnonzero([preset.intermittent for preset in plan.presets]):
        dry = indicator(values[index] <= plan.wet_above, values[index])
        found["dry_share"][index] = mean(dry)
        found["dry_spell"][index], found["wet_spell"][index] = (
            mean_spell(dry, step),
            mean_spell(1 - dry, step),
        )
    if plan.heat_and_rain:
        heat, rain = plan.heat_and_rain
        both = (values[heat] > hot_above[heat]) & (values[rain] <= plan.wet_above)
        found["hot_dry"] = mean(indicator(both, values[heat], values[rain]))
    return found


def _totals(name: str, values: np.ndarray) -> Record:
    return {f"sum {name}": np.nansum(values, axis=-1), f"count {name}": (~np.isnan(values)).sum(axis=-1)}


def masked_like(block: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(like).all(axis=(1, 2), keepdims=True), np.nan, block)


def add_up(*records: Record) -> Record:
    keys = [key for key in records[0] if key.startswith(("sum", "count"))]
    return {key: np.sum([record[key] for record in records], axis=0) for key in keys}


def sample_tile(plan: Plan, tiling: Tiling, tile: int, ref: np.ndarray, run: np.ndarray) -> Record:
    """The tile's candidates for the spatial sample: cells that have data on both sides."""
    per_member = min(plan.settings.sample_cells, tiling.grid.size) * run.shape[0] * run.shape[2]
    blocks = (side[:, : max(_SAMPLE_VALUES // per_member, 1)] for side in (ref, run))
    ref, run = (block.reshape(*block.shape[:3], -1) for block in blocks)
    present = [~np.isnan(side).all(axis=(1, 2)) for side in (ref, run)]
    kept = np.flatnonzero((present[0] & present[1]).any(axis=0))
    cells = tiling.cells(tile).ravel()[kept]
    keys = sampling_keys(tiling.grid.shape, cells, plan.settings.seed)
    return keep_sample(plan, {"cell": cells, "key": keys, "ref": ref[..., kept], "run": run[..., kept]})


def keep_sample(plan: Plan, *records: Record) -> Record:
    joined = {key: np.concatenate([record[key] for record in records], axis=-1) for key in records[0]}
    kept = np.lexsort((joined["cell"], joined["key"]))[: plan.settings.sample_cells]
    return {key: values[..., kept] for key, values in joined.items()}


def score_sample(plan: Plan, tiling: Tiling, sample: Record) -> Record:
    cells = sample["cell"]
    if not cells.size:  # two empty cells give NaNs of the right shapes
        cells = np.zeros(2, int)
        sample = {side: np.full((*sample[side].shape[:3], 2), np.nan) for side in ("ref", "run")}
    observed, model = by_cell(sample["ref"]), by_cell(sample["run"])
    mask_unshared(plan, observed, model)
    sides = [series_of(values, time)[0] for values, time in zip((observed, model), plan.times, strict=True)]
    points = tiling.points(cells)
    found = [
        [spatial_scores(ref, run, points, plan.distances) for ref, run in replicates(plan, group, *sides)]
        for group in plan.groups
    ]
    return {
        name: np.array([[scores[name] for scores in group] for group in found]).swapaxes(0, 1)
        for name in found[0][0]
    }
