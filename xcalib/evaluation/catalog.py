"""The table of all that `evaluate` returns."""

import math
from typing import NamedTuple


class Entry(NamedTuple):
    title: str
    units: str  # "{}" stands for the units of the variable
    dims: tuple[str, ...] = ("variable",)  # besides the group and the cells
    needs: str = ""  # one of `Plan.features`
    low: float = 0.0  # a score that can be negative is signed, and is averaged as an absolute error
    high: float = math.inf
    best: float = 0.0


def _signed(title: str, units: str, dims: tuple[str, ...] = ("variable",), needs: str = "") -> Entry:
    return Entry(title, units, dims, needs, low=-math.inf)


CELL_SCORES = {
    "wasserstein": Entry("Wasserstein distance", "{}"),
    "iqd": Entry("integrated quadratic distance", "{}"),
    "iqd_upper": Entry("integrated quadratic distance, upper tail", "{}"),
    "iqd_middle": Entry("integrated quadratic distance, middle", "{}"),
    "iqd_lower": Entry("integrated quadratic distance, lower tail", "{}"),
    "mean_error": _signed("error of the mean", "{}"),
    "sd_error": _signed("error of the standard deviation", "{}"),
    "quantile_error": _signed("error of the quantile", "{}", ("variable", "quantile")),
    "dry_share_error": _signed("error of the dry share", "", needs="rain"),
    "dry_spell_error": _signed("error of the mean dry spell", "steps", needs="rain"),
    "wet_spell_error": _signed("error of the mean wet spell", "steps", needs="rain"),
    "autocorrelation_error": _signed("error of the autocorrelation", "", ("variable", "lag")),
    "cross_correlation_error": _signed("error of the cross-correlation", "", ("pair",), "pairs"),
    "hot_dry_error": _signed("error of the hot and dry share", "", (), "heat and rain"),
    "rmse": Entry("root mean square error", "{}", needs="dates"),
    "crps": Entry("continuous ranked probability score", "{}", needs="dates"),
    "brier": Entry("Brier score", "", needs="dates", high=1.0),
    "auc": Entry("area under the ROC curve", "", needs="dates", high=1.0, best=1.0),
    "coverage": Entry("coverage of the 95% interval", "", needs="intervals", high=1.0, best=0.95),
}
SPATIAL_SCORES = {
    "spatial_correlation_error": Entry("error of the spatial correlation", "", needs="space"),
    "semivariogram_error": Entry("error of the semivariogram", "{}, squared", needs="space"),
    "exceedance_auc": Entry("AUC of where extremes occur", "", needs="space", high=1.0, best=1.0),
}
SCORES = CELL_SCORES | SPATIAL_SCORES


def _and_observed(**curves: Entry) -> dict[str, Entry]:
    observed = {f"{name}_ref": e._replace(title=f"observed {e.title}") for name, e in curves.items()}
    return curves | observed


CELL_CURVES = _and_observed(
    quantile_curve=Entry("quantiles, averaged over cells", "{}", ("variable", "probability"))
)
CYCLES = _and_observed(
    annual_cycle=Entry("monthly mean, averaged over cells", "{}", ("variable", "month"), "months")
)
SPATIAL_CURVES = _and_observed(
    correlogram=Entry("correlation between cells", "", ("variable", "distance"), "space"),
    semivariogram=Entry("semivariogram", "{}, squared", ("variable", "distance"), "space"),
) | {"pair_distance": Entry("mean distance of the pairs", "km", ("variable", "distance"), "space")}
