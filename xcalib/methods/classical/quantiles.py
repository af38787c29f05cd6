"""Quantile delta mapping (Cannon et al., 2015) and empirical quantile mapping."""

import sys
from dataclasses import dataclass

import numpy as np

from xcalib.data.presets import Preset
from xcalib.methods.classical.corrector import BY_GROUP, Corrector, Sample, Sites, flag_bits
from xcalib.methods.classical.groups import filled_slices
from xcalib.methods.tiled import fewest_for_change, scale_of
from xcalib.numerics.quantile_delta import NODES, Scale, Tables, at_rank, fit_tables, map_quantiles
from xcalib.numerics.smoothing import Smoother
from xcalib.numerics.timeline import Timeline
from xcalib.parallel.parameters import Column
from xcalib.parallel.workflow import Record

_PLAIN = Scale(False, 1e-9, 1e-9)
_TAIL_NODES = NODES // 10


@dataclass(frozen=True, eq=False)
class QuantileDelta(Corrector):
    """Each value is corrected by the bias at the rank that it has in its own run."""

    def columns(self) -> tuple[dict[str, Column], dict[str, int]]:
        columns = {}
        for source in ("ref", "hist"):
            columns[f"{source}_quantiles"] = Column((*BY_GROUP, "node"), f"quantiles of {source}")
            columns[f"{source}_dry"] = Column(BY_GROUP, f"share of dry steps in {source}")
        return columns, {"node": NODES}

    def _scale(self, preset: Preset) -> Scale:
        """Tables hold plain quantiles, unless dry days are set apart."""
        return scale_of(preset) if preset.intermittent and self.method.dry_days else _PLAIN

    def fit(self, ref: Sample, hist: Sample, sites: Sites) -> Record:
        shape, timelines = ref.series.shape[:2], (ref.timeline, hist.timeline)
        scales = [self._scale(preset) for preset in self.presets]
        tables = [
            fit_tables(ref.series[i], hist.series[i], timelines, scales[i[1]], self.least)
            for i in np.ndindex(shape)
        ]
        record: Record = {}
        for name, arrays in zip(Tables._fields, zip(*tables, strict=True), strict=True):
            record[name] = np.array(arrays, np.float32).reshape(*shape, *arrays[0].shape).swapaxes(1, 2)
        flat = [np.ptp(record[name], axis=-1) == 0 for name in ("ref_quantiles", "hist_quantiles")]
        return record | {"flag": flag_bits(np.isnan(record["ref_quantiles"][..., 0]), flat[0] | flat[1])}

    def correct(self, sim: Sample, fitted: Record, member: int) -> np.ndarray:
        result, smoother = np.empty_like(sim.series), Smoother(sim.timeline)
        for cell, variable in np.ndindex(result.shape[:2]):
            tables = Tables(*(fitted[name][cell, :, variable].astype(np.float64) for name in Tables._fields))
            series, preset = sim.series[cell, variable], self.presets[variable]
            result[cell, variable] = self._map(series, sim.timeline, tables, preset, smoother)
        return result

    def _map(
        self, sim: np.ndarray, timeline: Timeline, tables: Tables, preset: Preset, smoother: Smoother
    ) -> np.ndarray:
        scale = self._scale(preset)
        if preset.relative and not scale.relative:
            return sim * at_rank(sim, timeline, _ratio(tables.ref_quantiles, tables.hist_quantiles, preset))
        return map_quantiles(sim, timeline, tables, scale, fewest_for_change(self.frequency), smoother)


@dataclass(frozen=True, eq=False)
class EmpiricalQuantiles(QuantileDelta):
    """Each value is corrected by the bias at the rank that it would have had in training."""

    def _map(
        self, sim: np.ndarray, timeline: Timeline, tables: Tables, preset: Preset, smoother: Smoother
    ) -> np.ndarray:
        scale = self._scale(preset)
        if scale.relative:  # no run is long enough to be ranked against itself
            result = map_quantiles(sim, timeline, tables, scale, sys.maxsize, smoother)
        else:
            result = np.full_like(sim, np.nan)
        for group, (columns,) in filled_slices(timeline):
            observed, modelled = tables.ref_quantiles[group], tables.hist_quantiles[group]
            if np.isnan(observed[0]):
                continue
            values, mapped = sim[columns], result[columns]
            if not scale.relative:
                mapped[:] = np.interp(values, modelled, observed)
                low = values < modelled[0]
                mapped[low] = self._tail(values[low], observed[::-1], modelled[::-1], preset)
            # With dry days, the constant upper tail is already there, and guarded against large ratios.
            if not scale.relative or self.method.tails == "linear":
                high = values > modelled[-1]
                mapped[high] = self._tail(values[high], observed, modelled, preset)
        return result

    def _tail(
        self, values: np.ndarray, observed: np.ndarray, modelled: np.ndarray, preset: Preset
    ) -> np.ndarray:
        """For values beyond the last of the quantiles."""
        inner = -1 - _TAIL_NODES
        slope: float | np.ndarray = 1.0
        if self.method.tails == "linear" and modelled[-1] != modelled[inner]:
            slope = (observed[-1] - observed[inner]) / (modelled[-1] - modelled[inner])
        elif preset.relative:
            slope = _ratio(observed[-1], modelled[-1], preset)
        return observed[-1] + slope * (values - modelled[-1])


def _ratio(observed: np.ndarray, modelled: np.ndarray, preset: Preset) -> np.ndarray:
    """Where the model has nothing to scale, it is left alone, or made dry as observed."""
    trace = scale_of(preset).trace
    ratio = np.where(modelled > trace, observed / np.maximum(modelled, trace), observed > trace)
    return np.where(np.isnan(observed), np.nan, ratio)
