"""The change of the mean from the scored period to a future one, before and after correction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from flox import groupby_reduce

from xcalib.data.field import Field
from xcalib.data.presets import Preset
from xcalib.errors import InputError
from xcalib.evaluation.periods import common_rows, group_of, matching_rows, month_keys, take_times
from xcalib.evaluation.places import Data, read_beside
from xcalib.evaluation.scoring import Scoring

TITLES = {
    "change": "change of the mean",
    "raw_change": "change of the mean before correction",
    "change_error": "what the correction adds to the change",
}


def units(presets: Sequence[Preset]) -> list[str]:
    return ["%" if preset.relative else preset.units for preset in presets]


def change_signal(
    scoring: Scoring, raw: Data | None, future: Data | None, raw_future: Data | None
) -> dict[str, xr.DataArray]:
    """Maps of differences, or of percentages for variables whose change is a ratio."""
    if raw_future is not None and (raw is None or future is None):
        raise InputError("raw_future needs raw and future: both periods, before and after correction.")
    if future is None:
        return {}
    run = scoring.run
    after = _change(scoring, run, read_beside(future, run, "future"))
    if raw is None or raw_future is None:
        return {"change": after.astype(np.float32)}
    past = read_beside(raw, run, "raw")
    rows = matching_rows(month_keys(past.time, "shared"), month_keys(run.time, "shared"), "raw")
    before = _change(scoring, take_times(past, rows), read_beside(raw_future, run, "raw_future"))
    error = after - before
    maps = {"change": after, "raw_change": before.where(error.notnull()), "change_error": error}
    # Cast last: dask.compute of a Dataset loses a variable that it can fuse into another one.
    return {name: array.astype(np.float32) for name, array in maps.items()}


def _change(scoring: Scoring, past: Field, future: Field) -> xr.DataArray:
    """Over the calendar months that both have."""
    if not np.isin(month_keys(future.time, "all"), month_keys(past.time, "all")).any():
        raise InputError("The future run has none of the months that are scored. Select the same season.")
    rows = common_rows(past.time, future.time, "all")
    then, later = (_means(scoring, field) for field in map(take_times, (past, future), rows))
    relative = xr.DataArray([preset.relative for preset in past.presets], dims="variable")
    return xr.where(relative, 100 * (later / then.where(then > 0) - 1), later - then)


def _means(scoring: Scoring, field: Field) -> xr.DataArray:
    plan, coords = scoring.plan, scoring.coords
    values: Any = np.moveaxis(field.values, (1, 2), (-2, -1))
    labels = np.broadcast_to(group_of(field.time, plan.settings.group), values.shape[-2:])
    with np.errstate(invalid="ignore"):
        means = groupby_reduce(
            values.astype(np.float64),
            labels,
            func="nanmean",
            expected_groups=plan.groups,
            fill_value=np.nan,
            engine="flox",
        )[0]
    dims = ("variable", "group")
    return field.label(np.moveaxis(means, -1, 1), dims).assign_coords({dim: coords[dim] for dim in dims})
