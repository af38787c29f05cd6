"""The options of the spectral calibration."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from xcalib.data.pairing import Variables
from xcalib.errors import InputError
from xcalib.methods.options import check_choice
from xcalib.numerics.problems import check_count

if TYPE_CHECKING:
    from xcalib.methods.spectral.fit import FittedSpectral

_MONTHS_IN = {"month": 1, "season": 3, "year": 12}


@dataclass(frozen=True, kw_only=True)
class Spectral:
    """Correct marginal distributions and spatial correlation together, after Huang et al. (2019).

    Each map is standardised and expanded in a basis. Each coefficient is weighted by the ratio of its
    observed to its modelled standard deviation, and the observed marginal distribution is put back.

    Parameters
    ----------
    basis
        ``"fourier"``, with the lattice Matérn spectrum, or ``"pca"``. By default Fourier on a grid and
        PCA on stations.
    marginal
        ``"gaussian"`` or ``"skew-t"``. Precipitation is modelled on a log scale.
    weighted
        If false, the spatial correlation is left as it is.
    match_variogram
        Whether to scale five bands of the weights so that the corrected `hist` has the observed variogram.
        If false, the weights are the paper's, which can be far off where the spectrum is not Matérn.
    group
        ``"month"``, ``"season"`` or ``"year"``: the span of one standard deviation and one spectrum.
        Means are always by month.
    measurement_error
        If true, the part of `ref` that is uncorrelated in space is taken as error and left out of the result.
    support
        With ``"point"`` or ``"cell"``, the model holds cell averages and `ref` point values, and the result
        stands for points or for cell averages. ``"same"`` takes both as they are.
    estimate
        ``"point"``, or ``"posterior"`` for draws along a ``realization`` dimension.
    chains, iterations, realizations
        For the posterior: the Markov chains, the length of each (the first sixth is warm-up, and at least
        100 iterations), and the draws that are kept of all together.
    seed
        Fixes every random choice.

    Examples
    --------
    >>> import xcalib
    >>> from xcalib.data.synthetic import synthetic_climate
    >>> daily = synthetic_climate(shape=(3, 3), train_years=6, future_years=1)[:2]
    >>> ref, hist = (run.tas.resample(time="MS").mean(keep_attrs=True) for run in daily)
    >>> fit = xcalib.Spectral(group="year").fit(ref=ref, hist=hist)
    >>> list(fit.summary)
    ['range', 'smoothness', 'nugget']
    >>> fit.apply(hist).shape == hist.shape
    True
    """

    basis: str | None = None
    marginal: str = "gaussian"
    weighted: bool = True
    match_variogram: bool = True
    group: str = "season"
    measurement_error: bool = False
    support: str = "same"
    estimate: str = "point"
    chains: int = 4
    iterations: int = 3000
    realizations: int = 10
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("basis", self.basis, (None, "fourier", "pca"))
        check_choice("marginal", self.marginal, ("gaussian", "skew-t"))
        check_choice("group", self.group, _MONTHS_IN)
        check_choice("support", self.support, ("same", "point", "cell"))
        check_choice("estimate", self.estimate, ("point", "posterior"))
        for name in ("weighted", "match_variogram", "measurement_error"):
            check_choice(name, getattr(self, name), (True, False))
        check_count("chains", self.chains, 2, 64)
        check_count("iterations", self.iterations, 120, 1_000_000)
        check_count("realizations", self.realizations, 1, 1000)
        check_count("seed", self.seed, 0)
        if self._draws > self.chains * (self.iterations - self._warm_up):
            raise InputError(f"The chains are too short for {self.realizations} draws. Raise iterations.")

    @property
    def _months_in_group(self) -> int:
        return _MONTHS_IN[self.group]

    @property
    def _draws(self) -> int:
        return self.realizations if self.estimate == "posterior" else 1

    @property
    def _warm_up(self) -> int:
        return max(self.iterations // 6, 100)

    def fit(
        self, *, ref: xr.Dataset | xr.DataArray, hist: xr.Dataset | xr.DataArray, variables: Variables = None
    ) -> "FittedSpectral":
        """Learn from observations and the model's run over the same climate.

        The point estimate is lazy if either is. The posterior is sampled now, with each chain a Dask task,
        and gives a warning if the chains have not mixed.
        """
        from xcalib.methods.spectral.fit import FittedSpectral

        return FittedSpectral._train(self, ref, hist, variables)
