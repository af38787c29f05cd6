"""The default form: quantile delta mapping gives the values, and corrected dependence gives their order."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from xcalib.methods.specd import conditional, matching
from xcalib.methods.specd.conditional import Response
from xcalib.methods.specd.form import Cells, Form
from xcalib.methods.specd.reordering import Reordering
from xcalib.methods.specd.scores import Dry, dry_share, normal_scores, standardised
from xcalib.methods.specd.terms import Terms, design
from xcalib.methods.tiled import FEW_VALUES, NO_DATA, NO_VARIATION, fewest_for_change, scale_of
from xcalib.numerics import network
from xcalib.numerics.quantile_delta import NODES, Tables, fit_tables, map_quantiles
from xcalib.numerics.ranks import hand_out, month_order
from xcalib.numerics.smoothing import Smoother
from xcalib.numerics.streams import stream_key
from xcalib.numerics.timeline import Timeline
from xcalib.numerics.training import Problem
from xcalib.parallel.parameters import Column
from xcalib.parallel.workflow import Record

_SOURCES = {"ref": conditional.OBSERVED, "hist": conditional.MODEL}
_NETWORK_ROWS = 12_000  # for each network, drawn evenly from the cells and sources


@dataclass(frozen=True, eq=False)
class DefaultForm(Form):
    """Series that travel between tiles are float16, which is ample for scores."""

    @property
    def _terms(self) -> Terms:
        return Terms(len(self.presets), self.method.neighbors, self.method.lag)

    @property
    def _sizes(self) -> np.ndarray:
        return np.array([conditional.INPUTS, *self.method.hidden, self.method.splines], np.int64)

    def columns(self) -> tuple[dict[str, Column], dict[str, int]]:
        by_month, by_group = ("slot", "variable", "month"), ("slot", "group", "variable")
        columns = {
            "correlations": Column((*by_group, "term"), "observed correlations, then residual variance")
        }
        for source in _SOURCES:
            columns |= {
                f"{source}_quantiles": Column((*by_month, "node"), f"quantiles of {source}, December first"),
                f"{source}_dry": Column(by_month, f"share of dry steps in {source}"),
                f"{source}_regression": Column((*by_group, "coefficient"), "coefficients, then residual sd"),
            }
        columns["weights"] = Column(("group", "variable", "weight"), "the block's SPQR networks")
        terms, weights = self._terms.count, network.weight_count(self._sizes)
        return columns, {
            "month": 12,
            "node": NODES,
            "term": terms,
            "coefficient": terms + 1,
            "weight": weights,
        }

    def _anomalies(self, series: np.ndarray, variable: int, smoother: Smoother) -> np.ndarray:
        """The cycle and trend stay out of the correction of persistence, which would rescale them."""
        return series if self.presets[variable].intermittent else smoother.anomalies(series)

    def _scores(
        self, anomalies: np.ndarray, variable: int, timeline: Timeline
    ) -> tuple[np.ndarray, np.ndarray]:
        """Normal scores, and the share of dry steps in each month."""
        preset = self.presets[variable]
        share = (
            dry_share(anomalies, scale_of(preset).trace, timeline) if preset.intermittent else np.zeros(12)
        )
        return normal_scores(anomalies, share, timeline), share

    def summarise(self, ref: np.ndarray, hist: np.ndarray, timelines: tuple[Timeline, Timeline]) -> Record:
        shape = ref.shape[:2]
        tables = [
            fit_tables(ref[i], hist[i], timelines, scale_of(self.presets[i[1]]), self.least // 2)
            for i in np.ndindex(shape)
        ]
        record: Record = {
            name: np.array(arrays, np.float32).reshape(*shape, *arrays[0].shape)
            for name, arrays in zip(Tables._fields, zip(*tables, strict=True), strict=True)
        }
        record["flag"] = self._flags(record, timelines)
        record["series_values"] = np.empty(ref.shape, np.float16)
        for source, series, timeline in zip(_SOURCES, (ref, hist), timelines, strict=True):
            scores, dry, smoother = (
                np.empty(series.shape, np.float16),
                np.empty((*shape, 12)),
                Smoother(timeline),
            )
            for i in np.ndindex(shape):
                anomalies = self._anomalies(series[i], i[1], smoother)
                scores[i], dry[i] = self._scores(anomalies, i[1], timeline)
                if source == "ref":
                    record["series_values"][i] = standardised(anomalies, timeline.edges(self.groups))
            record |= {f"series_{source}": scores, f"series_{source}_dry": dry}
        return record

    def _flags(self, tables: Record, timelines: tuple[Timeline, Timeline]) -> np.ndarray:
        trained = np.minimum(*(np.diff(timeline.month_edges) for timeline in timelines)) >= self.least
        lacking = np.isnan(tables["ref_quantiles"][:, :, trained, 0])
        flat = [np.ptp(tables[f"{source}_quantiles"][:, :, trained], axis=-1) == 0 for source in _SOURCES]
        flags = FEW_VALUES * lacking.any(axis=-1) + NO_VARIATION * (flat[0] | flat[1]).any(axis=-1)
        return np.where(lacking.all(axis=-1), NO_DATA, flags).astype(np.uint8)

    def fit(self, series: Record, cells: Cells, group: int, timelines: tuple[Timeline, Timeline]) -> Record:
        seed = stream_key(self.method.seed, cells.ids[0], group)
        random = np.random.default_rng(seed)
        record = {"correlations": self._correlations(series["series_values"], cells, group, timelines[0])}
        samples: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in self.presets]
        for source, timeline in zip(_SOURCES, timelines, strict=True):
            regressions = np.empty((len(cells.own), len(self.presets), self._terms.count + 1), np.float32)
            scores, columns = (
                series[f"series_{source}"].astype(np.float32),
                timeline.slices(self.groups)[group],
            )
            for k, variable, terms in self._terms.of_cells(cells):
                own = cells.own[k], variable
                dry = Dry.of_share(series[f"series_{source}_dry"][own])
                rows = design(scores, terms, timeline, columns.start, columns.stop)
                response = Response.of(rows, scores[own][columns], dry, timeline.month[columns])
                regressions[k, variable] = response.regress()
                count = _NETWORK_ROWS // (2 * len(cells.own)) + 1
                sample = _sample(response, terms, regressions[k, variable], _SOURCES[source], count, random)
                samples[variable].append(sample)
            record[f"{source}_regression"] = regressions
        return record | {"weights": self._networks(samples, seed)}

    def _correlations(self, values: np.ndarray, cells: Cells, group: int, timeline: Timeline) -> np.ndarray:
        values, columns = values.astype(np.float32), timeline.slices(self.groups)[group]
        present = 1 - np.isnan(values[:, :, columns]).mean(axis=-1)
        result = np.empty((len(cells.own), len(self.presets), self._terms.count), np.float32)
        for k, variable, terms in self._terms.of_cells(cells):
            rows = design(values, terms, timeline, columns.start, columns.stop)
            usable = matching.usable_terms(terms, present)
            result[k, variable] = matching.observed_target(
                rows, values[cells.own[k], variable, columns], usable
            )
        return result

    def _networks(self, samples: list[list[tuple[np.ndarray, np.ndarray]]], seed: int) -> np.ndarray:
        weights = np.array([network.initial_weights(self._sizes, seed)] * len(samples))
        problems = {}
        for variable, parts in enumerate(samples):
            x, y = map(np.concatenate, zip(*parts, strict=True))
            if len(y) >= self.least:
                problems[variable] = Problem(x, y, self._sizes, seed)
        for variable, trained in zip(problems, self.train(list(problems.values())), strict=True):
            weights[variable] = trained
        return weights

    def prepare(self, sim: np.ndarray, fitted: Record, timeline: Timeline) -> Record:
        values, scores = np.empty(sim.shape, np.float32), np.empty(sim.shape, np.float16)
        dry, smoother = np.empty((*sim.shape[:2], 12)), Smoother(timeline)
        short = fewest_for_change(self.frequency)
        for i in np.ndindex(sim.shape[:2]):
            tables = Tables(*(fitted[name][i].astype(np.float64) for name in Tables._fields))
            values[i] = map_quantiles(sim[i], timeline, tables, scale_of(self.presets[i[1]]), short, smoother)
            raw = sim[i] + 0 * values[i]  # months that the fit lacks are missing here too
            scores[i], dry[i] = self._scores(self._anomalies(raw, i[1], smoother), i[1], timeline)
        return {"values": values, "scores": scores, "dry": dry}

    def correct(
        self, prepared: Record, given: Record, cells: Cells, fitted: Record, timeline: Timeline
    ) -> Record:
        smoother = Smoother(timeline)
        reordering = Reordering(self, self._terms, self._sizes, prepared, given, cells, fitted, timeline)
        return reordering.run(
            lambda k, variable: self._anomalies(prepared["values"][k, variable], variable, smoother)
        )

    def finish(self, prepared: Record, corrected: Record, timeline: Timeline) -> np.ndarray:
        values, smoother = prepared["values"], Smoother(timeline)
        result = np.empty_like(values)
        for i in np.ndindex(values.shape[:2]):
            key = corrected["rank"][i].astype(np.float32)
            if not self.presets[i[1]].intermittent:
                anomalies = self._anomalies(values[i], i[1], smoother)
                place = timeline.month_edges[timeline.month] + corrected["rank"][i]
                key = values[i] - anomalies + anomalies[month_order(anomalies, timeline)][place]
            result[i] = hand_out(values[i], key, timeline)
        return result


def _sample(
    response: Response,
    terms: np.ndarray,
    regression: np.ndarray,
    source: float,
    count: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows for the network. A dry step's residual is drawn from below its limit."""
    steps = np.flatnonzero(~np.isnan(response.scores))
    steps = random.choice(steps, min(count, len(steps)), replace=False)
    part = Response(*(array.take(steps, axis=-1) for array in response))
    x, residual = conditional.residuals(part, terms, regression, source)
    below = ndtri(np.maximum(ndtr(residual) * random.random(len(steps)), 1e-12))
    return x, conditional.squash(np.where(part.is_dry, below, residual))
