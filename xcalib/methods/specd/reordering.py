"""The default form's pass through one block, which finds the corrected order of every series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xcalib.methods.specd import alignment, conditional, matching
from xcalib.methods.specd.conditional import Network, Response
from xcalib.methods.specd.form import Cells, Form, after_given
from xcalib.methods.specd.scores import Dry, dry_share, scores_in_order, standardised
from xcalib.methods.specd.terms import OWN_LAG, Terms, design
from xcalib.methods.tiled import scale_of
from xcalib.numerics.ranks import month_order, place
from xcalib.numerics.streams import stream_key
from xcalib.numerics.timeline import Timeline
from xcalib.parallel.workflow import Record

# With fewer for each term, a run cannot show its own dependence. Days persist, so each tells less.
_DAYS_PER_TERM, _STEPS_PER_TERM = 10, 4
_MATCHING_ROUNDS = 2


class _Series(NamedTuple):
    cell: int  # among the block's own
    variable: int
    terms: np.ndarray


class Reordering:
    """Holds the raw scores, corrected scores and corrected anomalies of the given cells and the own ones."""

    def __init__(
        self,
        form: Form,
        terms: Terms,
        sizes: np.ndarray,
        prepared: Record,
        given: Record,
        cells: Cells,
        fitted: Record,
        timeline: Timeline,
    ) -> None:
        self._form, self._sizes, self._cells, self._fitted, self._timeline = (
            form,
            sizes,
            cells,
            fitted,
            timeline,
        )
        self._series = [_Series(*item) for item in terms.of_cells(cells)]
        self._dry = prepared["dry"]
        blank = np.zeros_like(prepared["scores"])
        self._raw = after_given(given, "raw", prepared["scores"]).astype(np.float32)
        self._scores = after_given(given, "scores", blank).astype(np.float32)
        self._values = after_given(given, "values", blank).astype(np.float32)
        self._rank = after_given(
            given, "rank", blank.astype(np.min_scalar_type(np.diff(timeline.month_edges).max()))
        )
        self._groups = {g: c for g, c in enumerate(timeline.slices(form.groups)) if c.stop > c.start}
        self._present = {g: 1 - np.isnan(self._raw[:, :, c]).mean(axis=-1) for g, c in self._groups.items()}
        per_term = _DAYS_PER_TERM if form.frequency == "day" else _STEPS_PER_TERM
        least = np.inf if form.method.keep_dependence_change else per_term * terms.count
        self._long = {g for g, c in self._groups.items() if c.stop - c.start >= least}

    def run(self, anomalies: Callable[[int, int], np.ndarray]) -> Record:
        """`anomalies(cell, variable)` gives the quantile-mapped values to put in order."""
        aligned = self._aligned_levels()
        for index, series in enumerate(self._series):
            levels = aligned[index] if index < len(aligned) else self._levels(series)
            values = anomalies(series.cell, series.variable)
            self._match(series, values, self._colour(series, levels, values))
        arrays = {"raw": self._raw, "scores": self._scores, "values": self._values}
        del self._raw, self._scores, self._values
        return {name: arrays.pop(name).astype(np.float16) for name in list(arrays)} | {"rank": self._rank}

    def _own(self, series: _Series) -> tuple[int, int]:
        return self._cells.own[series.cell], series.variable

    def _network(self, group: int, series: _Series) -> Network:
        return Network(self._fitted["weights"][group, series.variable], self._sizes)

    def _levels(self, series: _Series) -> np.ndarray:
        """The probability of each raw step, given the raw earlier series."""
        cell, variable, terms = series
        timeline, raw, dry = (
            self._timeline,
            self._raw[self._own(series)],
            Dry.of_share(self._dry[cell, variable]),
        )
        levels, is_dry = np.empty(len(raw)), np.empty(len(raw), bool)
        for group, columns in self._groups.items():
            rows = design(self._raw, terms, timeline, columns.start, columns.stop)
            response = Response.of(rows, raw[columns], dry, timeline.month[columns])
            regression = (
                response.regress()
                if group in self._long
                else self._fitted["hist_regression"][cell, group, variable]
            )
            levels[columns] = conditional.levels(response, terms, regression, self._network(group, series))
            is_dry[columns] = response.is_dry
        key = stream_key(self._form.method.seed, self._cells.ids[cell], variable)
        conditional.spread_dry_levels(levels, is_dry, timeline.previous, key)
        return levels

    def _aligned_levels(self) -> np.ndarray:
        first = self._series[: alignment.MOST_SERIES if self._form.method.neighbors else 0]
        levels = np.array([self._levels(series) for series in first])
        for group in self._long:
            columns = self._groups[group]
            count = min(len(first), (columns.stop - columns.start) // alignment.STEPS_PER_SERIES)
            chosen = [i for i in range(count) if self._present[group][self._own(first[i])] > 0.8]
            if len(chosen) > 1:
                raw = np.array([self._raw[self._own(first[i])][columns] for i in chosen], np.float64)
                model = self._observed_model([first[i] for i in chosen], group)
                levels[chosen, columns] = alignment.align(levels[chosen, columns], raw, *model)
        return levels

    def _observed_model(self, chosen: list[_Series], group: int) -> tuple[np.ndarray, np.ndarray]:
        """The same-day coefficients among these series, and their residual standard deviations."""
        index = {self._own(series): i for i, series in enumerate(chosen)}
        links, sd = np.zeros((len(chosen), len(chosen))), np.empty(len(chosen))
        for i, (cell, variable, terms) in enumerate(chosen):
            regression = self._fitted["ref_regression"][cell, group, variable]
            sd[i] = regression[-1]
            for (row, other, lag), coefficient in zip(terms.tolist(), regression, strict=False):
                if lag == 0 and (row, other) in index:
                    links[i, index[row, other]] = coefficient
        return links, sd

    def _colour(self, series: _Series, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The observed quantiles at these levels, given the corrected earlier series."""
        cell, variable, terms = series
        timeline, preset = self._timeline, self._form.presets[variable]
        share = dry_share(values, scale_of(preset).trace, timeline) if preset.intermittent else np.zeros(12)
        dry, regressions = Dry.of_share(share), self._fitted["ref_regression"][cell, :, variable]
        levels, shocks = np.where(np.isnan(levels), 0.5, levels), np.empty(len(levels))
        limit = dry.limit.astype(np.float32)[timeline.month]
        for group, columns in self._groups.items():
            rows = design(self._scores, terms, timeline, columns.start, columns.stop)
            shocks[columns] = conditional.observed_shocks(
                rows, terms, regressions[group], limit[columns], self._network(group, series), levels[columns]
            )
        persistence = np.repeat(regressions[:, :-1][:, OWN_LAG], 12 // len(regressions))
        latent = conditional.carry_forward(shocks, persistence, dry, timeline) + 0 * values
        # Ranking anew stops errors in the marginals from piling up along the order.
        self._scores[self._own(series)] = scores_in_order(
            month_order(latent, timeline), ~np.isnan(values), share, timeline
        )
        return latent

    def _match(self, series: _Series, values: np.ndarray, latent: np.ndarray) -> None:
        cell, variable, terms = series
        timeline, own = self._timeline, self._own(series)
        by_value = month_order(values, timeline)
        amounts, pool = values[by_value], standardised(values, timeline.edges(self._form.groups))[by_value]
        targets = {group: self._fitted["correlations"][cell, group, variable].copy() for group in self._long}
        for group, target in targets.items():
            target[:-1][~matching.usable_terms(terms, self._present[group])] = np.nan
        order = month_order(latent, timeline)
        for _ in range(_MATCHING_ROUNDS if targets else 0):
            self._values[own] = current = place(pool, order)
            key, current_amounts = latent.copy(), place(amounts, order)
            for group, target in targets.items():
                columns = self._groups[group]
                rows = design(self._values, terms, timeline, columns.start, columns.stop)
                key[columns] = matching.nudged(rows, current[columns], target)
                if self._form.presets[variable].intermittent:
                    parts = (array[columns] for array in (key, current, current_amounts, latent))
                    key[columns] = matching.spare_light_rain(*parts)
            order = month_order(key, timeline)
        self._values[own] = place(pool, order)
        self._rank[own] = place(np.arange(len(order)) - timeline.month_edges[timeline.month], order)
