"""What xcalib knows about each kind of variable."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Preset:
    """A kind of variable. All numbers are in `units`."""

    name: str
    units: str
    relative: bool = False  # a change is a ratio, not a difference
    lower: float = -math.inf  # physical bounds, which results keep to
    upper: float = math.inf
    intermittent: bool = False  # has exact zeros
    plausible_min: float = -math.inf  # input beyond these has wrong units or a fill value
    plausible_max: float = math.inf
    least_peak: float = 0.0  # so has a whole year that never reaches this

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: infinite bounds are left out, and `Preset(**fields)` puts them back."""
        return {key: value for key, value in asdict(self).items() if value not in (math.inf, -math.inf)}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Preset":
        return cls(**fields)


def _temperature(name: str) -> Preset:
    return Preset(name, "degC", plausible_min=-110, plausible_max=90)


def _humidity(name: str) -> Preset:
    # Models report strong supersaturation over ice.
    return Preset(name, "%", lower=0.0, upper=100.0, plausible_min=-5, plausible_max=300, least_peak=2)


def _positive(name: str, units: str, low: float, high: float, **others: Any) -> Preset:
    return Preset(name, units, relative=True, lower=0.0, plausible_min=low, plausible_max=high, **others)


# In the order in which variables are conditioned on each other.
PRESETS: dict[str, Preset] = {
    preset.name: preset
    for preset in (
        _temperature("tas"),
        _temperature("tasmax"),
        _temperature("tasmin"),
        _temperature("tdps"),
        Preset("psl", "hPa", lower=0.0, plausible_min=800, plausible_max=1200),
        Preset("ps", "hPa", lower=0.0, plausible_min=250, plausible_max=1200),
        Preset("rlds", "W m-2", lower=0.0, plausible_min=10, plausible_max=900),
        _positive("rsds", "W m-2", -20, 1600),
        _positive("huss", "kg kg-1", -0.001, 0.1),
        _humidity("hurs"),
        _humidity("hursmax"),
        _humidity("hursmin"),
        Preset("uas", "m s-1", plausible_min=-150, plausible_max=150),
        Preset("vas", "m s-1", plausible_min=-150, plausible_max=150),
        _positive("sfcWind", "m s-1", -1, 150),
        _positive("sfcWindmax", "m s-1", -1, 150),
        _positive("prsn", "mm/day", -5, 3000, intermittent=True),
        _positive("pr", "mm/day", -5, 3000, intermittent=True, least_peak=0.01),
    )
}

# Swapping each of these pairs in turn, where it is crossed, sorts the three.
ORDERED = (("tasmin", "tasmax"), ("tasmin", "tas"), ("tas", "tasmax"))


def is_generic(preset: Preset) -> bool:
    """Whether it was made for a variable that the table does not have."""
    return preset.name not in PRESETS


def conditioning_rank(name: str) -> tuple[int, int, str]:
    """A sort key: the table's order, with unknown variables just before precipitation."""
    if name not in PRESETS:
        return 1, 0, name
    return 2 * PRESETS[name].intermittent, list(PRESETS).index(name), name


def enforce_physics(values: np.ndarray, presets: Sequence[Preset]) -> np.ndarray:
    """A copy of a (variable, ...) block within its bounds, and with tasmin <= tas <= tasmax."""
    result = np.array(values)
    for index, preset in enumerate(presets):
        row = result[index : index + 1]
        np.clip(row, preset.lower, preset.upper, out=row)
    rows = {preset.name: index for index, preset in enumerate(presets)}
    # Comparisons with NaN are false, so a missing value stays where it is.
    for low, high in ORDERED:
        if low in rows and high in rows:
            a, b = result[rows[low]], result[rows[high]]
            crossed = a > b
            result[rows[low]], result[rows[high]] = np.where(crossed, b, a), np.where(crossed, a, b)
    return result
