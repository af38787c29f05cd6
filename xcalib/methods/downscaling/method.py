"""The options of downscaling to a grid."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import xarray as xr

from xcalib.data.pairing import Variables
from xcalib.errors import InputError
from xcalib.methods.options import OptionsByMethod, check_choice
from xcalib.numerics.problems import check_count

if TYPE_CHECKING:
    from xcalib.methods.downscaling.fit import FittedDownscaler

Map = xr.DataArray | str | None
SIGNALS = ("Xstar", "XstarTrend", "XstarTrendVar")
# The options that each method has, with their defaults.
METHODS: dict[str, dict[str, Any]] = {
    "vecchia": {"neighbors": 8, "keep_dependence_change": True},
    "generator": {"signal": "XstarTrend"},
    "eqm": {},
}
_COMMON = ("method", "realizations", "tile_size", "seed")
_COUNTS = {"realizations": (1, 1000), "neighbors": (4, 30), "tile_size": (2, 64)}


@dataclass(frozen=True, kw_only=True, repr=False)
class Downscaler(OptionsByMethod):
    """Downscale a model onto the finer grid of the observations.

    Parameters
    ----------
    method
        ``"vecchia"``: SPECD at the model's scale, then fine cells drawn so that they average back to it.
        It takes any variables together and follows the model's days. ``"generator"``: the weather generator
        of Yuan et al., for one temperature. It takes only the change of climate from the model. ``"eqm"``:
        the nearest cell, then monthly empirical quantile mapping.
    realizations
        How many fields to draw, along a new dimension ``realization``. Those of eqm are all the same.
    signal
        For generator: ``"Xstar"`` is the training climate, ``"XstarTrend"`` (the default) adds the model's
        change in the mean, and ``"XstarTrendVar"`` its change in the variance too.
    neighbors
        For vecchia, how many earlier fine cells each is conditioned on. By default 8.
    keep_dependence_change
        For vecchia, the option of `SPECD` at the model's scale. By default true here, which stays closer to
        the model's days.
    tile_size
        The side, in fine cells, of the tiles that training works on. It is part of the fit.
    seed
        Fixes every random choice.

    Examples
    --------
    >>> import xcalib
    >>> from xcalib.data.synthetic import synthetic_climate
    >>> ref, hist, future = synthetic_climate(shape=(4, 4), train_years=3, future_years=1)
    >>> hist, future = (run.tas.coarsen(lat=2, lon=2).mean() for run in (hist, future))
    >>> xcalib.Downscaler(method="generator", realizations=2).fit(ref=ref, hist=hist).apply(future).shape
    (2, 365, 4, 4)
    """

    method: str = "vecchia"
    realizations: int | None = None
    signal: str | None = None
    neighbors: int | None = None
    keep_dependence_change: bool | None = None
    tile_size: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        self._settle(METHODS, _COMMON)
        for name, value in self._given().items():
            if name in _COUNTS:
                check_count(name, value, *_COUNTS[name])
        if self.signal is not None:
            check_choice("signal", self.signal, SIGNALS)
        check_choice("keep_dependence_change", self.keep_dependence_change, (True, False, None))
        check_count("seed", self.seed, 0)

    def fit(
        self,
        *,
        ref: xr.Dataset | xr.DataArray,
        hist: xr.Dataset | xr.DataArray,
        variables: Variables = None,
        regions: Map = None,
        elevation: Map = None,
    ) -> "FittedDownscaler":
        """Learn from fine observations and the model's run over the same climate. Lazy if either is.

        The generator takes two maps on the grid of `ref`, each a DataArray or the name of a variable of
        `ref`. They are read at once, like coordinates. `regions` labels the catchments that get a model of
        their own, and leaves out cells that are NaN or negative. `elevation` may be in any unit.
        """
        from xcalib.methods.downscaling.fit import FittedDownscaler

        maps = {"regions": regions, "elevation": elevation}
        given = {name: value for name, value in maps.items() if value is not None}
        if given and self.method != "generator":
            raise InputError(
                f"{self.method} fits every cell on its own and takes no {next(iter(given))}. "
                "Drop it, or use method='generator'."
            )
        return FittedDownscaler._train(self, ref, hist, variables, given)
