"""Reading observations and model runs so that they go together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xcalib.data import axes
from xcalib.data.field import Field, read_field
from xcalib.data.pairing import Variables, find_fitted, pair, shared_preset
from xcalib.data.presets import Preset
from xcalib.data.remapping import overlapping_weights, remap
from xcalib.data.reordering import reorder
from xcalib.data.variables import data_names
from xcalib.errors import InputError
from xcalib.geometry.grid import Grid
from xcalib.geometry.sphere import distance_km

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
SAME_CELL_KM = 250  # the farthest that a station lies from the centre of a coarse model's cell


def read_training(
    ref: xr.Dataset | xr.DataArray,
    hist: xr.Dataset | xr.DataArray,
    *,
    variables: Variables = None,
    remap_ref: bool = True,
) -> tuple[Field, Field]:
    """(ref, hist) with the same variables under the names of hist, and ref on the grid of hist."""
    pairs = pair(hist, ref, variables)
    hist_ds, ref_ds = axes.as_dataset(hist, "hist"), axes.as_dataset(ref, "ref")
    presets = [shared_preset(hist_ds, mine, ref_ds, theirs) for mine, theirs in pairs.items()]
    if len(set(pairs.values())) < len(pairs):
        raise InputError(f"variables={pairs} uses one variable of ref twice. Give each its own.")
    # Before any values, which look impossible when totals are spread over the wrong step.
    _require_frequency(_frequency(ref_ds, "ref"), "ref", _frequency(hist_ds, "hist"), "hist")
    model = read_field(hist, role="hist", names=list(pairs), presets=presets)
    observed = read_field(ref, role="ref", names=list(pairs.values()), presets=presets)
    observed = replace(observed, names=model.names)
    if remap_ref:
        return _onto_model(observed, model), model
    if observed.grid.has_area and not model.grid.has_area:
        overlapping_weights(observed.grid, model.grid, "nearest", ("ref", "hist"))
    elif not observed.grid.matches(model.grid):
        overlapping_weights(model.grid, observed.grid, "nearest", ("hist", "ref"))
    return observed, model


def default_hist(sim: Labelled, ref: xr.Dataset | xr.DataArray) -> Labelled:
    """The years of `sim` that `ref` covers."""
    dim, timing = axes.read_timing(axes.as_dataset(sim, "sim"), "sim")
    years = timing.axis.year
    observed = axes.read_timing(axes.as_dataset(ref, "ref"), "ref")[1].axis.year
    rows = np.sort(timing.order[np.isin(years, observed)])
    if not rows.size:
        raise InputError(
            f"sim ({years[0]} to {years[-1]}) has none of the years of ref ({observed[0]} to "
            f"{observed[-1]}). Pass the model's run over the observed period as hist."
        )
    is_run = rows[-1] - rows[0] + 1 == rows.size
    return sim.isel({dim: slice(rows[0], rows[-1] + 1) if is_run else rows})


def training_run(sim: Labelled, ref: xr.Dataset | xr.DataArray, hist: Any) -> xr.Dataset | xr.DataArray:
    """What a verb trains on: `default_hist`, or else the variables of `hist` that `sim` has too."""
    if hist is None:
        return default_hist(sim, ref)
    if not isinstance(hist, xr.Dataset):
        return hist
    needed = set(pair(sim, hist).values())
    return hist.drop_vars([name for name in data_names(hist, "hist") if name not in needed])


def read_like(
    obj: xr.Dataset | xr.DataArray,
    names: Sequence[str],
    presets: Sequence[Preset],
    grid: Grid,
    frequency: str,
) -> Field:
    """Read a run for an existing fit: the fit's variables, in its order and units."""
    own_names = find_fitted(obj, names, presets, "sim")
    field = read_field(obj, role="sim", names=own_names, presets=presets, lone_frequency=frequency)
    _require_frequency(field.time.frequency, "sim", frequency, "the fit")
    if not grid.matches(field.grid):
        raise InputError(
            f"sim is on another grid ({field.grid}) than the fit ({grid}). "
            "Select the same cells as in hist, or fit again on this grid."
        )
    return field


def _frequency(ds: xr.Dataset, role: str) -> str:
    return axes.read_timing(ds, role)[1].axis.frequency


def _require_frequency(found: str, role: str, expected: str, other_role: str) -> None:
    if found != expected:
        raise InputError(
            f"The frequencies differ: {role} has one value per {found} and {other_role} one per {expected}. "
            "Resample the finer one, for example with .resample(time='1D').mean()."
        )


def _onto_model(ref: Field, hist: Field) -> Field:
    order = _same_sites(ref, hist)
    if order is None:
        return remap(ref, hist, roles=("ref", "hist"))
    values = reorder(ref.values, order, 3).reshape(*ref.values.shape[:3], *hist.grid.shape)
    return replace(ref, values=values, space=hist.space, source=None)


def _same_sites(ref: Field, hist: Field) -> np.ndarray | None:
    """The station of ref for each point of hist, where hist is the model picked out at those stations."""
    if ref.grid.size != hist.grid.size or ref.grid.matches(hist.grid):
        return None
    if ref.grid.size == 1:
        order = np.zeros(1, int)
        if not (ref.space.is_located and hist.space.is_located):
            return order
    else:
        mine, theirs = ref.space.station_ids, hist.space.station_ids
        if not mine or not theirs or set(mine) != set(theirs) or len(set(mine)) < len(mine):
            return None
        order = np.argsort(mine)[np.argsort(np.argsort(theirs))]
    return order if distance_km(ref.grid.points[order], hist.grid.points).max() < SAME_CELL_KM else None
