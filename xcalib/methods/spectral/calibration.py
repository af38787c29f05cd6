"""The correction of maps, by one draw of the parameters or by their point estimate."""

from collections.abc import Sequence

import numpy as np

from xcalib.methods.spectral import rain
from xcalib.methods.spectral.estimate import neighborhoods, sampled
from xcalib.methods.spectral.fourier import FourierBasis
from xcalib.methods.spectral.layouts import Lattice, Places
from xcalib.methods.spectral.matching import BANDS, factors_at
from xcalib.methods.spectral.model import HIST, REF, Model, Steps, source_of, varied_cells
from xcalib.methods.spectral.moments import Moments
from xcalib.methods.spectral.pca import PCABasis
from xcalib.methods.spectral.process import Maps, Shape, map_effects
from xcalib.methods.spectral.runs import Climate
from xcalib.parallel.workflow import Record

Generators = Sequence[np.random.Generator]
_JITTER = 1e-4  # of log amounts: it orders the model's zeros, so that any share of them can stay dry


class Effects:
    """Takes the random effects of the skew-t out of a source's maps."""

    def __init__(self, model: Model, record: Record, source: int, draw: int) -> None:
        cells = varied_cells(record)
        _, self._sd, self._shape = source_of(record, source, draw, cells)
        self._chosen = sampled(model.grid.points[cells])
        cells = cells[self._chosen]
        hoods = neighborhoods(model.grid.points[cells], record["gap_share"][source])
        correlation = model.layout(source).between(cells[hoods.high], cells[hoods.low])
        self._whitener = hoods.whitener(hoods.rows(correlation(self._shape)))

    def split(self, scores: np.ndarray, rngs: Generators) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Gaussian maps, and |r| and the size of each. A draw keeps the spread that a mean would lose."""
        shape, scale = self._shape, self._shape.scale(self._sd)
        residuals = scores * self._sd + np.float32(shape.mean_lift)
        chosen = residuals[:, self._chosen].T.astype(np.float64, order="C")
        maps = Maps.of(self._whitener, chosen, scale[self._chosen].astype(np.float64))
        lift, size = maps.draw_effects(shape, np.transpose([rng.random(2) for rng in rngs]))
        residuals -= shape.skew * lift[:, None]
        residuals /= size[:, None]
        return residuals / scale, lift, size


class Calibration:
    """Slow to build on a large grid, and then quick for each map."""

    def __init__(self, model: Model, record: Record, draw: int) -> None:
        self._model, self._record, self._draw = model, record, draw
        self._ref, self.hist = (source_of(record, source, draw) for source in (REF, HIST))
        self.cells = varied_cells(record)
        self._scale = self._ref.shape.scale(self._ref.sd[self.cells])
        self._basis: FourierBasis | PCABasis | None = None
        self._kept = 1.0  # the share of the observed Gaussian variance that the result is to have
        if self.cells.size:
            self._choose_weights(self._ref.shape, self.hist.shape)
        self._effects = Effects(model, record, HIST, draw) if model.is_skewed and self.cells.size else None

    def _choose_weights(self, observed: Shape, modelled: Shape) -> None:
        method, layout = self._model.method, self._model.layout(HIST)
        if isinstance(layout, Places):
            self._kept = 1 - observed.nugget * method.measurement_error
            if method.weighted:
                variances = self._record["variances"][:, ~np.isnan(self._record["variances"][REF])]
                variances[REF] = np.maximum(variances[REF] - (1 - self._kept), 0)
                vectors = self._record["vectors"][: variances.shape[1] - 1, self.cells]
                self._basis = PCABasis(layout, self.cells, modelled, vectors, variances)
            return
        target = Lattice(layout.grid).signal(observed)
        if method.support == "cell":  # which also averages the nugget away
            target *= layout.cell_mean_gain()
        elif not method.measurement_error:
            target += observed.nugget
        self._kept = layout.variance(target)
        if method.weighted:
            self._basis = FourierBasis(layout, self.cells, modelled, target)

    @property
    def target_sd(self) -> np.ndarray:
        """The observed standard deviation, less the share that errors or averaging take."""
        _, sd, shape = self._ref
        return sd[self.cells] * shape.sd(self._scale * self._kept**0.5) / shape.sd(self._scale)

    def anomalies(self, scores: np.ndarray, steps: Steps) -> np.ndarray:
        """Standardised (time, varied cell) maps of the model as anomalies of the observed process."""
        (own,), common = self._parts(scores, steps, [self._record["factors"]], np.arange(len(self.cells)))
        own += common - self._record["offset"][self._draw, self.cells] if self._effects else 0
        return own

    def bands(self, scores: np.ndarray, steps: Steps, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The anomalies of some cells, split into bands of the weights and the lift that all cells share."""
        return self._parts(scores, steps, list(np.eye(BANDS)), kept)

    def _parts(
        self, scores: np.ndarray, steps: Steps, factors: list[np.ndarray], kept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rngs, shape, basis = self._model.rngs(steps, HIST, self._draw), self._ref.shape, self._basis
        if self._effects:
            scores, lift, size = self._effects.split(scores, rngs)
        if basis:
            filters = np.array([basis.weights * factors_at(basis.fineness, each) for each in factors])
            parts = basis.filtered(scores, rngs, filters, kept)
        else:
            parts = scores[None, :, kept] * self._kept**0.5
        parts *= self._scale[kept]
        if not self._effects:
            return parts, np.zeros((len(scores), 1))
        lift, size = map_effects(lift, size, self.hist.shape, shape)
        parts *= size[:, None]
        return parts, shape.skew * lift[:, None] - shape.mean_lift

    def shifted(self, anomalies: np.ndarray, mean: np.ndarray, steps: Steps) -> np.ndarray:
        """Add a run's own mean for each map, and the mean bias."""
        result = anomalies + (mean + (self._ref.mean - self.hist.mean)[steps.month])
        if self._model.preset.intermittent:  # where the model never rains, noise is the only weather
            spread = np.where(self.hist.sd == 0, self._ref.sd, np.float32(_JITTER))
            for row, rng in zip(result, self._model.rngs(steps, REF, self._draw), strict=True):
                row += spread * rng.standard_normal(len(row), np.float32)
        return result

    def reweighted(self, values: np.ndarray, steps: Steps, own: Climate) -> np.ndarray:
        """The calibrated anomalies of a run's maps."""
        if self._model.preset.intermittent:
            values = rain.to_logs(values, own.usual)
        mean, sd = self._moments_or_those_of_hist(own, steps)
        cells, anomalies = self.cells, values - mean
        anomalies[:, self._ref.sd == 0] *= 0
        if cells.size:
            sd = sd[:, cells]
            scores = anomalies[:, cells] / np.where(sd > 0, sd, np.float32(np.inf))
            gain = self._record["gain"][self._draw, cells] / self.hist.sd[cells]
            anomalies[:, cells] = np.where(
                np.isnan(scores), np.nan, self.anomalies(scores, steps) * gain * sd
            )
        return anomalies

    def restored(self, anomalies: np.ndarray, steps: Steps, own: Climate, found: Moments) -> np.ndarray:
        """Maps in physical units, with the run's mean plus the bias and its deviation times the ratio.

        Mixing cells keeps their moments only if the model is right, so those `found` afterwards are undone.
        """
        ratio = np.full(anomalies.shape[1], np.nan, np.float32)
        ratio[self.cells] = self.target_sd / self.hist.sd[self.cells]
        exact = own.drift + (anomalies - found.mean) * ratio * own.sd / np.where(
            found.sd > 0, found.sd, np.nan
        )
        mean = self._moments_or_those_of_hist(own, steps).mean
        result = self.shifted(np.where(np.isnan(exact), anomalies, exact), mean, steps)
        if self._model.preset.intermittent:
            return self._amounts(result, own.usual, mean - self.hist.mean[steps.month])
        return result

    def _moments_or_those_of_hist(self, own: Climate, steps: Steps) -> Moments:
        lacking = np.isnan(own.mean + own.sd)
        mean = np.where(lacking, self.hist.mean[steps.month], own.mean)
        return Moments(mean, np.where(lacking, self.hist.sd, own.sd))

    def _amounts(self, logs: np.ndarray, usual: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The observed record moves with the run's change, so it does not hold back a wetter climate."""
        record = self._record
        usual = rain.projected(record["usual"][REF], record["usual"][HIST], usual)
        amounts = np.maximum(rain.to_amounts(logs, usual, record["greatest"] + change), record["least_wet"])
        amounts[logs <= record["dry_below"][self._draw]] = 0
        return amounts
