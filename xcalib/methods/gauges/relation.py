"""One part of a variable at the gauges: the scale that it is regressed on, and the way back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from xcalib.errors import InputError
from xcalib.methods.gauges.forecast import Forecast
from xcalib.methods.gauges.regressions import Design, Moments, Plain, Spatial
from xcalib.methods.gauges.seasons import monthly_offsets
from xcalib.methods.spde.parts import Response
from xcalib.methods.spde.regression import choose_harmonics, fit_sites, seasonal_design

_POWERS = (0.0, 0.25, 0.5)
_FEWEST_VALUES, _WORK, _FEWEST_DAYS, _MOST_DAYS = 20, 2e8, 20, 1000
_SAMPLES = 10  # of days: the first for the fit, and all for its totals
_MOST_FACTOR = 1.35  # more is the work of a few wild days, not of the residuals' shape


class Sites(NamedTuple):
    points: np.ndarray
    elevation: np.ndarray  # (site, 0 or 1), in metres; where it is NaN, the site's results are masked


class Scales(NamedTuple):
    """The response and the regressors are standardised, so that priors do not depend on units."""

    power: float  # of the Box-Cox transform of intensities
    centres: np.ndarray  # of the response, the field and perhaps elevation
    spreads: np.ndarray
    seasons: np.ndarray  # (gauge, term): each gauge's log odds of a wet day, in the published form


class Relation(NamedTuple):
    """`field` is always (day, place): the link of the SPDE's expectation. `values` are the gauges' own."""

    response: Response
    scales: Scales
    regression: Any
    monthly: np.ndarray = np.zeros(12)  # added to a forecast's mean on dates outside the gauges' record
    factor: float = 1.0  # on the mean intensity, since no power makes the residuals quite normal

    @classmethod
    def fit(
        cls,
        response: Response,
        published: bool,
        gauges: Sites,
        field: np.ndarray,
        values: np.ndarray,
        position: np.ndarray,
    ) -> "Relation":
        observed = response.observe(values)
        if (count := np.count_nonzero(~np.isnan(observed))) < _FEWEST_VALUES:
            raise InputError(
                f"The gauges have {count} values of {response} on the dates of hist, and at least "
                f"{_FEWEST_VALUES} are needed. Give a longer shared period or more gauges."
            )
        seasons = np.zeros((0, 0))
        if published and response.role == "occurrence":
            design = seasonal_design(position, choose_harmonics(observed, position, "bernoulli"))
            seasons = fit_sites(observed, design, "bernoulli")[:, :-2]
        days = np.flatnonzero(~np.isnan(observed).all(axis=1))
        most = (
            len(days) if published else int(np.clip(_WORK / values.shape[1] ** 3, _FEWEST_DAYS, _MOST_DAYS))
        )
        stride = -(-len(days) // most)
        samples = [
            (field[rows], values[rows], position[rows])
            for rows in (days[start::stride] for start in range(min(stride, _SAMPLES)))
        ]
        powers = _POWERS if response.role == "intensity" and not published else (0.0,)
        blanks = [
            cls(response, Scales(power, np.zeros(3), np.ones(3), seasons), Plain if published else Spatial)
            for power in powers
        ]
        best = max((blank._fitted(gauges, *samples[0]) for blank in blanks), key=lambda pair: pair[1])[0]
        return best._keeping_totals(gauges, samples) if len(powers) > 1 else best

    def _keeping_totals(self, gauges: Sites, samples: Sequence[tuple[np.ndarray, ...]]) -> "Relation":
        """With the factor by which gauges that are left out get their rain, shrunk as far as it is chance."""
        totals = []
        for field, values, position in samples:
            amounts = self.response.observe(values)
            expected = self.leave_out(gauges, field, values, position).moments()[0]
            totals.append(np.nansum([amounts, expected + 0 * amounts], axis=2))
        observed, predicted = np.concatenate(totals, axis=1)
        excess = np.log(observed.sum() / predicted.sum())
        noise = np.linalg.norm(observed / observed.sum() - predicted / predicted.sum())
        shrunk = excess**3 / max(excess**2 + noise**2, 1e-300)
        return self._replace(factor=float(np.clip(np.exp(shrunk), 1 / _MOST_FACTOR, _MOST_FACTOR)))

    def _fitted(
        self, gauges: Sites, field: np.ndarray, values: np.ndarray, position: np.ndarray
    ) -> tuple["Relation", float]:
        """With the log-likelihood of the untransformed values."""
        raw = self._response(values, position)
        present, is_binary = ~np.isnan(raw), self._link == "probit"
        columns = [
            np.array([-1, 1]) if is_binary else raw[present],
            self._transformed(field)[present],
            *gauges.elevation[present.any(axis=0)].T,
        ]
        spreads = np.array(
            [column.std() if np.ptp(column) > 1e-9 * np.abs(column).max() else 1 for column in columns]
        )
        scaled = self._replace(
            scales=self.scales._replace(centres=np.array([c.mean() for c in columns]), spreads=spreads)
        )
        regression, value = self.regression.fit(
            scaled._design(gauges, field, field), scaled._response(values, position), is_binary
        )
        if self._link == "power":
            value += ((self.scales.power - 1) * np.log(values[present]) - np.log(spreads[0])).sum()
        return scaled._replace(regression=regression), value

    def with_seasons(
        self, gauges: Sites, field: np.ndarray, values: np.ndarray, position: np.ndarray, month: np.ndarray
    ) -> "Relation":
        mean, variance = self.regression.unaided(self._design(gauges, field, field))
        offsets = monthly_offsets(
            mean, variance, self._response(values, position), month, self._link == "probit"
        )
        return self._replace(monthly=self.scales.spreads[0] * offsets)

    @property
    def _link(self) -> str:
        if self.response.role == "occurrence":
            return "logit" if self.scales.seasons.size else "probit"
        return "power" if self.response.role == "intensity" else "identity"

    def _transformed(self, field: np.ndarray) -> np.ndarray:
        return special.boxcox(np.exp(field), self.scales.power) if self._link == "power" else field

    def _response(self, values: np.ndarray, position: np.ndarray) -> np.ndarray:
        observed, (power, centres, spreads, seasons) = (
            self.response.observe(values).astype(float),
            self.scales,
        )
        if self._link == "logit":
            observed = 0 * observed + seasonal_design(position, seasons.shape[1] // 2) @ seasons.T
        return (
            (special.boxcox(observed, power) if self._link == "power" else observed) - centres[0]
        ) / spreads[0]

    def _design(self, sites: Sites, field: np.ndarray, at_gauges: np.ndarray) -> Design:
        _, centres, spreads, _ = self.scales
        x, level = ((self._transformed(array) - centres[1]) / spreads[1] for array in (field, at_gauges))
        level, heights = level.mean(axis=1), (sites.elevation - centres[2:]) / spreads[2:]
        terms = np.broadcast_arrays(1.0, x - level[:, None], *np.nan_to_num(heights.T))
        return Design(sites.points, np.stack(terms, axis=-1), level)

    def _forecast(self, moments: Moments) -> Forecast:
        power, centres, spreads, _ = self.scales
        return Forecast(
            centres[0] + spreads[0] * moments[0],
            spreads[0] ** 2 * moments[1],
            self._link,
            power,
            self.response.threshold,
            self.factor,
        )

    def predict(
        self, gauges: Sites, places: Sites, field: np.ndarray, values: np.ndarray, position: np.ndarray
    ) -> Forecast:
        """`field` has the gauges first and then the places."""
        here, there = np.split(field, [len(gauges.points)], axis=1)
        designs = self._design(gauges, here, here), self._design(places, there, here)
        return self._forecast(
            self.regression.predict(designs[0], self._response(values, position), designs[1])
        )

    def leave_out(
        self, gauges: Sites, field: np.ndarray, values: np.ndarray, position: np.ndarray
    ) -> Forecast:
        return self._forecast(
            self.regression.leave_out(self._design(gauges, field, field), self._response(values, position))
        )
