"""The options of downscaling to gauges."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from xcalib.data.pairing import Variables
from xcalib.errors import InputError
from xcalib.methods.options import check_choice
from xcalib.methods.spde.method import SPDE

if TYPE_CHECKING:
    from xcalib.methods.gauges.fit import FittedGaugeDownscaler


@dataclass(frozen=True, kw_only=True)
class GaugeDownscaler:
    """Downscale a reanalysis or a satellite product with gauges, after Zhang et al.

    The SPDE model interpolates the field. On each day the gauges are then regressed on it: for
    precipitation, once for the probability of a wet day and once for its intensity.

    Parameters
    ----------
    form
        ``"default"`` shrinks the daily coefficients towards pooled ones and models the residuals in space, so
        that the map honours nearby gauges. ``"published"`` is the paper's least squares.
    elevation
        Whether elevation is a regressor too. It is read from a variable such as ``elevation`` or ``orog``.
    variant, order, cells, region, harmonics, wet_threshold, training_steps, iterations
        Those of `SPDE`. Only its mean is used, so its hyperparameters are held at their mode.
    """

    form: str = "default"
    elevation: bool = False
    variant: str = "NS-LS"
    order: int = 1
    cells: int | None = None
    region: tuple[float, ...] | str | None = None
    harmonics: int | None = None
    wet_threshold: float = 0.1
    training_steps: int | None = 128
    iterations: int = 100

    def __post_init__(self) -> None:
        check_choice("form", self.form, ("default", "published"))
        if not isinstance(self.elevation, bool):
            raise InputError(
                "elevation must be True or False. "
                "Put the heights in ref and to, as a variable named elevation."
            )
        object.__setattr__(self, "region", self._spde().region)

    def _spde(self) -> SPDE:
        return SPDE(
            draws=0,
            **{name: value for name, value in asdict(self).items() if name not in ("form", "elevation")},
        )

    def fit(self, *, ref: Any, hist: Any, variables: Variables = None) -> "FittedGaugeDownscaler":
        """Learn from the dates that both have. This computes now, on the cluster if `hist` is lazy."""
        from xcalib.methods.gauges.fit import FittedGaugeDownscaler

        return FittedGaugeDownscaler._train(self, ref, hist, variables)
